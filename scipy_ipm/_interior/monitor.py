"""The one place that counts iterations, keeps the history and the best point, and says stop."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numbers import largest, largest_finite
from .._options import Options
from .._problem.slack_form import SlackProblem
from .._status import Status
from .iterate import Iterate
from .optimality import ACCEPTABLE_VIOLATION, Optimality
from .progress import Progress

TINY_STEP = 1e-13  # Relative to each variable.
UNRESOLVED_STEP = 100.0  # In forward-difference steps.
DIVERGENCE = 1e12  # Times the size of the start.
BEYOND_DATA = 1e3  # Times the largest limit, and the distance at which f would reach zero.


class Record(NamedTuple):
    """One row of the history, in the user's units."""

    nit: int
    nfev: int
    fun: float
    constr_violation: float
    optimality: float
    complementarity: float
    barrier_parameter: float
    step: float
    tr_radius: float
    method: str
    restoring: bool


class Monitor:
    """`observe` is shown each iterate once it is recorded, and returns True to stop the run."""

    latest: Iterate
    best: Iterate
    """The feasible iterate with the lowest objective; failing that, the least infeasible."""
    closest: Iterate
    """The feasible iterate that came nearest to being stationary."""

    def __init__(
        self,
        problem: SlackProblem,
        options: Options,
        observe: Callable[["Monitor", Iterate], bool],
        started: float,
    ) -> None:
        self.problem, self.optimality = problem, Optimality(problem, options)
        self._options, self._observe, self._started = options, observe, started
        self.history: list[Record] = []
        self.methods: list[str] = []
        self.limit = ""
        """The option whose limit was reached."""
        self._best_rank = self._closest_rank = (math.inf, math.inf)

    @property
    def nit(self) -> int:
        return len(self.history) - 1

    def enter(self, name: str, start: Iterate) -> None:
        """A method takes over."""
        self.methods.append(name)
        if not self.history:
            self.closest = start
            self._record(start, 0.0)

    def begin(self, iterate: Iterate) -> Status | None:
        """Look at the iterate from which a method starts or resumes. No step led to it."""
        self._progress, self.latest = Progress(), iterate
        verdict = self.optimality.verdict(iterate)
        return self._limit_reached() if verdict is None else verdict

    def check(self, iterate: Iterate) -> Status | None:
        """Count a step. STALLED asks the caller to recover if it can."""
        before, point = self.latest, iterate.point
        move = point.user_x - before.point.user_x
        step, size = largest_finite(move), largest_finite(point.user_x)
        if self._record(iterate, step):
            return Status.CALLBACK
        if iterate.is_restoring:
            return self._limit_reached()
        verdict = self.optimality.verdict(iterate)
        if verdict is None and self._has_settled(before, iterate, step):
            verdict = Status.PRECISION_REACHED
        if verdict is None and (size > DIVERGENCE or point.objective < -(DIVERGENCE**2)):
            verdict = self._divergence(before, iterate)
        if verdict is not None and verdict is not Status.STALLED:
            return verdict
        if (limit := self._limit_reached()) is not None:
            return limit

        violation = self._violation if self._violation > ACCEPTABLE_VIOLATION else 0.0
        error = self.optimality.relative_error(iterate)
        rank = (iterate.primal_error if violation else 0.0, error)
        if rank < self._closest_rank:
            self.closest, self._closest_rank = iterate, rank
        model = self.problem.model
        is_tiny = (
            step < TINY_STEP * (1 + size)
            and bool(np.all(np.abs(move) <= TINY_STEP * model.box.sizes(point.user_x)))
        ) or model.is_below_resolution(move, UNRESOLVED_STEP)
        has_stalled = self._progress.has_stalled(iterate, error, is_tiny, violation)
        return Status.STALLED if has_stalled else verdict

    def _has_settled(self, before: Iterate, iterate: Iterate, step: float) -> bool:
        """The test by `xtol` and `barrier_tol`, unless the error is still falling fast."""
        options = self._options
        return (
            step < options.xtol
            and iterate.gap < options.barrier_tol * self.problem.objective_scale
            and iterate.error() > 0.1 * before.error()
            and not iterate.is_saddle
            and self.optimality.is_acceptable(iterate, min(options.xtol, options.barrier_tol))
        )

    def _divergence(self, before: Iterate, iterate: Iterate) -> Status | None:
        if not self.is_far_out(iterate, DIVERGENCE):
            return None
        is_falling = iterate.point.objective < before.point.objective
        is_unbounded = is_falling and self.optimality.is_on_course(iterate)
        return Status.UNBOUNDED if is_unbounded else Status.STALLED

    def is_far_out(self, iterate: Iterate, factor: float) -> bool:
        """Whether x or f lies beyond the start by this factor, and beyond all of the data."""
        start, point, n = self.problem.start, iterate.point, self.problem.n
        to_zero = abs(start.objective) / max(start.slope, 1.0)
        far = max(
            factor * max(1.0, largest(start.w[:n])),
            BEYOND_DATA * max(largest(self.problem.bounds.value), to_zero),
        )
        return largest(point.w[:n]) >= far or point.objective <= -far * far

    def _limit_reached(self) -> Status | None:
        options = self._options
        if self.nit >= options.maxiter:
            self.limit = "maxiter"
        elif self.problem.model.objective.nfev >= options.maxfun:
            self.limit = "maxfun"
        elif time.perf_counter() - self._started >= options.max_time:
            self.limit = "max_time"
        return Status.LIMIT_REACHED if self.limit else None

    def _record(self, iterate: Iterate, step: float) -> bool:
        problem, point, scale = self.problem, iterate.point, self.problem.objective_scale
        violation, self._violation = self.optimality.worst_violations(iterate)
        self.latest = iterate
        rank = (max(self._violation, ACCEPTABLE_VIOLATION), point.objective)
        if rank <= self._best_rank:
            self.best, self._best_rank = iterate, rank
        stationarity = (
            largest(iterate.dual_residual[: problem.n]) if problem.slacks else iterate.dual_error
        )
        self.history.append(
            Record(
                len(self.history),
                problem.model.objective.nfev,
                point.user_fun.item(),
                violation,
                stationarity / scale,
                iterate.complementarity / scale,
                iterate.mu / scale if problem.bounds.count else 0.0,
                step,
                step if iterate.radius is None else iterate.radius,
                self.methods[-1],
                iterate.is_restoring,
            )
        )
        return self._observe(self, iterate)
