"""The one place that decides why a run ends.

The `Judge` says whether a point is a minimum, and `Progress` whether the steps still get anywhere.
Here they become an `Outcome` that ends the run, or a `Request` for the driver to act on.
"""

import math

import numpy as np

from .._interior.iterate import Iterate, StepKind
from .._interior.tolerances import AT_REST, STALLED, Level, Tolerances, relative_error
from .._interior.workspace import Workspace
from .._numbers import ROUNDING_MARGIN, largest, length
from .._problem.roughness import Cause
from .._status import SUCCESSES, Status
from .divergence import Divergence
from .local_model import LocalModel
from .monitor import Monitor
from .outcomes import DEGENERATE, SADDLE, Evidence, Outcome, Recovery, Request, Verdict
from .progress import Progress
from .verdict import Judge

TINY_STEP = 1e-13  # Relative to each variable's length.
UNRESOLVED_STEP = 100.0  # In forward-difference steps.
RESTLESS = 3  # Steps that may fail to halve a small error before the point is judged as it is.
SUSPICIOUS = 40
WANDERING = 12
FAR_FROM_ROWS = 1e-2
REVISIONS = 5
DIAGNOSES = 20
RETURNS = 2
KINK_PERIOD = 6
BUNDLES = 3
RESTORATION_GAIN = 0.1  # Each restoration must beat the one before by this factor.
RESTART_GAIN = 1e-3  # A second restart at a feasible point needs this relative fall in f.
ASTRAY = 200  # Iterations with no better point, after which a method gives way to the next.


class Termination:
    """One of these serves one method's run. None as a verdict means that the method goes on."""

    def __init__(
        self,
        work: Workspace,
        tolerances: Tolerances,
        monitor: Monitor,
        first: Iterate,
        gives_way: bool = False,
    ) -> None:
        """`first` is the user's start. With `gives_way`, another method is ready to take over."""
        self._gives_way, self._work, self._options = gives_way, work, work.options
        self.tolerances, self._monitor, self._first = tolerances, monitor, first
        self._judge = Judge(work, tolerances, may_teach=not work.options.as_published)
        self._divergence, self._progress = Divergence(first), Progress()
        self._closest, self._closest_rank, self._closest_at = (
            monitor.latest,
            (math.inf, math.inf),
            monitor.nit,
        )
        """The feasible iterate that came nearest to being stationary."""
        self._restoration_target = self._restarted_at = math.inf
        self._restorations = self._revisions = self._bundles = self._diagnoses = self._returns = 0
        self._has_waited_to_be_inside = self._is_resuming = self._has_looked = False
        self._level = Level.TIGHT

    def at_start(self, iterate: Iterate) -> Verdict | None:
        """For the iterate from which a method starts or resumes. No step led to it."""
        if self._is_resuming:
            self._is_resuming = False
            return self._limit()
        self._progress, self._closest_rank, self._closest = (
            Progress(),
            (math.inf, math.inf),
            iterate,
        )
        return self._candidate(iterate, None) or self._limit()

    def with_new_multipliers(self, iterate: Iterate) -> Verdict | None:
        return self._candidate(iterate, None)

    def after_step(self, before: Iterate, iterate: Iterate) -> Verdict | None:
        if self._monitor.stop_requested:
            return Outcome(Status.CALLBACK, iterate)
        has_stalled = self._has_stalled(before, iterate)
        if (verdict := self._candidate(iterate, before)) is not None:
            return verdict
        is_diverging = self._divergence.is_far_out(iterate)
        if is_diverging and (unbounded := self._unbounded(before, iterate)) is not None:
            return unbounded
        if (limit := self._limit()) is not None:
            return limit
        if self._gives_way and self._progress.multipliers_diverge(iterate):
            return Outcome(Status.STALLED, iterate, DEGENERATE)
        if self._gives_way and self._is_astray():
            return Outcome(Status.STALLED, iterate)
        is_inexact = iterate.problem.has_differences or iterate.problem.is_noisy
        if (
            is_inexact
            and self._progress.since_any_fell >= WANDERING
            and self.tolerances.is_near(iterate)
        ):
            has_stalled = True
        if (
            iterate.problem.has_differences
            and self._progress.since_error_fell == SUSPICIOUS
            and iterate.problem.model.measured_at is None
        ):
            return self._diagnosis(iterate)
        if has_stalled or is_diverging:
            return self.without_progress(iterate)
        is_settled = (
            self._monitor.history[-1].step < self._options.xtol
            and iterate.problem.units.user_objective(iterate.gap) < self._options.barrier_tol
            and iterate.error() > 0.1 * before.error()
        )
        return (
            self.at_rest(iterate)
            if is_settled or self._progress.since_error_fell == RESTLESS
            else None
        )

    def at_rest(self, iterate: Iterate) -> Verdict | None:
        """Steps no longer reduce the error. If that is at the level of rounding, the point may do."""
        return (
            self._ask(iterate, None, Level.STALLED) if self.tolerances.is_at_rest(iterate) else None
        )

    def without_progress(self, iterate: Iterate) -> Verdict:
        """The method has stalled. Its point may do; if not, the functions may be rough."""
        verdict = self.at_rest(iterate) or (
            self.at_rest(self._closest) if self._closest is not iterate else None
        )
        if (
            verdict is None
            and iterate.problem.model.forward_differences()
            and self.tolerances.is_near(iterate)
        ):
            verdict = self._ask(iterate, None, Level.TIGHT) or Request(
                Recovery.REFINE_DIFFERENCES, iterate
            )
        if (
            verdict is None
            and iterate.primal_error > FAR_FROM_ROWS
            and self._restorations < len(self._monitor.methods) * 2
        ):
            return Request(Recovery.RESTORE_FEASIBILITY, iterate)
        return verdict or self._diagnosis(iterate)

    def after_diagnosis(self, iterate: Iterate) -> Verdict | None:
        """The functions are smooth, but for noise that is known."""
        problem, has_looked, self._has_looked = iterate.problem, self._has_looked, False
        if has_looked:
            return None
        if not (problem.is_noisy or problem.has_differences):
            return self.at_rest(iterate)
        verdict = (
            self._ask(iterate, None, Level.STALLED)
            if iterate.dual_error <= 0.1 * max(1.0, iterate.point.slope)
            else None
        )
        return (
            None
            if isinstance(verdict, Request) and verdict.recovery is Recovery.DIAGNOSE
            else verdict
        )

    def may_change_units(self) -> bool:
        self._revisions += 1
        return self._revisions <= REVISIONS

    def last_resort(self, iterate: Iterate, cause: Cause = Cause.NONE) -> Verdict:
        if not self._is_feasible(iterate):
            return Request(Recovery.RESTORE_FEASIBILITY, iterate)
        objective, best = iterate.point.user.fun, self._monitor.best
        if objective < self._restarted_at - RESTART_GAIN * abs(objective):
            self._restarted_at = objective
            return Request(Recovery.RESTART, iterate)
        if self._divergence.explains_stall(best):
            return Outcome(Status.UNBOUNDED, best)
        roughness = iterate.problem.model.roughness
        if not cause and roughness is not None:
            cause = (
                Cause.WALL
                if roughness.has_wall
                else Cause.KINK
                if roughness.has_kink.any()
                else Cause.NOISE
                if iterate.problem.is_noisy
                else cause
            )
        return Outcome(Status.STALLED, iterate, cause)

    def at_kink(self, iterate: Iterate, gain: float | None) -> Verdict:
        """`gain` is given if the gradients around the point hold a stationary one."""
        if gain is None or not self._is_feasible(iterate):
            return self.last_resort(iterate, Cause.KINK)
        evidence = Evidence(iterate.problem.units.user_objective(gain), "none")
        return self._unless_above(
            Outcome(Status.PRECISION_REACHED, iterate, Cause.KINK, evidence),
            gain + 1e-6 * self.tolerances.size(iterate),
        )

    def no_way_down(self, model: LocalModel, is_saddle: bool = False) -> Verdict:
        """The negative curvature was no more than an error, or a limit blocks it."""
        if (verdict := self._judge.without_saddle(model, self._level)) is not None:
            is_final = isinstance(verdict, Request) and verdict.model is not None
            return self._judge.success(model, SADDLE) if is_saddle and is_final else verdict
        if model.problem.model.lowest.fun < model.iterate.point.user.fun and isinstance(
            lower := self.nothing_lower_nearby(model), Request
        ):
            return lower  # A probe came upon a lower point.
        if self._level is Level.STALLED:
            self._has_looked = True
            return self._diagnosis(model.iterate)
        self._is_resuming = True
        return Request(Recovery.RESUME, model.iterate)

    def nothing_lower_nearby(self, model: LocalModel) -> Verdict:
        iterate = model.iterate
        success = self._judge.success(model, Cause.NOISE if model.problem.is_noisy else "")
        allowed = 2 * (model.gain.total + model.hidden + ROUNDING_MARGIN * model.noise)
        return self._unless_above(success, allowed + 100 * self.tolerances.allowed(iterate)[1])

    def interruption(self, iterate: Iterate) -> Outcome | None:
        """All that can end a run during steps that have a goal of their own."""
        return Outcome(Status.CALLBACK, iterate) if self._monitor.stop_requested else self._limit()

    def suspects_kink(self) -> bool:
        """Now and then, while quasi-Newton steps fail to shrink the error."""
        stuck = self._progress.since_error_fell
        is_due = stuck > 0 and stuck % KINK_PERIOD == 0 and self._bundles < BUNDLES
        return is_due and not self._work.curvature.is_exact

    def may_take_bundle_steps(self) -> bool:
        self._bundles += 1
        return self._bundles <= BUNDLES

    def begin_restoration(self, infeasibility: float) -> None:
        self._restorations += 1
        self._restoration_target = RESTORATION_GAIN * min(self._restoration_target, infeasibility)

    def after_restoration_step(self, iterate: Iterate) -> Verdict | None:
        if (interruption := self.interruption(iterate)) is not None:
            return interruption
        is_enough = iterate.point.infeasibility <= self._restoration_target
        if is_enough or self._is_feasible(iterate, Level.TIGHT):
            return Request(Recovery.RESTART, iterate)
        return None

    def at_least_violation(self, iterate: Iterate) -> Verdict | None:
        """Restoration can go no further, in these units."""
        return Request(Recovery.RESTART, iterate) if self._is_feasible(iterate) else None

    def _is_feasible(self, iterate: Iterate, level: Level = Level.STALLED) -> bool:
        return self.tolerances.is_feasible(iterate.problem, iterate.point, level)

    def _diagnosis(self, iterate: Iterate) -> Verdict:
        self._diagnoses += 1
        return (
            Request(Recovery.DIAGNOSE, iterate)
            if self._diagnoses <= DIAGNOSES
            else self.last_resort(iterate)
        )

    def _candidate(self, iterate: Iterate, before: Iterate | None) -> Verdict | None:
        """Ask the judge, unless it is plain that the point is no minimum yet."""
        tolerances = self.tolerances
        if (request := self._judge.measure_early(iterate, before)) is not None:
            return request
        if not tolerances.is_near(iterate):
            return None
        if not tolerances.meets_gtol(iterate):
            if not (
                self._options.ftol or iterate.problem.has_differences or iterate.problem.is_noisy
            ):
                return None
            if before is not None and not iterate.problem.is_noisy:
                gained = abs(float(before.dual_residual.dot(iterate.point.w - before.point.w))) / 2
                expected = (
                    gained * min(iterate.dual_error / (before.dual_error or 1e-300), 1.0) ** 2
                )
                if expected > 100 * tolerances.allowed(iterate)[0] and iterate.dual_error > AT_REST:
                    return None
        verdict = self._ask(iterate, before, Level.TIGHT)
        if (
            isinstance(verdict, Request)
            and verdict.recovery is Recovery.LOOK_FURTHER
            and not self._has_waited_to_be_inside
        ):
            # One more step usually ends strictly inside the inequalities.
            problem = iterate.problem
            if (
                problem.slacks
                and largest(problem.excess(iterate.point)[: problem.slacks])
                and not (self._options.ftol or problem.is_noisy)
            ):
                self._has_waited_to_be_inside = True
                return None
        return verdict

    def _ask(self, iterate: Iterate, before: Iterate | None, level: Level) -> Verdict | None:
        self._level, verdict = level, self._judge.verdict(iterate, before, level)
        if isinstance(verdict, Request) and verdict.recovery is Recovery.DIAGNOSE:
            return self._diagnosis(iterate)
        return verdict

    def _unless_above(self, success: Outcome, allowed: float) -> Verdict:
        """No success is above a feasible point that the run has seen, by more than is allowed."""
        iterate, best = success.iterate, self._monitor.best
        problem, here = iterate.problem, iterate.point.user.fun
        lower = problem.model.lowest
        allowed += 2 * float(
            np.abs(iterate.y).dot(np.abs(problem.units.rows(problem.excess(iterate.point))))
        )
        if best.point.user.fun < lower.fun and self._is_feasible(best, Level.TIGHT):
            at_stake = np.abs(iterate.y).dot(np.abs(problem.units.rows(problem.excess(best.point))))
            # A row whose slope vanishes has no multiplier that could price its violation.
            if problem.units.objective(
                here - best.point.user.fun
            ) > allowed + 2 * at_stake + 1e-3 * self.tolerances.size(iterate) * bool(at_stake):
                lower = best.point.user
        fall = problem.units.objective(here - lower.fun)
        if not fall > allowed:
            return success
        self._returns += 1
        problem = problem.below(
            here - problem.units.user_objective(fall) / (2 if self._returns == 1 else 1.001)
        )
        w = problem.unadjusted(lower)
        if self._returns > RETURNS or (point := problem.point_at(w)) is None:
            return Outcome(Status.STALLED, best)
        mu = 1e-3 * fall / (1 + problem.bounds.count)
        start = Iterate(
            problem, point, np.zeros(problem.m), np.zeros(problem.bounds.count), min(mu, 0.1)
        )
        start.step_kind = (
            iterate.step_kind if iterate.step_kind is StepKind.PROJECTED else start.step_kind
        )
        return Request(Recovery.RETURN, start)

    def _unbounded(self, before: Iterate, iterate: Iterate) -> Verdict | None:
        if not iterate.point.user.fun < min(before.point.user.fun, self._first.point.user.fun):
            return None
        return Outcome(Status.UNBOUNDED, iterate) if self._is_feasible(iterate) else None

    def _is_astray(self) -> bool:
        """Whether it has long found no point that is better, or closer to being stationary."""
        return min(self._monitor.since_best, self._monitor.nit - self._closest_at) >= ASTRAY

    def _limit(self) -> Outcome | None:
        limit = self._first.problem.model.budget.exhausted(self._monitor.nit, self._monitor.nfev)
        return Outcome(Status.LIMIT_REACHED, self._monitor.best, limit) if limit else None

    def _has_stalled(self, before: Iterate, iterate: Iterate) -> bool:
        violation, error = self._monitor.violation, relative_error(iterate)
        violation = violation if violation > STALLED else 0.0
        rank = (iterate.primal_error if violation else 0.0, error)
        if rank < self._closest_rank:
            self._closest, self._closest_rank, self._closest_at = iterate, rank, self._monitor.nit
        is_tiny = False
        if self._progress.is_error_stuck(iterate, error):
            model, x = iterate.problem.model, iterate.point.user.x
            step = x - before.point.user.x
            is_tiny = largest(step / model.box.sizes(x)) <= TINY_STEP or model.is_below_resolution(
                step, UNRESOLVED_STEP
            )
        if self._options.as_published:  # No restoration waits, so a jam may as well go on.
            violation = 0.0 if self._progress.since_error_fell else violation
        if iterate.problem.is_noisy and self._progress.is_level(iterate):
            return True
        return self._progress.has_stalled(
            iterate, error, is_tiny, violation, self.tolerances.size(iterate)
        )


def nothing_to_vary(first: Iterate, tolerances: Tolerances) -> Outcome | None:
    """If every variable is fixed, a feasible start is the solution."""
    if first.problem.n or not tolerances.is_feasible(first.problem, first.point, Level.TIGHT):
        return None
    return Outcome(Status.CONVERGED, first, "", Evidence(0.0, "exact"))


def conclusion(
    outcomes: list[Outcome], monitor: Monitor, tolerances: Tolerances, first: Iterate
) -> Outcome:
    """What to report once one or more methods have run."""
    last, best = outcomes[-1], monitor.best
    if last.status in (Status.CALLBACK, Status.UNBOUNDED, Status.LIMIT_REACHED, *SUCCESSES):
        return last
    if tolerances.is_feasible(best.problem, best.point):
        return Outcome(Status.STALLED, best, "" if last.detail == DEGENERATE else last.detail)
    to_ours = first.problem.units.rows
    return min(outcomes, key=lambda o: length(to_ours(first.problem.excess(o.iterate.point))))
