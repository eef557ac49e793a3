"""A problem's objective and constraints as one function of the free variables, for many members."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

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

BLOCK = 2**17  # The entries of x and p in one call, so that its temporaries stay in the cache.
MOST_LOOPED = 6  # Variables, for which a loop over the stencil beats the ordinary solver.


class Layout(NamedTuple):
    """What the members have in common: bounds, and the sizes of the constraints."""

    limits: Limits
    free: Array
    lower: Array
    """Of all the variables, and so the values of those that are fixed."""
    sizes: list[int]

    @classmethod
    def of(cls, model: Model) -> "Layout":
        lower = np.append(model.constr_lower, model.box.lower[model.free])
        upper = np.append(model.constr_upper, model.box.upper[model.free])
        limits = Limits(lower, upper, len(model.constr_lower))
        return cls(limits, model.free, model.box.lower, [c.size for c in model.constraints])

    def whole(self, x: Array, of_fixed: Any = None) -> Array:
        """With rows for the fixed variables, which by default hold their values."""
        if len(self.free) == len(self.lower):
            return x
        whole = np.empty((len(self.lower), *x.shape[1:]))
        whole.T[:] = self.lower if of_fixed is None else of_fixed
        whole[self.free] = x
        return whole

    def inside(self, x: Array) -> Array:
        """The nearest point to this whole one that the functions may be called at."""
        return self.whole(self.limits.inside(x[self.free, None]))[:, 0]


def mapped(functions: list[Any], layout: Layout, joined: Callable[[list[Any]], Any]) -> Any:
    from .mapped import Mapped  # Only here, since it imports JAX.

    return Mapped(functions, layout, joined)


def value_functions(given: Arguments) -> list[Callable[..., Any]]:
    """The objective and each constraint, as functions of x and then any parameters."""

    def of_constraint(item: Any) -> Any:
        if isinstance(item, LinearConstraint):
            return partial(_product, item.A)
        return (
            partial(_with_args, item["fun"], tuple(item.get("args", ())))
            if isinstance(item, Mapping)
            else item.fun
        )

    fun = partial(_first, given.fun) if given.jac is True else given.fun
    return [fun, *map(of_constraint, given.constraints)]


def traced_functions(
    given: Arguments, exact: list[Differentiated | None], *sample: Any
) -> list[Any]:
    """The same for JAX to transform, with its matrix in the place of a linear constraint."""
    pairs = zip(exact, list[Any]([given, *given.constraints]), strict=True)
    return [function.traceable(*sample) if function else item.A for function, item in pairs]


def _product(matrix: Any, x: Array, *p: Any) -> Any:
    return matrix @ x


def _with_args(function: Any, args: tuple[Any, ...], *inputs: Any) -> Any:
    return function(*inputs, *args)


def _first(function: Any, *inputs: Any) -> Any:
    return function(*inputs)[0]


class Functions:
    """Of one chunk. `leaves` have a leading axis of members, and `joined` makes them arguments."""

    def __init__(
        self,
        functions: list[Any],
        layout: Layout,
        leaves: list[Array],
        joined: Callable[[list[Any]], Any],
    ) -> None:
        self._functions, self._layout, self._leaves, self._joined = (
            functions,
            layout,
            leaves,
            joined,
        )
        self._by_column = [np.ascontiguousarray(np.moveaxis(leaf, 0, -1)) for leaf in leaves]
        self._block = max(BLOCK // (len(layout.lower) + sum(leaf[:1].size for leaf in leaves)), 1)

    def smooth(self, may_loop: bool = False) -> Smooth:
        limits = self._layout.limits
        call = Broadcast(
            self._together,
            self._single,
            1 + limits.m,
            may_loop or len(self._layout.free) <= MOST_LOOPED,
        )
        return Smooth(limits, call.calls)

    def _together(self, members: Array, x: Array) -> Array:
        values, x = np.empty((1 + self._layout.limits.m, len(members))), self._layout.whole(x)
        for start in range(0, len(members), self._block):
            some, block = members[start : start + self._block], slice(start, start + self._block)
            p = self._joined([leaf.take(some, axis=-1) for leaf in self._by_column])
            parts = [
                as_numbers(f(x[:, block].copy(), *p), "a value").reshape(-1, len(some))
                for f in self._functions
            ]
            np.concatenate(parts, out=values[:, block])
        return values.T

    def _single(self, member: int, x: Array) -> Array:
        x, p = self._layout.whole(x), self._joined([leaf[member] for leaf in self._leaves])
        return np.concatenate([f(x.copy(), *p) for f in self._functions], axis=None)
