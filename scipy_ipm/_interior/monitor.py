"""The one place that counts iterations, keeps the history and the best point, and says stop."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from .._linalg.kkt import Tally
from .._numbers import largest
from .._options import Options
from .._problem.slack_form import SlackProblem
from .._status import Status
from .iterate import Iterate
from .optimality import ACCEPTABLE_VIOLATION, Optimality
from .progress import TINY_STEP, Progress
from .._tune import T

NEARLY_FEASIBLE = 1e-6  # Among points this feasible, the best is the one with the lowest f.
DIVERGENCE = 1e12  # Times the size of the start.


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
    """`observe` sees each new record with its iterate, and returns True to stop the run."""

    def __init__(
        self,
        problem: SlackProblem,
        options: Options,
        tally: Tally,
        observe: Callable[["Monitor", Iterate], bool],
        started: float,
    ) -> None:
        self.problem, self.tally, self.started = problem, tally, started
        self._options, self._observe = options, observe
        self.optimality = Optimality(problem, options)
        self.history: list[Record] = []
        self.methods: list[str] = []
        self.limit = ""
        """The option whose limit was reached."""
        self._best_rank = self._closest_error = (math.inf, math.inf)
        self.closest: Iterate | None = None
        """The feasible iterate that came nearest to being stationary."""
        limits = problem.bounds.value
        self._far = DIVERGENCE * max(1.0, largest(problem.start.w), 1e-9 * largest(limits))

    @property
    def nit(self) -> int:
        return max(len(self.history) - 1, 0)

    def enter(self, name: str, start: Iterate) -> None:
        """A method takes over."""
        self.methods.append(name)
        if not self.history:
            self._record(start, 0.0)

    def begin(self, iterate: Iterate) -> Status | None:
        """Look at the iterate from which a method starts or resumes. No step led to it."""
        self._progress, self.latest = Progress(), iterate
        verdict = self._verdict(iterate)
        return self._limit_reached() if verdict is None else verdict

    def check(self, iterate: Iterate) -> Status | None:
        """Count a step. STALLED asks the caller to recover if it can."""
        point, options = iterate.point, self._options
        step = largest(move := point.user_x - self.latest.point.user_x)
        size = largest(point.w)
        error_before = self.latest.error()
        if self._record(iterate, step):
            return Status.CALLBACK
        if iterate.is_restoring:
            return self._limit_reached()
        if (verdict := self._verdict(iterate)) is not None:
            return verdict
        is_small = step < options.xtol and iterate.gap < options.barrier_tol * self.problem.objective_scale
        if is_small and not iterate.is_saddle and iterate.error() > 0.1 * error_before:
            if self.optimality.is_acceptable(iterate, min(options.xtol, options.barrier_tol)):
                return Status.PRECISION_REACHED
        if size > self._far or point.objective < -self._far**2:
            return Status.UNBOUNDED
        if (limit := self._limit_reached()) is not None:
            return limit
        is_feasible = self.history[-1].constr_violation <= ACCEPTABLE_VIOLATION
        error = self.optimality.relative_error(iterate)
        rank = (0.0 if is_feasible else iterate.primal_error, error)
        if rank < self._closest_error:
            self.closest, self._closest_error = iterate, rank
        is_tiny = step < TINY_STEP * (1 + size) or self.problem.model.is_below_resolution(move, T.get("res2", 100))
        stalled = self._progress.has_stalled(iterate, error, is_tiny, is_feasible)
        return Status.STALLED if stalled else None

    def _verdict(self, iterate: Iterate) -> Status | None:
        verdict = self.optimality.verdict(iterate)
        return Status.STALLED if self.optimality.needs_sharper_differences else verdict

    def _limit_reached(self) -> Status | None:
        options = self._options
        if self.nit >= options.maxiter:
            self.limit = "maxiter"
        elif self.problem.model.objective.nfev >= options.maxfun:
            self.limit = "maxfun"
        elif time.perf_counter() - self.started >= options.max_time:
            self.limit = "max_time"
        return Status.LIMIT_REACHED if self.limit else None

    def _record(self, iterate: Iterate, step: float) -> bool:
        problem, point, scale = self.problem, iterate.point, self.problem.objective_scale
        violation = largest(self.optimality.violations(iterate)) if problem.m else 0.0
        self.latest = iterate
        rank = (max(violation, NEARLY_FEASIBLE), point.objective)
        if rank <= self._best_rank:
            self.best, self._best_rank = iterate, rank
        self.history.append(
            Record(
                len(self.history),
                problem.model.objective.nfev,
                point.user_fun.item(),
                violation,
                largest(iterate.dual_residual[: problem.n]) / scale,
                iterate.complementarity / scale,
                iterate.mu / scale if problem.bounds.count else 0.0,
                step,
                step if iterate.radius is None else iterate.radius,
                self.methods[-1],
                iterate.is_restoring,
            )
        )
        return self._observe(self, iterate)
