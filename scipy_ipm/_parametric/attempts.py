"""One solve of a `Solver`: from its last success, and from the first start if that fails."""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._interface.arguments import Arguments
from .._interface.bounds import GivenBounds
from .._numbers import Array, largest
from .._problem.budget import Budget
from .._solution.record import Solution
from .._solution.warm_start import OtherProblemError
from .._solve import Kept, Task, solve
from .._statuses import Status

OUT_OF_SCALE = 1e4  # Typical scales that are wrong by this factor cost half the digits.
COUNTS = ("njev", "nhev", "nfact", "cg_niter", "execution_time")
COUNTS_BY_CONSTRAINT = ("constr_nfev", "constr_njev", "constr_nhev")


class Success(NamedTuple):
    """A solution, with the leaves of the `p` and the bounds that it was found for."""

    solution: Solution
    leaves: list[Any]
    bounds: GivenBounds | None
    scaled_at: Array
    """The answer of the solve that measured the typical scales. Warm starts inherit them."""

    @classmethod
    def of(
        cls, found: Solution, leaves: list[Any], bounds: Any, last: "Success | None"
    ) -> "Success":
        """A success shares nothing with the user's result, and keeps only what later calls need."""
        details = {name: copy(found.details[name]) for name in ("barrier_parameter", "hess_approx")}
        is_inherited = last and np.array_equal(
            np.array(last.solution.scales), np.array(found.scales)
        )
        scaled_at = last.scaled_at if last and is_inherited else found.x
        return cls(replace(found, jacobians=[], details=details), leaves, bounds, scaled_at)

    def warm_start(self, bounds: GivenBounds | None) -> Solution:
        """A run learns neither the scale nor the curvature of a variable that is fixed."""
        solution = self.solution
        if bounds is not self.bounds and _fixed(bounds) != _fixed(self.bounds):
            return replace(solution, scales=None, details=solution.details | {"hess_approx": None})
        if largest((solution.x - self.scaled_at) / np.array(solution.scales)) > OUT_OF_SCALE:
            return replace(solution, scales=None)
        return solution


def _fixed(bounds: GivenBounds | None) -> bytes:
    return b"" if bounds is None else (bounds.lower == bounds.upper).nonzero()[0].tobytes()


def warm_then_cold(task: Task, given: Arguments, last: Success, kept: Kept) -> Solution:
    """One second opinion is enough for a verdict of infeasible, and the cold start gives it."""
    x, budget = last.solution.x, Budget(task.options)
    earlier = None if task.options.as_published else last.warm_start(given.bounds)
    try:
        warmly = task.changed(warm_start=earlier, confirms_infeasibility=False)
        warm = solve(warmly, given._replace(x0=x), budget, kept)
    except OtherProblemError:  # The number of constraints depends on p.
        return solve(task, given, budget, kept)
    is_settled = warm.success and OUT_OF_SCALE * largest(warm.x) >= largest(x)
    if is_settled or warm.status is Status.CALLBACK or budget.exhausted(-1, 0):
        return warm
    kept.forget()  # The second run owes nothing to the first.
    if warm.status is Status.INFEASIBLE:
        task = task.changed(confirms_infeasibility=False, restores_first=True)
    cold, gtol = solve(task, given, budget, kept), task.options.gtol
    warm.scales = cold.scales if cold.success else warm.scales  # The inherited ones are too long.
    is_better = cold.status is Status.CALLBACK or cold.rank(gtol) <= warm.rank(gtol)
    return _with_counts(cold, warm) if is_better else _with_counts(warm, cold)


def _with_counts(solution: Solution, other: Solution) -> Solution:
    ours, theirs = solution.details, other.details
    solution.nfev += other.nfev
    ours |= {name: ours[name] + theirs[name] for name in COUNTS}
    for name in COUNTS_BY_CONSTRAINT:
        if len(ours[name]) == len(theirs[name]):  # Time may run out before they are read.
            ours[name] = [a + b for a, b in zip(ours[name], theirs[name], strict=True)]
    return solution
