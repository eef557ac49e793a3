"""One solve of a `Solver`: from its last success, and from the first start if that fails."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.arguments import Arguments
from .._interface.bounds import GivenBounds
from .._interface.options import InterfaceOptions
from .._interface.warm_start import OtherProblemError
from .._numbers import Array, largest
from .._options import Options
from .._solve import Kept, solve
from .._statuses import Status

OUT_OF_SCALE = 1e4  # Typical scales that are wrong by this factor cost half the digits.
SCALARS = ("fun", "success", "message", "has_bounds", "barrier_parameter")
ARRAYS = ("x", "x_scale", "hess_approx", "lagrangian_grad")
BY_BLOCK = ("v", "slacks")
COUNTS = ("nfev", "njev", "nhev", "nfact", "cg_niter", "execution_time")
COUNTS_BY_CONSTRAINT = ("constr_nfev", "constr_njev", "constr_nhev")


class Success(NamedTuple):
    """What a warm start and a sensitivity need of a result, out of the user's reach."""

    fields: dict[str, Any]
    leaves: list[Any]
    """Of the `p` that it was found for."""
    bounds: GivenBounds | None
    scaled_at: Array
    """The answer of the solve that measured the typical scales. Warm starts inherit them."""

    @classmethod
    def of(
        cls, result: OptimizeResult, leaves: list[Any], bounds: Any, last: "Success | None"
    ) -> "Success":
        fields = {name: result[name] for name in SCALARS}
        fields |= {name: None if result[name] is None else result[name].copy() for name in ARRAYS}
        fields |= {name: [block.copy() for block in result[name]] for name in BY_BLOCK}
        if last is not None and last.fields["x_scale"].tobytes() == result.x_scale.tobytes():
            return cls(fields, leaves, bounds, last.scaled_at)
        return cls(fields, leaves, bounds, fields["x"])

    def warm_start(self, bounds: GivenBounds | None) -> dict[str, Any]:
        """A run learns neither the scale nor the curvature of a variable that is fixed."""
        fields = self.fields
        if bounds is not self.bounds and _fixed(bounds) != _fixed(self.bounds):
            return fields | {"x_scale": (), "hess_approx": None}
        if largest((fields["x"] - self.scaled_at) / fields["x_scale"]) > OUT_OF_SCALE:
            return fields | {"x_scale": ()}
        return fields


def _fixed(bounds: GivenBounds | None) -> bytes:
    return b"" if bounds is None else (bounds.lower == bounds.upper).nonzero()[0].tobytes()


class Attempts(NamedTuple):
    method: str | None
    callback: Any
    options: Options
    extra: InterfaceOptions
    """With no `warm_start`."""

    def cold(self, given: Arguments, kept: Kept) -> OptimizeResult:
        return solve(self.method, given, self.callback, self.options, self.extra, kept=kept)

    def warm_then_cold(self, given: Arguments, last: Success, kept: Kept) -> OptimizeResult:
        x, earlier = last.fields["x"], last.warm_start(given.bounds)
        started, options = time.perf_counter(), self.options
        extra = self.extra if options.as_published else replace(self.extra, warm_start=earlier)
        try:
            warm = solve(
                self.method, given._replace(x0=x), self.callback, options, extra, kept=kept
            )
        except OtherProblemError:  # The number of constraints depends on p.
            return self.cold(given, kept)
        has_collapsed = OUT_OF_SCALE * largest(warm.x) < largest(x)
        if (warm.success and not has_collapsed) or warm.status is Status.CALLBACK:
            return warm
        seconds, calls = (
            options.max_time - time.perf_counter() + started,
            options.maxfun - warm.nfev,
        )
        if seconds <= 0 or calls <= 0:
            return warm
        kept.forget()  # So that this is the very run that `minimize` would make.
        rest = self._replace(options=replace(options, max_time=seconds, maxfun=calls))
        cold = rest.cold(given, kept)
        is_better = cold.status is Status.CALLBACK or _rank(cold, options) <= _rank(warm, options)
        return _with_counts(cold, warm) if is_better else _with_counts(warm, cold)


def _rank(result: OptimizeResult, options: Options) -> tuple[float, float]:
    """Lower is better: a success, then the less infeasible, and then the lower objective."""
    violation, fun = result.constr_violation, result.fun
    if np.isnan(violation) or np.isnan(fun):
        return np.inf, np.inf
    return -1.0 if result.success else max(violation, options.gtol), fun


def _with_counts(result: OptimizeResult, other: OptimizeResult) -> OptimizeResult:
    for name in COUNTS:
        result[name] += other[name]
    for name in COUNTS_BY_CONSTRAINT:
        if len(result[name]) == len(other[name]):  # Time may run out before they are read.
            result[name] = [a + b for a, b in zip(result[name], other[name], strict=True)]
    return result
