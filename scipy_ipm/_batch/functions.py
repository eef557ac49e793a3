"""A problem's objective and constraints as one function of the free variables, for many members."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import LinearConstraint

from .._autodiff.functions import Differentiated
from .._interface.arguments import Arguments
from .._interface.functions import as_numbers
from .._numbers import Array
from .._problem.model import Model
from .broadcasting import Broadcast
from .limits import Limits
from .smooth import Smooth

# From the leaves of p, to the arguments that the functions take after x.
Joined: TypeAlias = Callable[[list[Any]], Any]

CALL_ENTRIES = 2**17  # With so many of x and p in one call, its temporaries stay in the cache.


class SharedLayout(NamedTuple):
    """What the members have in common: bounds, and the sizes of the constraints."""

    limits: Limits
    free: Array
    lower: Array
    """These bounds cover all the variables, and so hold the values of those that are fixed."""
    sizes: list[int]

    @classmethod
    def of(cls, model: Model) -> "SharedLayout":
        lower = np.append(model.constr_lower, model.box.lower[model.free])
        upper = np.append(model.constr_upper, model.box.upper[model.free])
        limits = Limits(lower, upper, len(model.constr_lower))
        return cls(limits, model.free, model.box.lower, [c.size for c in model.constraints])

    def whole(self, x: Array, of_fixed: Any = None) -> Array:
        """Insert rows for the fixed variables, which by default hold their values."""
        if len(self.free) == len(self.lower):
            return x
        whole = np.empty((len(self.lower), *x.shape[1:]))
        whole.T[:] = self.lower if of_fixed is None else of_fixed
        whole[self.free] = x
        return whole

    def inside(self, x: Array) -> Array:
        """Move a point of all the variables to the nearest at which the functions may be called."""
        return self.whole(self.limits.inside(x[self.free, None]))[:, 0]


def mapped(functions: list[Any], layout: SharedLayout, joined: Joined) -> Any:
    from .mapped import Mapped  # Only here, since it imports JAX.

    return Mapped(functions, layout, joined)


def value_functions(given: Arguments) -> list[Callable[..., Any]]:
    """List the objective and each constraint, as functions of x and then any parameters."""

    def of_constraint(item: Any) -> Any:
        return (lambda x, *p: item.A @ x) if isinstance(item, LinearConstraint) else item.fun

    fun = (lambda *inputs: given.fun(*inputs)[0]) if given.jac is True else given.fun
    return [fun, *map(of_constraint, given.constraints)]


def traced_functions(
    given: Arguments, exact: list[Differentiated | None], *sample: Any
) -> list[Any]:
    """List the functions for JAX to transform. A linear constraint is given by its matrix."""
    pairs = zip(exact, list[Any]([given, *given.constraints]), strict=True)
    return [function.traceable(*sample) if function else item.A for function, item in pairs]


def smooth(
    functions: list[Any], layout: SharedLayout, leaves: list[Array], joined: Joined, may_loop: bool
) -> Smooth:
    """Pose the stage's problem for one chunk, whose `leaves` have a leading axis of members."""
    by_column, size = [np.moveaxis(leaf, 0, -1).copy() for leaf in leaves], 1 + layout.limits.m
    block = max(CALL_ENTRIES // (len(layout.lower) + sum(leaf[:1].size for leaf in leaves)), 1)

    def together(members: Array, x: Array) -> Array:
        values, x = np.empty((size, len(members))), layout.whole(x)
        for some in (slice(start, start + block) for start in range(0, len(members), block)):
            p = joined([leaf.take(members[some], axis=-1) for leaf in by_column])
            parts = (as_numbers(f(x[:, some].copy(), *p), "a value") for f in functions)
            np.concatenate(
                [part.reshape(-1, len(members[some])) for part in parts], out=values[:, some]
            )
        return values.T

    def single(member: int, x: Array) -> Array:
        x, p = layout.whole(x), joined([leaf[member] for leaf in leaves])
        return np.concatenate([f(x.copy(), *p) for f in functions], axis=None)

    return Smooth(layout.limits, Broadcast(together, single, size, may_loop).calls)
