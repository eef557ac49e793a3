"""The one place that decides why a run ends.

`Optimality` says how good a point is, and `Progress` whether the steps still get anywhere. Here
they become a verdict: an `Outcome` that ends the run, or a `Request` for the driver to act on.

A success is a point that passes `_success`, `_has_settled` or `_has_little_to_gain`, or that is
acceptable in `without_progress` or certified in `at_kink`. It must then pass `_stationary`: its
units fit, it is on no plateau, and it is no worse than a feasible start.
"""

import math
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from .._interior.iterate import Iterate
from .._numbers import largest, length
from .._options import Options
from .._problem.budget import Budget
from .._status import SUCCESSES, Status
from .divergence import Divergence
from .measures import excess
from .monitor import Monitor
from .optimality import ACCEPTABLE_VIOLATION, NEAR, Optimality, Quality, relative_error
from .progress import Progress
from .rescaling import Revision, review_units

TINY_STEP = 1e-13  # Relative to each variable.
UNRESOLVED_STEP = 100.0  # In forward-difference steps.
SLOWEST_RATE = 0.95
REVIEW_PERIOD = 10  # Iterations from one look at the units to the next,
EARLY_REVIEW = 3  # or this many if only the user's tolerance is met.
REVISIONS = 30
KINK_PERIOD = 6
BUNDLES = 3
RESTORATION_GAIN = 0.1  # Each restoration must beat the one before by this factor.
RESTART_GAIN = 1e-3  # A second restart at a feasible point needs this relative fall in f.
DISPROOF = 1e-4  # The relative fall in f that shows an earlier success to be no minimum.
OUTDATED_NOISE = 100.0
ASTRAY = 200  # Iterations with no better point, after which a method gives way to the next.
KINK, DEGENERATE = "kink", "degenerate"


class Outcome(NamedTuple):
    status: Status
    iterate: Iterate
    detail: str = ""


class Recovery(Enum):
    """What to do before ending. Each use demands more than the last, so they cannot cycle."""

    RESUME = auto()
    RESCALE = auto()
    LOOK_FURTHER = auto()
    RETURN_TO_START = auto()
    MEASURE_NOISE = auto()
    REFINE_DIFFERENCES = auto()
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
        optimality: Optimality,
        monitor: Monitor,
        options: Options,
        budget: Budget,
        gives_way: bool = False,
    ) -> None:
        """With `gives_way`, another method is ready to take over."""
        self._gives_way = gives_way
        self._optimality, self._monitor = optimality, monitor
        self._options, self._budget = options, budget
        self._divergence, self._progress = Divergence(optimality.first), Progress()
        self._previous = self._closest = monitor.latest
        """The closest is the feasible iterate that came nearest to being stationary."""
        self._closest_rank = (math.inf, math.inf)
        self._restoration_target = self._restarted_at = math.inf
        self._closest_at = self._reviewed_at = monitor.nit
        self._revisions = 0
        self._bundles = 0
        self._doubtful: Outcome | None = None
        """A success that is being checked with finer differences."""
        self._has_waited_to_be_inside = self._has_returned = False
        self._candidate = Outcome(Status.STALLED, monitor.latest)
        """The success that waits for a look further."""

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
        self._previous = before
        if self._monitor.stop_requested:
            return Outcome(Status.CALLBACK, iterate)
        quality = self._optimality.quality(iterate)
        if (success := self._success(iterate, quality)) is not None:
            return success
        is_done = self._has_settled(before, iterate) or self._has_little_to_gain(before, iterate)
        if is_done and (self._options.ftol or not self._should_wait_to_be_inside(iterate)):
            return self._stationary(Outcome(Status.PRECISION_REACHED, iterate))
        is_diverging = self._divergence.is_far_out(iterate)
        if is_diverging and (unbounded := self._unbounded(before, iterate)) is not None:
            return unbounded
        if (limit := self._limit()) is not None:
            return limit
        if self._gives_way and self._progress.multipliers_diverge(iterate):
            return Outcome(Status.STALLED, iterate, DEGENERATE)
        if self._gives_way and self._is_astray():
            return Outcome(Status.STALLED, iterate)
        if self._has_stalled(before, iterate) or is_diverging or quality is Quality.UNRESOLVED:
            return self.without_progress(iterate)
        is_unit_suspect = quality is Quality.ONLY_IN_USER_UNITS
        if self._monitor.nit - self._reviewed_at < (
            EARLY_REVIEW if is_unit_suspect else REVIEW_PERIOD
        ):
            return None
        # Newton's step does not depend on the variables' units, so those can wait for a stall.
        is_exact = self._optimality.curvature.is_exact
        return self._new_units(iterate, not (is_unit_suspect or is_exact), not is_unit_suspect)

    def without_progress(self, iterate: Iterate) -> Verdict:
        """The method has stalled. Its point may do; if not, the units or noise may be the cause."""
        # Unnoticed noise would pass for curvature, and so suggest wrong units.
        model = self._optimality.model
        is_noise_due = model.variation is None and model.forward_differences() is not None
        return (
            self._acceptable(iterate)
            or (None if is_noise_due else self._new_units(iterate))
            or Request(Recovery.MEASURE_NOISE, iterate)
        )

    def noise_ruled_out(self, iterate: Iterate, has_kink: bool = False) -> Verdict:
        if not self._optimality.is_feasible(iterate):
            return Request(Recovery.RESTORE_FEASIBILITY, iterate)
        objective, best = iterate.point.user.fun, self._monitor.best
        if objective < self._restarted_at - RESTART_GAIN * abs(objective):
            self._restarted_at = objective
            return Request(Recovery.RESTART, iterate)
        if self._divergence.explains_stall(best):
            return Outcome(Status.UNBOUNDED, best)
        return Outcome(Status.STALLED, iterate, KINK if has_kink else "")

    def at_kink(self, iterate: Iterate, is_certified: bool) -> Verdict:
        """`is_certified` says that the gradients around it hold a stationary one."""
        if is_certified and self._optimality.is_feasible(iterate):
            self._candidate = Outcome(Status.PRECISION_REACHED, iterate, KINK)
            return self.nothing_lower_nearby()
        return self.noise_ruled_out(iterate, has_kink=True)

    def nothing_lower_nearby(self) -> Verdict:
        if not self._is_above_start(self._candidate.iterate):
            return self._candidate
        if self._has_returned:
            return Outcome(Status.STALLED, self._monitor.best)
        self._has_returned, self._closest_rank = True, (math.inf, math.inf)
        self._closest = self._optimality.first
        return Request(Recovery.RETURN_TO_START, self._optimality.first)

    def lower_point_found(self, iterate: Iterate) -> Verdict | None:
        self._closest, self._closest_rank = iterate, (math.inf, math.inf)
        return Outcome(Status.CALLBACK, iterate) if self._monitor.stop_requested else None

    def interruption(self, iterate: Iterate) -> Outcome | None:
        """All that can end a run during steps that have a goal of their own."""
        return Outcome(Status.CALLBACK, iterate) if self._monitor.stop_requested else self._limit()

    def suspects_kink(self) -> bool:
        """Now and then, while quasi-Newton steps fail to shrink the error."""
        stuck = self._progress.since_error_fell
        is_due = stuck > 0 and stuck % KINK_PERIOD == 0 and self._bundles < BUNDLES
        return is_due and not self._optimality.curvature.is_exact

    def may_take_bundle_steps(self) -> bool:
        self._bundles += 1
        return self._bundles <= BUNDLES

    def begin_restoration(self, infeasibility: float) -> None:
        self._restoration_target = RESTORATION_GAIN * min(self._restoration_target, infeasibility)

    def after_restoration_step(self, iterate: Iterate) -> Verdict | None:
        if (interruption := self.interruption(iterate)) is not None:
            return interruption
        is_enough = iterate.point.infeasibility <= self._restoration_target
        if is_enough or self._optimality.is_feasible(iterate, 0.0):
            return Request(Recovery.RESTART, iterate)
        return None

    def at_least_violation(self, iterate: Iterate) -> Verdict:
        """Restoration can go no further, in these units."""
        if self._optimality.is_feasible(iterate):
            return Request(Recovery.RESTART, iterate)
        return self._new_units(iterate) or Outcome(Status.INFEASIBLE, iterate)

    def _success(self, iterate: Iterate, quality: Quality) -> Verdict | None:
        is_within = quality is Quality.WITHIN_TOLERANCE
        if not is_within and quality is not Quality.WITHIN_PRECISION:
            return None
        if self._should_wait_to_be_inside(iterate):
            return None
        status = Status.CONVERGED if is_within else Status.PRECISION_REACHED
        return self._stationary(Outcome(status, iterate))

    def _should_wait_to_be_inside(self, iterate: Iterate) -> bool:
        """Once, since one more step usually ends strictly inside the inequalities."""
        if self._has_waited_to_be_inside or not self._optimality.of(iterate).breaks_inequality():
            return False
        self._has_waited_to_be_inside = True
        return True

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
        ftol, problem = self._options.ftol, iterate.problem
        is_inexact = (
            self._optimality.is_near(iterate) if problem.has_differences else problem.is_noisy
        )
        if iterate.is_saddle or not (ftol or is_inexact):
            return False
        gained = abs(float(before.dual_residual.dot(iterate.point.w - before.point.w))) / 2
        rate = min(iterate.dual_error / (before.dual_error or 1e-300), SLOWEST_RATE) ** 2
        gain, point = gained * rate / (1 - rate), iterate.point
        if (
            gain > 100 * max(ftol or 0.0, 1e-9) * max(abs(point.objective), point.slope, 1.0)
            and not problem.is_noisy
        ):
            return False
        return self._optimality.of(iterate).has_little_to_gain(gain, ftol)

    def _acceptable(self, iterate: Iterate) -> Verdict | None:
        ftol = self._options.ftol
        for candidate in (iterate, self._closest):
            if _has_outdated_noise(candidate, iterate) or _is_disproved(
                candidate, iterate, self._optimality
            ):
                continue
            assessment = self._optimality.of(candidate, afresh=True)
            is_coarse = ftol or (
                candidate.problem.is_noisy and not candidate.problem.has_differences
            )
            if assessment.is_acceptable() or (
                is_coarse and assessment.has_little_to_gain(0.0, ftol)
            ):
                return self._stationary(Outcome(Status.PRECISION_REACHED, candidate))
        if (
            self._doubtful is not None
            and self._doubtful.iterate.problem.units is iterate.problem.units
        ):
            point = self._doubtful.iterate.point
            is_as_low = point.objective <= iterate.point.objective + iterate.problem.noise(point)[0]
            if is_as_low and not _has_outdated_noise(self._doubtful.iterate, iterate):
                return self._stationary(self._doubtful)
        return None

    def _stationary(self, candidate: Outcome) -> Verdict:
        iterate, self._candidate = candidate.iterate, candidate
        assessment = self._optimality.of(iterate)
        if assessment.leans_on_curvature() and (request := self._new_units(iterate)):
            return request
        if self._doubtful is None and assessment.is_in_doubt(self._options.ftol):
            self._doubtful = candidate
            return Request(Recovery.REFINE_DIFFERENCES, iterate)
        if assessment.flat_variables().size:
            return Request(Recovery.LOOK_FURTHER, iterate)
        return self.nothing_lower_nearby()

    def _is_above_start(self, iterate: Iterate) -> bool:
        """By more than the barrier, the violations and the tolerances account for."""
        problem, point, first = iterate.problem, iterate.point, self._optimality.first
        rise = problem.units.objective(point.user.fun - first.point.user.fun)
        if rise <= 0 or first.primal_error > NEAR or not self._optimality.is_feasible(first, 0.0):
            return False
        violation = problem.units.rows(np.abs(excess(first))) + np.abs(point.residual)
        allowed = (
            iterate.products.sum() + np.abs(iterate.y).dot(violation) + problem.noise(point)[0]
        )
        size = self._optimality.of(iterate).objective_size
        return bool(rise > 2 * allowed + self._options.gtol * size)

    def _new_units(
        self, iterate: Iterate, may_shrink_variables: bool = True, may_shrink_rows: bool = True
    ) -> Request | None:
        self._reviewed_at = self._monitor.nit
        if self._revisions >= REVISIONS:
            return None
        # Shorter difference steps would only meet more noise.
        may_shrink_variables &= not (iterate.problem.is_noisy and iterate.problem.has_differences)
        earlier_x = self._previous.point.user.x if may_shrink_variables else None
        revision = review_units(self._optimality.of(iterate), earlier_x, may_shrink_rows)
        if revision is None:
            return None
        self._revisions, self._closest_rank = self._revisions + 1, (math.inf, math.inf)
        return Request(Recovery.RESCALE, iterate, revision)

    def _unbounded(self, before: Iterate, iterate: Iterate) -> Verdict | None:
        earlier = min(before.point.user.fun, self._optimality.first.point.user.fun)
        is_falling = iterate.point.user.fun < earlier
        if not is_falling or not self._optimality.of(iterate).is_relatively_feasible():
            return None
        if self._optimality.is_feasible(self._monitor.best):
            return Outcome(Status.UNBOUNDED, iterate)
        self._restoration_target = 0.0  # No point was feasible yet, and there may be none.
        return self.without_progress(self._monitor.best)

    def _is_astray(self) -> bool:
        """Whether it has long found no point that is better, or closer to being stationary."""
        return min(self._monitor.since_best, self._monitor.nit - self._closest_at) >= ASTRAY

    def _limit(self) -> Outcome | None:
        limit = self._budget.exhausted(self._monitor.nit, self._monitor.nfev)
        return Outcome(Status.LIMIT_REACHED, self._monitor.best, limit) if limit else None

    def _has_stalled(self, before: Iterate, iterate: Iterate) -> bool:
        violation, error = self._monitor.violation, relative_error(iterate)
        violation = violation if violation > ACCEPTABLE_VIOLATION else 0.0
        rank = (iterate.primal_error if violation else 0.0, error)
        if rank < self._closest_rank:
            self._closest, self._closest_rank, self._closest_at = iterate, rank, self._monitor.nit
        is_tiny = False
        if self._progress.is_error_stuck(iterate, error):
            model, x = self._optimality.model, iterate.point.user.x
            step = x - before.point.user.x
            is_tiny = largest(step / model.box.sizes(x)) <= TINY_STEP or model.is_below_resolution(
                step, UNRESOLVED_STEP
            )
        if self._options.as_published:  # No restoration waits, so a jam may as well go on.
            violation = 0.0 if self._progress.since_error_fell else violation
        if iterate.problem.is_noisy and self._progress.is_level(iterate):
            return True
        return self._progress.has_stalled(iterate, error, is_tiny, violation)


def _has_outdated_noise(earlier: Iterate, latest: Iterate) -> bool:
    """Whether it was judged by far more noise than has been measured since."""
    then, now = (
        i.problem.units.user_objective(i.problem.noise(i.point)[0]) for i in (earlier, latest)
    )
    return earlier.problem.is_noisy and then > OUTDATED_NOISE * now


def _is_disproved(candidate: Iterate, later: Iterate, optimality: Optimality) -> bool:
    """Whether the run went on from it to a feasible point that is clearly lower."""
    fall = candidate.problem.units.objective(candidate.point.user.fun - later.point.user.fun)
    is_lower = fall > 0 and fall > DISPROOF * optimality.of(candidate).objective_size
    return is_lower and optimality.is_feasible(later)


def nothing_to_vary(first: Iterate, optimality: Optimality) -> Outcome | None:
    """If every variable is fixed, a feasible start is the solution."""
    if first.problem.n or not optimality.is_feasible(first, 0.0):
        return None
    return Outcome(Status.CONVERGED, first)


def conclusion(outcomes: list[Outcome], monitor: Monitor, optimality: Optimality) -> Outcome:
    """What to report once one or more methods have run."""
    last, best = outcomes[-1], monitor.best
    if last.status in (Status.CALLBACK, Status.UNBOUNDED, *SUCCESSES):
        return last
    solved = [outcome for outcome in outcomes if outcome.status in SUCCESSES]
    if solved and not _is_disproved(solved[-1].iterate, best, optimality):
        return solved[-1]  # A later method only checked it.
    if last.status is Status.LIMIT_REACHED:
        return last
    if optimality.is_feasible(best):
        return Outcome(Status.STALLED, best, KINK if last.detail == KINK else "")
    to_ours = optimality.first.problem.units.rows
    return min(outcomes, key=lambda outcome: length(to_ours(excess(outcome.iterate))))
