"""The one place that decides why a run ends.

`Optimality` says how good a point is, and `Progress` whether the steps still get anywhere. Here
they become a verdict: an `Outcome` that ends the run, or a `Recovery` for the driver to make.
"""

import math
import time
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from .._numbers import largest, largest_finite, length
from .._options import Options
from .._problem.model import Model
from .._status import SUCCESSES, Status
from .iterate import Iterate
from .monitor import Monitor
from .optimality import ACCEPTABLE_VIOLATION, Optimality, Quality, excess, relative_error
from .progress import Progress
from .rescaling import Revision, review_units

TINY_STEP = 1e-13  # Relative to each variable.
UNRESOLVED_STEP = 100.0  # In forward-difference steps.
DIVERGENCE = 1e12  # Times the size of the start.
STALLED_DIVERGENCE = 1e7  # So far out, rounding can stall a run before it is seen to diverge.
BEYOND_DATA = 1e3  # Times the largest limit, and the distance at which f would reach zero.
SIGNIFICANT = 1e-4
REVIEW_PERIOD = 10
SLOWEST_RATE = 0.95
REVISIONS = 30
RESTORATION_GAIN = 0.1  # Each restoration must beat the one before by this factor.
RESTART_GAIN = 1e-3  # A second restart at a feasible point needs this relative fall in f.


class Outcome(NamedTuple):
    status: Status
    iterate: Iterate
    detail: str = ""


class Recovery(Enum):
    """What to try before giving up. Each use demands more than the last, so they cannot cycle."""

    RESUME = auto()
    RESCALE = auto()
    LOOK_FURTHER = auto()
    RETURN_TO_START = auto()
    MEASURE_NOISE = auto()
    RESTORE_FEASIBILITY = auto()
    RESTART = auto()


class Request(NamedTuple):
    recovery: Recovery
    iterate: Iterate
    revision: Revision | None = None


Verdict: TypeAlias = Outcome | Request


class Termination:
    """One of these serves one method's run. None as a verdict means that the method goes on."""

    def __init__(
        self,
        model: Model,
        optimality: Optimality,
        monitor: Monitor,
        options: Options,
    ) -> None:
        self._model, self._optimality, self._monitor = model, optimality, monitor
        self._options = options
        self._closest, self._closest_rank = monitor.latest, (math.inf, math.inf)
        """The feasible iterate that came nearest to being stationary."""
        self._restoration_target = self._restarted_at = math.inf
        self._has_waited_to_be_inside = False
        self._reviewed_at, self._revisions, self._returns = monitor.nit, 0, 0
        self._pending, self._reviewed_x = Status.STALLED, monitor.latest.point.user.x

    def at_start(self, iterate: Iterate) -> Verdict | None:
        """For the iterate from which a method starts or resumes. No step led to it."""
        self._progress = Progress()
        quality = self._optimality.quality(iterate)
        if quality is Quality.UNRESOLVED:
            return self.without_progress(iterate)
        return self._success(iterate, quality) or self._limit()

    def with_new_multipliers(self, iterate: Iterate) -> Verdict | None:
        return self._success(iterate, self._optimality.quality(iterate))

    def after_step(self, before: Iterate, iterate: Iterate) -> Verdict | None:
        self._reviewed_x = before.point.user.x
        if self._monitor.stop_requested:
            return Outcome(Status.CALLBACK, iterate)
        quality = self._optimality.quality(iterate)
        if (success := self._success(iterate, quality)) is not None:
            return success
        if self._has_settled(before, iterate) or self._has_little_to_gain(before, iterate):
            return self._solved(iterate, Status.PRECISION_REACHED)
        is_diverging = self._is_far_out(iterate, DIVERGENCE)
        if is_diverging and (unbounded := self._unbounded(before, iterate)) is not None:
            return unbounded
        if (limit := self._limit()) is not None:
            return limit
        if self._has_stalled(before, iterate) or is_diverging or quality is Quality.UNRESOLVED:
            return self.without_progress(iterate)
        since_review = self._monitor.nit - self._reviewed_at
        if since_review >= REVIEW_PERIOD or (quality is Quality.ONLY_IN_USER_UNITS and since_review > 2):
            return self._new_units(iterate, quality is Quality.NOT_OPTIMAL, False)
        return None

    def _new_units(self, iterate: Iterate, may_shrink: bool = True, is_stalled: bool = True) -> Request | None:
        self._reviewed_at = self._monitor.nit
        if self._revisions >= REVISIONS:
            return None
        revision = review_units(iterate, self._optimality.of(iterate).objective_curvature, self._reviewed_x if may_shrink and (is_stalled or not self._optimality.curvature.is_exact) else None, may_shrink)
        if revision is None:
            return None
        self._revisions += 1
        self._closest_rank = (math.inf, math.inf)
        return Request(Recovery.RESCALE, iterate, revision)

    def _solved(self, iterate: Iterate, status: Status) -> Verdict:
        """A stationary point is a success unless it is on a plateau, or worse than the start."""
        self._pending = status
        assessment = self._optimality.of(iterate)
        if assessment.leans_on_curvature() and (request := self._new_units(iterate)):
            return request
        if assessment.flat_variables().size:
            return Request(Recovery.LOOK_FURTHER, iterate)
        return self.nothing_lower_nearby(iterate)

    def nothing_lower_nearby(self, iterate: Iterate) -> Verdict:
        origin = self._optimality.first
        if self._is_above(iterate, origin):
            self._returns += 1
            if self._returns > 1:
                return Outcome(Status.STALLED, self._monitor.best)
            return Request(Recovery.RETURN_TO_START, origin)
        return Outcome(self._pending, iterate)

    def _is_above(self, iterate: Iterate, origin: Iterate) -> bool:
        problem, point = iterate.problem, iterate.point
        rise = problem.units.objective(point.user.fun - origin.point.user.fun)
        if rise <= 0 or not self._optimality.is_feasible(origin, 0.0):
            return False
        size = self._optimality.of(iterate).objective_size
        violation = problem.units.rows(np.abs(excess(origin))) + np.abs(point.residual)
        allowed = iterate.products.sum() + np.abs(iterate.y).dot(violation) + problem.noise(point)[0]
        return bool(rise > 2 * allowed + self._options.gtol * size)

    def without_progress(self, iterate: Iterate) -> Verdict:
        """The method has stalled. Its point may do; if not, noise may be the cause."""
        for candidate in (iterate, self._closest):
            assessment = self._optimality.of(candidate)
            if assessment.is_acceptable() or (self._options.ftol and assessment.is_within_gain(0.0, self._options.ftol)):
                return self._solved(candidate, Status.PRECISION_REACHED)
        return self._new_units(iterate) or Request(Recovery.MEASURE_NOISE, iterate)

    def noise_ruled_out(self, iterate: Iterate) -> Verdict:
        if not self._optimality.is_feasible(iterate):
            return Request(Recovery.RESTORE_FEASIBILITY, iterate)
        objective, best = iterate.point.user.fun, self._monitor.best
        if objective < self._restarted_at - RESTART_GAIN * abs(objective):
            self._restarted_at = objective
            return Request(Recovery.RESTART, iterate)
        if self._is_far_out(best, STALLED_DIVERGENCE):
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
        return self._new_units(iterate) or Outcome(Status.INFEASIBLE, iterate)

    def _success(self, iterate: Iterate, quality: Quality) -> Verdict | None:
        if quality not in (Quality.WITHIN_TOLERANCE, Quality.WITHIN_PRECISION):
            return None
        if not self._has_waited_to_be_inside and self._optimality.of(iterate).breaks_inequality():
            self._has_waited_to_be_inside = True  # One more step usually ends inside.
            return None
        is_within = quality is Quality.WITHIN_TOLERANCE
        return self._solved(iterate, Status.CONVERGED if is_within else Status.PRECISION_REACHED)

    def _has_settled(self, before: Iterate, iterate: Iterate) -> bool:
        """The test by `xtol` and `barrier_tol`, unless the error is still falling fast."""
        options = self._options
        return (
            self._monitor.history[-1].step < options.xtol
            and iterate.problem.units.user_objective(iterate.gap) < options.barrier_tol
            and iterate.error() > 0.1 * before.error()
            and not iterate.is_saddle
            and self._optimality.of(iterate).is_acceptable(min(options.xtol, options.barrier_tol))
        )

    def _has_little_to_gain(self, before: Iterate, iterate: Iterate) -> bool:
        """Judged by the last step's gain, and by how much that step shrank the gradient."""
        ftol = self._options.ftol
        if iterate.is_saddle or not (ftol or (iterate.problem.has_differences and self._optimality.is_near(iterate))):
            return False
        gained = abs(float(before.dual_residual.dot(iterate.point.w - before.point.w))) / 2
        rate = min(iterate.dual_error / (before.dual_error or 1e-300), SLOWEST_RATE) ** 2
        return self._optimality.of(iterate).is_within_gain(gained * rate / (1 - rate), ftol)

    def _unbounded(self, before: Iterate, iterate: Iterate) -> Verdict | None:
        is_falling = iterate.point.user.fun < min(before.point.user.fun, self._optimality.first.point.user.fun)
        if not is_falling or not self._optimality.of(iterate).is_relatively_feasible():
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
        if time.perf_counter() - options.started >= options.max_time:
            return Outcome(Status.LIMIT_REACHED, monitor.best, "max_time")
        return None

    def _has_stalled(self, before: Iterate, iterate: Iterate) -> bool:
        violation, error = self._monitor.violation, relative_error(iterate)
        violation = violation if violation > ACCEPTABLE_VIOLATION else 0.0
        rank = (iterate.primal_error if violation else 0.0, error)
        if rank < self._closest_rank:
            self._closest, self._closest_rank = iterate, rank
        x = iterate.point.user.x
        step = x - before.point.user.x
        is_tiny = largest(step / self._model.box.sizes(x)) <= TINY_STEP or self._model.is_below_resolution(step, UNRESOLVED_STEP)
        return self._progress.has_stalled(iterate, error, is_tiny, violation)

    def _is_far_out(self, iterate: Iterate, factor: float) -> bool:
        """Whether x or f lies beyond the start by this factor, and beyond all of the data."""
        first, sample = self._optimality.first, iterate.point.user
        problem, start = first.problem, first.point
        size, objective = largest_finite(problem.variables(sample.x)), problem.units.objective(sample.fun)
        if size < factor and objective > -factor * factor:
            return False
        if largest(sample.x) < 1e-3 * factor * largest(problem.user_x(problem.typical)):
            size = 0.0
        to_zero = abs(start.objective) / max(start.slope, 1.0)
        far = max(
            factor * max(1.0, largest(start.w[: problem.n])),
            BEYOND_DATA * max(largest(problem.bounds.value), to_zero),
        )
        return objective < -STALLED_DIVERGENCE * (factor < DIVERGENCE) and (size >= far or objective <= -far * far) or (factor == DIVERGENCE and size >= far)


def conclusion(outcomes: list[Outcome], monitor: Monitor, optimality: Optimality) -> Outcome:
    """What to report once one or more methods have run."""
    last = outcomes[-1]
    if last.status in (Status.CALLBACK, Status.UNBOUNDED):
        return last
    if last.status in SUCCESSES:
        return last
    if solved := [outcome for outcome in outcomes if outcome.status in SUCCESSES]:
        # A later method only checks a success. If it found a lower point, that was no minimum.
        iterate, best = solved[-1].iterate, monitor.best
        fall = iterate.problem.units.objective(iterate.point.user.fun - best.point.user.fun)
        if fall <= SIGNIFICANT * optimality.of(iterate).objective_size or not optimality.is_feasible(best):
            return solved[-1]
    if last.status is Status.LIMIT_REACHED:
        return last
    if optimality.is_feasible(monitor.best):
        return Outcome(Status.STALLED, monitor.best)
    return min(outcomes, key=lambda outcome: length(optimality.first.problem.units.rows(excess(outcome.iterate))))
