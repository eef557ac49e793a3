"""Calling the user's functions outside a solve, with the promises that a solve keeps."""

from collections.abc import Callable, Mapping
from contextvars import Context, copy_context
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeResult

from .._interface.arguments import Arguments
from .._interface.bounds import broadcast
from .._interface.constraints import has_keep_feasible
from .._interface.functions import UserCall, ValueAndGradient, Values
from .._numbers import Array
from .._workers.agreement import ROUNDING, require_same


class Readings:
    """For a problem that a solve has already checked. Its `result` gives `lb` and `ub`."""

    def __init__(self, given: Arguments, result: OptimizeResult, context: Context) -> None:
        call = UserCall(given.fun, given.arg_tuple, "fun", context)
        self._objective = Values(ValueAndGradient(call).value if given.jac is True else call, "fun")
        self._constraints = [
            _values_of(item, f"constraints[{k}]", context)
            for k, item in enumerate(given.constraints)
        ]
        self._bounds = list(zip(result.constr_lb, result.constr_ub, strict=True))
        self._keep_feasible = {
            k: (broadcast(item.keep_feasible, len(lower), "keep_feasible") != 0) & (lower < upper)
            for k, (item, (lower, upper)) in enumerate(
                zip(given.constraints, self._bounds, strict=False)
            )
            if has_keep_feasible(item)
        }

    def at(self, x: Array) -> tuple[float | None, Array]:
        """The objective and the constraints. If a `keep_feasible` one fails, no other is called."""
        constr = {k: self._constraints[k](x) for k in self._keep_feasible}
        fun = None
        if all(self._is_inside(k, values) for k, values in constr.items()):
            fun = self._objective(x).item()
            constr = {k: call(x) for k, call in enumerate(self._constraints)}
        unknown = [np.full(len(lower), np.nan) for lower, _ in self._bounds]
        return fun, self.joined([constr.get(k, values) for k, values in enumerate(unknown)])

    def joined(self, blocks: list[Array]) -> Array:
        """One of a result's lists by block, without the block of the bounds."""
        return np.concatenate([np.zeros(0), *blocks[: len(self._constraints)]])

    def _is_inside(self, k: int, values: Array) -> bool:
        lower, upper = self._bounds[k]
        return bool(((lower < values) & (values < upper))[self._keep_feasible[k]].all())


def require_same_run(given: Arguments, run: OptimizeResult, starts: Array) -> None:
    """That the values which a worker's run reports are those of the caller's functions."""
    readings = Readings(given, run, copy_context())

    def computed(x: Array) -> Array:
        fun, constr = readings.at(x)
        return np.append(np.nan if fun is None else fun, constr)

    # A value near zero shows nothing of its terms, for which these stand in.
    terms = readings.joined([abs(jacobian) @ np.abs(run.x) for jacobian in run.jac])
    margin = ROUNDING * np.append(np.abs(run.history["fun"]).max(initial=ROUNDING), terms)
    if run.has_bounds:
        starts = np.clip(starts, run.constr_lb[-1], run.constr_ub[-1])
    farthest = starts[np.abs(starts - run.x).max(axis=1).argmax()]
    require_same(np.append(run.fun, readings.joined(run.constr)), computed, run.x, margin, farthest)


def _values_of(given: Any, name: str, context: Context) -> Callable[[Array], Array]:
    if isinstance(given, LinearConstraint):
        return Values((given.A if sparse.issparse(given.A) else np.asarray(given.A)).dot, name)
    if isinstance(given, Mapping):
        return Values(UserCall(given["fun"], tuple(given.get("args", ())), name, context), name)
    return Values(UserCall(given.fun, (), name, context), name)
