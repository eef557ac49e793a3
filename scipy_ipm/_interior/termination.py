"""The one place that decides why a run ends.

`Optimality` says how good a point is, and `Progress` whether the steps still get anywhere. Here
they become a verdict: an `Outcome` that ends the run, or a `Recovery` for the driver to make.
"""

import math
import time
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from .._numbers import largest, largest_finite
from .._options import Options
from .._problem.model import Model
from .._status import SUCCESSES, Status
from .iterate import Iterate
from .monitor import Monitor
from .optimality import ACCEPTABLE_VIOLATION, Optimality, Quality
from .progress import Progress

TINY_STEP = 1e-13  # Relative to each variable.
UNRESOLVED_STEP = 100.0  # In forward-difference steps.
DIVERGENCE = 1e12  # Times the size of the start.
STALLED_DIVERGENCE = 1e7  # So far out, rounding can stall a run before it is seen to diverge.
BEYOND_DATA = 1e3  # Times the largest limit, and the distance at which f would reach zero.
RESTORATION_GAIN = 0.1  # Each restoration must beat the one before by this factor.
RESTART_GAIN = 1e-3  # A second restart at a feasible point needs this relative fall in f.


class Outcome(NamedTuple):
    status: Status
    iterate: Iterate
    detail: str = ""


class Recovery(Enum):
    """What to try before giving up. Each use demands more than the last, so they cannot cycle."""

    MEASURE_NOISE = auto()
    RESTORE_FEASIBILITY = auto()
    RESTART = auto()


class Request(NamedTuple):
    recovery: Recovery
    iterate: Iterate


Verdict: TypeAlias = Outcome | Request


class Termination:
    """One of these serves one method's run. None as a verdict means that the method goes on."""

    def __init__(
        self,
        model: Model,
        optimality: Optimality,
        monitor: Monitor,
        options: Options,
        started: float,
    ) -> None:
        self._model, self._optimality, self._monitor = model, optimality, monitor
        self._options, self._started = options, started
        self._closest, self._closest_rank = monitor.latest, (math.inf, math.inf)
        """The feasible iterate that came nearest to being stationary."""
        self._restoration_target = self._restarted_at = math.inf
        self._has_waited_to_be_inside = False

    def at_start(self, iterate: Iterate) -> Verdict | None:
        """For the iterate from which a method starts or resumes. No step led to it."""
        self._progress = Progress()
        quality = self._optimality.quality(iterate)
        if quality is Quality.UNRESOLVED:
            return self.without_progress(iterate)
        return self._success(iterate, quality) or self._limit()

    def after_step(self, before: Iterate, iterate: Iterate) -> Verdict | None:
        if self._monitor.stop_requested:
            return Outcome(Status.CALLBACK, iterate)
        quality = self._optimality.quality(iterate)
        if (success := self._success(iterate, quality)) is not None:
            return success
        if self._has_settled(before, iterate):
            return Outcome(Status.PRECISION_REACHED, iterate)
        is_diverging = _is_far_out(iterate, DIVERGENCE)
        if is_diverging and (unbounded := self._unbounded(before, iterate)) is not None:
            return unbounded
        if (limit := self._limit()) is not None:
            return limit
        if self._has_stalled(before, iterate) or is_diverging or quality is Quality.UNRESOLVED:
            return self.without_progress(iterate)
        return None

    def without_progress(self, iterate: Iterate) -> Verdict:
        """The method has stalled. Its point may do; if not, noise may be the cause."""
        for candidate in (iterate, self._closest):
            if self._optimality.is_acceptable(candidate):
                return Outcome(Status.PRECISION_REACHED, candidate)
        return Request(Recovery.MEASURE_NOISE, iterate)

    def noise_ruled_out(self, iterate: Iterate) -> Verdict:
        if not self._optimality.is_feasible(iterate):
            return Request(Recovery.RESTORE_FEASIBILITY, iterate)
        objective, best = iterate.point.user_fun.item(), self._monitor.best
        if objective < self._restarted_at - RESTART_GAIN * abs(objective):
            self._restarted_at = objective
            return Request(Recovery.RESTART, iterate)
        if best.point.objective < -STALLED_DIVERGENCE and _is_far_out(best, STALLED_DIVERGENCE):
            return Outcome(Status.UNBOUNDED, best)
        return Outcome(Status.STALLED, iterate)

    def begin_restoration(self, infeasibility: float) -> None:
        self._restoration_target = RESTORATION_GAIN * min(self._restoration_target, infeasibility)

    def after_restoration_step(self, iterate: Iterate) -> Verdict | None:
        if self._monitor.stop_requested:
            return Outcome(Status.CALLBACK, iterate)
        if (limit := self._limit()) is not None:
            return limit
        is_enough = iterate.point.infeasibility <= self._restoration_target
        if is_enough or self._optimality.is_feasible(iterate, 0.0):
            return Request(Recovery.RESTART, iterate)
        return None

    def at_least_violation(self, iterate: Iterate) -> Verdict:
        """Restoration can go no further."""
        if self._optimality.is_feasible(iterate):
            return Request(Recovery.RESTART, iterate)
        return Outcome(Status.INFEASIBLE, iterate)

    def _success(self, iterate: Iterate, quality: Quality) -> Outcome | None:
        if quality not in (Quality.WITHIN_TOLERANCE, Quality.WITHIN_PRECISION):
            return None
        if not self._has_waited_to_be_inside and self._optimality.breaks_inequality(iterate):
            self._has_waited_to_be_inside = True  # One more step usually ends inside.
            return None
        is_within = quality is Quality.WITHIN_TOLERANCE
        return Outcome(Status.CONVERGED if is_within else Status.PRECISION_REACHED, iterate)

    def _has_settled(self, before: Iterate, iterate: Iterate) -> bool:
        """The test by `xtol` and `barrier_tol`, unless the error is still falling fast."""
        options = self._options
        return (
            self._monitor.history[-1].step < options.xtol
            and iterate.problem.units.user_objective(iterate.gap) < options.barrier_tol
            and iterate.error() > 0.1 * before.error()
            and not iterate.is_saddle
            and self._optimality.is_acceptable(iterate, min(options.xtol, options.barrier_tol))
        )

    def _unbounded(self, before: Iterate, iterate: Iterate) -> Verdict | None:
        is_falling = iterate.point.objective < before.point.objective
        if not is_falling or not self._optimality.is_relatively_feasible(iterate):
            return None
        if self._optimality.is_feasible(self._monitor.best):
            return Outcome(Status.UNBOUNDED, iterate)
        self._restoration_target = 0.0  # No point was feasible yet, and there may be none.
        return self.without_progress(self._monitor.best)

    def _limit(self) -> Outcome | None:
        monitor, options = self._monitor, self._options
        if monitor.nit >= options.maxiter:
            return Outcome(Status.LIMIT_REACHED, monitor.best, "maxiter")
        if monitor.nfev >= options.maxfun:
            return Outcome(Status.LIMIT_REACHED, monitor.best, "maxfun")
        if time.perf_counter() - self._started >= options.max_time:
            return Outcome(Status.LIMIT_REACHED, monitor.best, "max_time")
        return None

    def _has_stalled(self, before: Iterate, iterate: Iterate) -> bool:
        violation, error = self._monitor.violation, self._optimality.relative_error(iterate)
        violation = violation if violation > ACCEPTABLE_VIOLATION else 0.0
        rank = (iterate.primal_error if violation else 0.0, error)
        if rank < self._closest_rank:
            self._closest, self._closest_rank = iterate, rank
        x = iterate.point.user_x
        step = x - before.point.user_x
        is_tiny = (
            self._monitor.history[-1].step < TINY_STEP * (1 + largest_finite(x))
            and bool(np.all(np.abs(step) <= TINY_STEP * self._model.box.sizes(x)))
        ) or self._model.is_below_resolution(step, UNRESOLVED_STEP)
        return self._progress.has_stalled(iterate, error, is_tiny, violation)


def _is_far_out(iterate: Iterate, factor: float) -> bool:
    """Whether x or f lies beyond the start by this factor, and beyond all of the data."""
    problem, point = iterate.problem, iterate.point
    start, size = problem.start, largest_finite(point.w[: problem.n])
    if size < factor and point.objective > -factor * factor:
        return False
    to_zero = abs(start.objective) / max(start.slope, 1.0)
    far = max(
        factor * max(1.0, largest(start.w[: problem.n])),
        BEYOND_DATA * max(largest(problem.bounds.value), to_zero),
    )
    return size >= far or point.objective <= -far * far


def conclusion(outcomes: list[Outcome], monitor: Monitor, optimality: Optimality) -> Outcome:
    """What to report once one or more methods have run."""
    last = outcomes[-1]
    if last.status in (Status.CALLBACK, Status.UNBOUNDED):
        return last
    if solved := [outcome for outcome in outcomes if outcome.status in SUCCESSES]:
        return solved[-1]
    if last.status is Status.LIMIT_REACHED:
        return last
    if optimality.is_feasible(monitor.best):
        return Outcome(Status.STALLED, monitor.best)
    return min(outcomes, key=lambda outcome: outcome.iterate.point.infeasibility)
