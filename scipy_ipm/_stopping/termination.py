"""The one place that decides why a run ends.

The verdict says whether a point is a minimum, and `Progress` whether the steps still get anywhere.
Here they become an `Outcome` that ends the run, or a `Request` for a recovery.
"""

import math
from collections import Counter

from .._interior.iterate import Iterate
from .._interior.tolerances import AT_REST, Level, Tolerances
from .._interior.workspace import Workspace
from .._numbers import ROUNDING_MARGIN, largest
from .._problem.roughness import Cause, has_stale_noise, known_cause
from .._status import SUCCESSES, Status
from .divergence import Divergence
from .evidence import success
from .lower_point import lower_sample, start_below
from .model_keeper import ModelKeeper, is_distorted
from .monitor import Monitor
from .outcomes import DEGENERATE, SADDLE, Evidence, Outcome, Recovery, Request, Verdict
from .progress import Progress
from .quadratic_model import QuadraticModel
from .verdict import needs_finer_differences, next_move

# In one method's run. Of the restarts, only those that are a last resort count, and of the ways
# out of a saddle, only those that start again off the rows.
USES = {
    Recovery.DIAGNOSE: 20,
    Recovery.RESTART: 10,
    Recovery.RESCALE: 5,
    Recovery.PASS_KINK: 3,
    Recovery.LEAVE_SADDLE: 2,
}
CEILINGS = (0.5, 1e-3)  # For each return to a lower point, the share of the way back that is open.
GAIN_MARGIN = 100.0  # Times the tolerance: a gain that one more step is not expected to leave.
LOST_GRADIENT = 0.1  # The error, relative to the slope, beyond which no noise is an excuse.
FAR_FROM_ROWS = 1e-2  # A stall at this violation is not due to the functions' errors,
EARLY_RESTORATIONS = 2  # unless it recurs more often than this.
RUNAWAY = 100.0  # Times the least violation seen.
RESTORATION_GAIN = 0.1  # Each restoration must beat the one before by this factor.
RESTART_GAIN = 1e-3  # A second restart at a feasible point needs this relative fall in f.
HAND_OVER_STEPS = 200  # With no better point, after which a method gives way to the next.


class Termination:
    """One of these serves one method's run. None as a verdict means that the method goes on."""

    def __init__(self, work: Workspace, monitor: Monitor, first: Iterate, gives_way: bool) -> None:
        """`first` is the user's start. With `gives_way`, another method is ready to take over."""
        self._work, self._options, self._tolerances = work, work.options, work.tolerances
        self._monitor, self._first, self._gives_way = monitor, first, gives_way
        self._models, self._divergence = ModelKeeper(work), Divergence(first)
        self._progress = Progress(work, monitor)
        self._closest = (self._progress.closest_rank, monitor.nit)
        """The nearest to stationary that this method has come, through all recoveries, and when."""
        self._used: Counter[Recovery] = Counter()
        self._restoration_target = self._restarted_at = math.inf
        self._has_waited_to_be_inside = False
        self._level = Level.TIGHT
        self._judged: Iterate | None = None
        """A candidate that fell short after a look around, and is not to be judged again."""

    def at_start(self, iterate: Iterate) -> Verdict | None:
        """For the iterate from which a method starts or resumes. No step led to it."""
        if iterate is self._judged:
            return self._limit()
        self._progress = Progress(self._work, self._monitor)
        return self.if_candidate(iterate) or self._limit()

    def after_step(self, before: Iterate, iterate: Iterate) -> Verdict | None:
        if self._monitor.stop_requested:
            return Outcome(Status.CALLBACK, iterate)
        progress = self._progress
        has_stalled = progress.record(before, iterate)
        self._closest = min(self._closest, (progress.closest_rank, self._monitor.nit))
        if (verdict := self.if_candidate(iterate, before)) is not None:
            return verdict
        if is_diverging := self._divergence.is_far_out(iterate):
            earlier = min(before.point.user.fun, self._first.point.user.fun)
            if iterate.point.user.fun < earlier and self._is_feasible(iterate):
                return Outcome(Status.UNBOUNDED, iterate)
        if (limit := self._limit()) is not None:
            return limit
        if self._gives_way and progress.multipliers_diverge():
            return Outcome(Status.STALLED, iterate, DEGENERATE)
        without_gain = min(self._monitor.since_best, self._monitor.nit - self._closest[1])
        if self._gives_way and without_gain >= HAND_OVER_STEPS:
            return Outcome(Status.STALLED, iterate)
        if has_stalled or is_diverging:
            return self.without_progress(iterate)
        if progress.suspects_roughness(iterate):
            return self._diagnosis(iterate)
        if self._has_uses_left(Recovery.RESCALE) and progress.has_outgrown_units(iterate):
            if self._has_run_away(iterate):  # The units are right, and the point is not.
                return self._restoration(iterate)
            return Request(Recovery.RESCALE, iterate)
        if not progress.seems_at_rest(before, iterate):
            return None
        return self.at_rest(
            progress.closest if iterate.problem.is_noisy else iterate, Level.RESTING
        )

    def if_candidate(self, iterate: Iterate, before: Iterate | None = None) -> Verdict | None:
        """Judge the iterate, unless it is plainly no minimum yet."""
        if (model := self._models.close_to_the_end(iterate, before)) is not None:
            if not self._models.confirm(model):
                return self._diagnosis(iterate)
            if needs_finer_differences(model):
                return self._request(Recovery.REFINE_DIFFERENCES, model)
        if not self._tolerances.is_near(iterate) or not self._may_be_done(iterate, before):
            return None
        verdict = self._judge(iterate, before, Level.TIGHT)
        is_minimum = isinstance(verdict, Request) and verdict.recovery is Recovery.LOOK_FURTHER
        return None if is_minimum and self._wait_once_to_be_inside(iterate) else verdict

    def at_rest(self, iterate: Iterate, level: Level = Level.STALLED) -> Verdict | None:
        """Steps no longer reduce the error. If it is as small as rounding, the point may do."""
        is_at_rest = self._tolerances.is_at_rest(iterate)
        return self._judge(iterate, None, level) if is_at_rest else None

    def without_progress(self, iterate: Iterate) -> Verdict:
        """The method has stalled. Its point may do; if not, the functions may be rough."""
        for candidate in dict.fromkeys((self._progress.closest, iterate)):
            if (verdict := self.at_rest(candidate)) is not None:
                return verdict
        if iterate.problem.model.forward_differences() and self._tolerances.is_near(iterate):
            verdict = self._judge(iterate, None, Level.TIGHT)
            return verdict or Request(Recovery.REFINE_DIFFERENCES, iterate)
        is_early = self._used[Recovery.RESTORE_FEASIBILITY] < EARLY_RESTORATIONS
        if is_early and iterate.primal_error > FAR_FROM_ROWS:
            return self._restoration(iterate)
        return self._diagnosis(iterate)

    def after_diagnosis(self, iterate: Iterate) -> Verdict | None:
        """The functions are smooth, but for noise that is now known."""
        if not (iterate.problem.is_noisy or iterate.problem.has_differences):
            return self.at_rest(iterate)
        if iterate.dual_error > LOST_GRADIENT * max(1.0, iterate.point.slope):
            return None
        verdict = self._judge(iterate, None, Level.STALLED)
        return (
            None
            if isinstance(verdict, Request) and verdict.recovery is Recovery.DIAGNOSE
            else verdict
        )

    def last_resort(self, iterate: Iterate, cause: Cause = Cause.NONE) -> Verdict:
        if not (self._is_feasible(iterate) or iterate.problem.is_within_noise(iterate.point)):
            return self._restoration(iterate)
        objective, best = iterate.point.user.fun, self._monitor.best
        has_gained = objective < self._restarted_at - RESTART_GAIN * abs(objective)
        if has_gained and self.take_use(Recovery.RESTART):
            self._restarted_at = objective
            return Request(Recovery.RESTART, iterate)
        if self._divergence.explains_stall(best):
            return Outcome(Status.UNBOUNDED, best)
        return Outcome(
            Status.STALLED,
            iterate,
            cause or known_cause(iterate.problem.model, iterate.problem.is_noisy),
        )

    def no_way_down(self, model: QuadraticModel, is_saddle: bool = False) -> Verdict:
        """The run does not leave along the negative curvature: it was an error, or is blocked.

        With `is_saddle` it is real, but the method as published stops there.
        """
        iterate = model.iterate
        if (move := next_move(model, self._level)) is not None:
            is_final = is_saddle and move is Recovery.LOOK_FURTHER
            return success(model, SADDLE) if is_final else self._request(move, model)
        if isinstance(to_lower := self.nothing_lower_nearby(model), Request):
            return to_lower  # One of the probes has found a lower point.
        self._judged = iterate
        model.doubt_negative_curvature()
        return (
            Request(Recovery.RESUME, iterate)
            if self._level is not Level.STALLED
            else self._diagnosis(iterate)
        )

    def nothing_lower_nearby(self, model: QuadraticModel) -> Verdict:
        unseen = 2 * (model.gain.total + model.hidden + ROUNDING_MARGIN * model.noise)
        allowed = unseen + GAIN_MARGIN * self._tolerances.allowed(model.iterate)[1]
        return self._unless_above(
            success(model, Cause.NOISE if model.problem.is_noisy else ""), allowed
        )

    def at_kink(self, iterate: Iterate, gain: float | None) -> Verdict:
        """`gain` is given if the gradients around the point hold a stationary one."""
        if gain is None or not self._is_feasible(iterate):
            return self.last_resort(iterate, Cause.KINK)
        evidence = Evidence(iterate.problem.scaling.user_objective(gain), "none")
        allowed = gain + GAIN_MARGIN * self._tolerances.allowed(iterate)[1]
        return self._unless_above(
            Outcome(Status.PRECISION_REACHED, iterate, Cause.KINK, evidence), allowed
        )

    def interruption(self, iterate: Iterate) -> Outcome | None:
        """All that can end a run during steps that have a goal of their own."""
        return Outcome(Status.CALLBACK, iterate) if self._monitor.stop_requested else self._limit()

    def suspects_kink(self) -> bool:
        return self._progress.suspects_kink() and self._has_uses_left(Recovery.PASS_KINK)

    def if_rough(self, iterate: Iterate, cause: Cause) -> Verdict | None:
        if cause is Cause.KINK:
            return Request(Recovery.PASS_KINK, iterate)
        return self._diagnosis(iterate) if cause is Cause.NOISE else None

    def take_use(self, recovery: Recovery) -> bool:
        self._used[recovery] += 1
        return self._used[recovery] <= USES[recovery]

    def begin_restoration(self, infeasibility: float) -> None:
        self._used[Recovery.RESTORE_FEASIBILITY] += 1
        self._restoration_target = RESTORATION_GAIN * min(self._restoration_target, infeasibility)

    def after_restoration_step(self, iterate: Iterate) -> Verdict | None:
        if (interruption := self.interruption(iterate)) is not None:
            return interruption
        problem = iterate.problem
        is_enough = iterate.point.infeasibility <= self._restoration_target
        is_feasible = self._is_feasible(iterate, Level.TIGHT)
        if (is_feasible and problem.is_noisy) or problem.is_within_noise(iterate.point):
            return self.last_resort(iterate)  # Noise would lead away from the rows again.
        return Request(Recovery.RESTART, iterate) if is_enough or is_feasible else None

    def at_least_violation(self, iterate: Iterate) -> Verdict | None:
        """Restoration can go no further, in these units."""
        return Request(Recovery.RESTART, iterate) if self._is_feasible(iterate) else None

    def _judge(self, iterate: Iterate, before: Iterate | None, level: Level) -> Verdict | None:
        """A success is feasible, its model confirmed, and no negative curvature leads down."""
        problem = iterate.problem
        if self._judged is not None and iterate.point is self._judged.point:
            return None
        if not self._is_feasible(iterate, level):
            return None
        if (model := self._models.candidate(iterate, before, level)) is None:
            return None
        if has_stale_noise(problem.model, iterate.point.user):
            return self._diagnosis(iterate)
        if not self._models.confirm(model):
            return self._diagnosis(iterate) if level is Level.TIGHT else None
        self._level = level
        move = Recovery.LEAVE_SADDLE if model.negative_curvature() else next_move(model, level)
        return None if move is None else self._request(move, model)

    def _request(self, move: Recovery, model: QuadraticModel) -> Verdict:
        if move is Recovery.REFINE_DIFFERENCES:
            self._models.expect_finer_differences()
            if is_distorted(model) and model.problem.model.measured_at is None:
                return self._diagnosis(model.iterate)
            return Request(move, model.iterate)
        return Request(move, model.iterate, model)

    def _may_be_done(self, iterate: Iterate, before: Iterate | None) -> bool:
        """By `gtol`, or where that need not hold, by what the last step gained."""
        problem = iterate.problem
        if self._tolerances.meets_gtol(iterate) or problem.is_noisy:
            return True
        if not (self._options.ftol or problem.has_differences):
            return False
        if before is None or iterate.dual_error <= AT_REST:
            return True
        gained = abs(float(before.dual_residual.dot(iterate.point.w - before.point.w))) / 2
        expected = gained * min(iterate.dual_error / (before.dual_error or 1e-300), 1.0) ** 2
        return expected <= GAIN_MARGIN * self._tolerances.allowed(iterate)[0]

    def _wait_once_to_be_inside(self, iterate: Iterate) -> bool:
        """Once, since one more step usually ends strictly inside the inequalities."""
        problem = iterate.problem
        if (
            self._has_waited_to_be_inside
            or self._options.ftol
            or problem.is_noisy
            or not problem.slacks
        ):
            return False
        self._has_waited_to_be_inside = largest(problem.excess(iterate.point)[: problem.slacks]) > 0
        return self._has_waited_to_be_inside

    def _has_uses_left(self, recovery: Recovery) -> bool:
        return self._used[recovery] < USES[recovery]

    def _is_feasible(self, iterate: Iterate, level: Level = Level.STALLED) -> bool:
        return self._tolerances.is_feasible(iterate.problem, iterate.point, level)

    def _diagnosis(self, iterate: Iterate) -> Verdict:
        may_diagnose = self.take_use(Recovery.DIAGNOSE)
        return Request(Recovery.DIAGNOSE, iterate) if may_diagnose else self.last_resort(iterate)

    def _restoration(self, iterate: Iterate) -> Request:
        """From the best point, if the violation has run away since."""
        start = self._monitor.best if self._has_run_away(iterate) else iterate
        return Request(Recovery.RESTORE_FEASIBILITY, start)

    def _has_run_away(self, iterate: Iterate) -> bool:
        best = self._monitor.best
        if best.problem.scaling is not iterate.problem.scaling or best.is_restoring:
            return False
        return iterate.point.infeasibility > RUNAWAY * max(best.point.infeasibility, 1.0)

    def _unless_above(self, outcome: Outcome, allowed: float) -> Verdict:
        best, returns = self._monitor.best, self._used[Recovery.RETURN]
        if (lower := lower_sample(outcome.iterate, best, self._tolerances, allowed)) is None:
            return outcome
        self._used[Recovery.RETURN] += 1
        start = (
            start_below(outcome.iterate, lower, CEILINGS[returns])
            if returns < len(CEILINGS)
            else None
        )
        return Outcome(Status.STALLED, best) if start is None else Request(Recovery.RETURN, start)

    def _limit(self) -> Outcome | None:
        limit = self._first.problem.model.budget.exhausted(self._monitor.nit, self._monitor.nfev)
        return Outcome(Status.LIMIT_REACHED, self._monitor.best, limit) if limit else None


def nothing_to_vary(first: Iterate, tolerances: Tolerances) -> Outcome | None:
    """If every variable is fixed, a feasible start is the solution."""
    if first.problem.n or not tolerances.is_feasible(first.problem, first.point, Level.TIGHT):
        return None
    return Outcome(Status.CONVERGED, first, "", Evidence(0.0, "exact"))


def conclusion(
    outcomes: list[Outcome], best: Iterate, tolerances: Tolerances, first: Iterate
) -> Outcome:
    """What to report once one or more methods have run."""
    last, problem = outcomes[-1], first.problem
    if last.status in (Status.CALLBACK, Status.UNBOUNDED, Status.LIMIT_REACHED, *SUCCESSES):
        return last
    if any(known.is_within_noise(best.point) for known in (best.problem, last.iterate.problem)):
        return Outcome(Status.STALLED, best, Cause.NOISE)
    if tolerances.is_feasible(best.problem, best.point):
        return Outcome(Status.STALLED, best, "" if last.detail == DEGENERATE else last.detail)
    return min(outcomes, key=lambda end: problem.violation(end.iterate.point))
