"""What each iterate means for the run: an event, an outcome or nothing."""

from .._interior.iterate import Iterate
from .._interior.tolerances import AT_REST, Level, Tolerances
from .._numbers import ROUNDING_MARGIN, largest
from .._problem.roughness import Cause, has_stale_noise, known_cause
from .._status import SUCCESSES, Status
from .._stopping.evidence import success
from .._stopping.lower_point import lower_sample, start_below
from .._stopping.model_keeper import is_distorted
from .._stopping.outcomes import DEGENERATE, SADDLE, Event, Evidence, Next, Outcome
from .._stopping.progress import Progress
from .._stopping.quadratic_model import QuadraticModel
from .._stopping.verdict import needs_finer_differences, next_move
from .state import RunState

# In one method's run. Of the restarts, only those that are a last resort count, and of the ways
# out of a saddle, only those that start again off the rows.
USES = {
    Event.DIAGNOSE: 20,
    Event.RESTART: 10,
    Event.RESCALE: 5,
    Event.PASS_KINK: 3,
    Event.LEAVE_SADDLE: 2,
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


def at_start(run: RunState, iterate: Iterate) -> Next | None:
    """For the iterate from which a method starts or resumes. No step led to it."""
    if iterate is run.judged:
        return _limit(run)
    run.progress = Progress(run.work, run.monitor)
    return if_candidate(run, iterate) or _limit(run)


def after_step(run: RunState, before: Iterate, iterate: Iterate) -> Next | None:
    if run.monitor.stop_requested:
        return Outcome(Status.CALLBACK, iterate)
    progress = run.progress
    has_stalled = progress.record(before, iterate)
    run.closest = min(run.closest, (progress.closest_rank, run.monitor.nit))
    if (following := if_candidate(run, iterate, before)) is not None:
        return following
    if is_diverging := run.divergence.is_far_out(iterate):
        earlier = min(before.point.user.fun, run.first.point.user.fun)
        if iterate.point.user.fun < earlier and _is_feasible(run, iterate):
            return Outcome(Status.UNBOUNDED, iterate)
    if (limit := _limit(run)) is not None:
        return limit
    if run.gives_way and progress.multipliers_diverge():
        return Outcome(Status.STALLED, iterate, DEGENERATE)
    without_gain = min(run.monitor.since_best, run.monitor.nit - run.closest[1])
    if run.gives_way and without_gain >= HAND_OVER_STEPS:
        return Outcome(Status.STALLED, iterate)
    if has_stalled or is_diverging:
        return without_progress(run, iterate)
    if progress.suspects_roughness(iterate):
        return _diagnosis(run, iterate)
    if _has_uses_left(run, Event.RESCALE) and progress.has_outgrown_units(iterate):
        if _has_run_away(run, iterate):  # The units are right, and the point is not.
            return _restoration(run, iterate)
        return run.at(Event.RESCALE, iterate)
    if not progress.seems_at_rest(before, iterate):
        return None
    return at_rest(run, progress.closest if iterate.problem.is_noisy else iterate, Level.RESTING)


def if_candidate(run: RunState, iterate: Iterate, before: Iterate | None = None) -> Next | None:
    """Judge the iterate, unless it is plainly no minimum yet."""
    if (model := run.models.close_to_the_end(iterate, before)) is not None:
        if not run.models.confirm(model):
            return _diagnosis(run, iterate)
        if needs_finer_differences(model):
            return _request(run, Event.REFINE_DIFFERENCES, model)
    if not run.work.tolerances.is_near(iterate) or not _may_be_done(run, iterate, before):
        return None
    following = _judge(run, iterate, before, Level.TIGHT)
    is_minimum = following is Event.LOOK_FURTHER
    return None if is_minimum and _wait_once_to_be_inside(run, iterate) else following


def at_rest(run: RunState, iterate: Iterate, level: Level = Level.STALLED) -> Next | None:
    """Steps no longer reduce the error. If it is as small as rounding, the point may do."""
    is_at_rest = run.work.tolerances.is_at_rest(iterate)
    return _judge(run, iterate, None, level) if is_at_rest else None


def without_progress(run: RunState, iterate: Iterate) -> Next:
    """The method has stalled. Its point may do; if not, the functions may be rough."""
    for candidate in dict.fromkeys((run.progress.closest, iterate)):
        if (following := at_rest(run, candidate)) is not None:
            return following
    if iterate.problem.model.forward_differences() and run.work.tolerances.is_near(iterate):
        following = _judge(run, iterate, None, Level.TIGHT)
        return following or run.at(Event.REFINE_DIFFERENCES, iterate)
    is_early = run.used[Event.RESTORE_FEASIBILITY] < EARLY_RESTORATIONS
    if is_early and iterate.primal_error > FAR_FROM_ROWS:
        return _restoration(run, iterate)
    return _diagnosis(run, iterate)


def after_diagnosis(run: RunState, iterate: Iterate) -> Next | None:
    """The functions are smooth, but for noise that is now known."""
    if not (iterate.problem.is_noisy or iterate.problem.has_differences):
        return at_rest(run, iterate)
    if iterate.dual_error > LOST_GRADIENT * max(1.0, iterate.point.slope):
        return None
    following = _judge(run, iterate, None, Level.STALLED)
    return None if following is Event.DIAGNOSE else following


def last_resort(run: RunState, iterate: Iterate, cause: Cause = Cause.NONE) -> Next:
    if not (_is_feasible(run, iterate) or iterate.problem.is_within_noise(iterate.point)):
        return _restoration(run, iterate)
    objective, best = iterate.point.user.fun, run.monitor.best
    has_gained = objective < run.restarted_at - RESTART_GAIN * abs(objective)
    if has_gained and take_use(run, Event.RESTART):
        run.restarted_at = objective
        return run.at(Event.RESTART, iterate)
    if run.divergence.explains_stall(best):
        return Outcome(Status.UNBOUNDED, best)
    return Outcome(
        Status.STALLED,
        iterate,
        cause or known_cause(iterate.problem.model, iterate.problem.is_noisy),
    )


def no_way_down(run: RunState, model: QuadraticModel, is_saddle: bool = False) -> Next:
    """The run does not leave along the negative curvature: it was an error, or is blocked.

    With `is_saddle` it is real, but the method as published stops there.
    """
    iterate = model.iterate
    if (move := next_move(model, run.level)) is not None:
        is_final = is_saddle and move is Event.LOOK_FURTHER
        return success(model, SADDLE) if is_final else _request(run, move, model)
    if isinstance(to_lower := nothing_lower_nearby(run, model), Event):
        return to_lower  # One of the probes has found a lower point.
    run.judged = iterate
    model.doubt_negative_curvature()
    return (
        run.at(Event.RESUME, iterate)
        if run.level is not Level.STALLED
        else _diagnosis(run, iterate)
    )


def nothing_lower_nearby(run: RunState, model: QuadraticModel) -> Next:
    unseen = 2 * (model.gain.total + model.hidden + ROUNDING_MARGIN * model.noise)
    allowed = unseen + GAIN_MARGIN * run.work.tolerances.allowed(model.iterate)[1]
    return _unless_above(
        run, success(model, Cause.NOISE if model.problem.is_noisy else ""), allowed
    )


def at_kink(run: RunState, iterate: Iterate, gain: float | None) -> Next:
    """`gain` is given if the gradients around the point hold a stationary one."""
    if gain is None or not _is_feasible(run, iterate):
        return last_resort(run, iterate, Cause.KINK)
    evidence = Evidence(iterate.problem.scaling.user_objective(gain), "none")
    allowed = gain + GAIN_MARGIN * run.work.tolerances.allowed(iterate)[1]
    return _unless_above(
        run, Outcome(Status.PRECISION_REACHED, iterate, Cause.KINK, evidence), allowed
    )


def interruption(run: RunState, iterate: Iterate) -> Outcome | None:
    """All that can end a run during steps that have a goal of their own."""
    return Outcome(Status.CALLBACK, iterate) if run.monitor.stop_requested else _limit(run)


def suspects_kink(run: RunState) -> bool:
    return run.progress.suspects_kink() and _has_uses_left(run, Event.PASS_KINK)


def if_rough(run: RunState, iterate: Iterate, cause: Cause) -> Next | None:
    if cause is Cause.KINK:
        return run.at(Event.PASS_KINK, iterate)
    return _diagnosis(run, iterate) if cause is Cause.NOISE else None


def take_use(run: RunState, recovery: Event) -> bool:
    run.used[recovery] += 1
    return run.used[recovery] <= USES[recovery]


def begin_restoration(run: RunState, infeasibility: float) -> None:
    run.used[Event.RESTORE_FEASIBILITY] += 1
    run.restoration_target = RESTORATION_GAIN * min(run.restoration_target, infeasibility)


def after_restoration_step(run: RunState, iterate: Iterate) -> Next | None:
    if (ending := interruption(run, iterate)) is not None:
        return ending
    problem = iterate.problem
    is_enough = iterate.point.infeasibility <= run.restoration_target
    is_feasible = _is_feasible(run, iterate, Level.TIGHT)
    if (is_feasible and problem.is_noisy) or problem.is_within_noise(iterate.point):
        return last_resort(run, iterate)  # Noise would lead away from the rows again.
    return run.at(Event.RESTART, iterate) if is_enough or is_feasible else None


def at_least_violation(run: RunState, iterate: Iterate) -> Next | None:
    """Restoration can go no further, in these units."""
    return run.at(Event.RESTART, iterate) if _is_feasible(run, iterate) else None


def _judge(run: RunState, iterate: Iterate, before: Iterate | None, level: Level) -> Next | None:
    """A success is feasible, its model confirmed, and no negative curvature leads down."""
    problem = iterate.problem
    if run.judged is not None and iterate.point is run.judged.point:
        return None
    if not _is_feasible(run, iterate, level):
        return None
    if (model := run.models.candidate(iterate, before, level)) is None:
        return None
    if has_stale_noise(problem.model, iterate.point.user):
        return _diagnosis(run, iterate)
    if not run.models.confirm(model):
        return _diagnosis(run, iterate) if level is Level.TIGHT else None
    run.level = level
    move = Event.LEAVE_SADDLE if model.negative_curvature() else next_move(model, level)
    return None if move is None else _request(run, move, model)


def _request(run: RunState, move: Event, model: QuadraticModel) -> Next:
    if move is Event.REFINE_DIFFERENCES:
        run.models.expect_finer_differences()
        if is_distorted(model) and model.problem.model.measured_at is None:
            return _diagnosis(run, model.iterate)
        return run.at(move, model.iterate)
    return run.at(move, model.iterate, model)


def _may_be_done(run: RunState, iterate: Iterate, before: Iterate | None) -> bool:
    """By `gtol`, or where that need not hold, by what the last step gained."""
    problem = iterate.problem
    if run.work.tolerances.meets_gtol(iterate) or problem.is_noisy:
        return True
    if not (run.work.options.ftol or problem.has_differences):
        return False
    if before is None or iterate.dual_error <= AT_REST:
        return True
    gained = abs(float(before.dual_residual.dot(iterate.point.w - before.point.w))) / 2
    expected = gained * min(iterate.dual_error / (before.dual_error or 1e-300), 1.0) ** 2
    return expected <= GAIN_MARGIN * run.work.tolerances.allowed(iterate)[0]


def _wait_once_to_be_inside(run: RunState, iterate: Iterate) -> bool:
    """Once, since one more step usually ends strictly inside the inequalities."""
    problem = iterate.problem
    if (
        run.has_waited_to_be_inside
        or run.work.options.ftol
        or problem.is_noisy
        or not problem.slacks
    ):
        return False
    run.has_waited_to_be_inside = largest(problem.excess(iterate.point)[: problem.slacks]) > 0
    return run.has_waited_to_be_inside


def _has_uses_left(run: RunState, recovery: Event) -> bool:
    return run.used[recovery] < USES[recovery]


def _is_feasible(run: RunState, iterate: Iterate, level: Level = Level.STALLED) -> bool:
    return run.work.tolerances.is_feasible(iterate.problem, iterate.point, level)


def _diagnosis(run: RunState, iterate: Iterate) -> Next:
    may_diagnose = take_use(run, Event.DIAGNOSE)
    return run.at(Event.DIAGNOSE, iterate) if may_diagnose else last_resort(run, iterate)


def _restoration(run: RunState, iterate: Iterate) -> Event:
    """From the best point, if the violation has run away since."""
    start = run.monitor.best if _has_run_away(run, iterate) else iterate
    return run.at(Event.RESTORE_FEASIBILITY, start)


def _has_run_away(run: RunState, iterate: Iterate) -> bool:
    best = run.monitor.best
    if best.problem.scaling is not iterate.problem.scaling or best.is_restoring:
        return False
    return iterate.point.infeasibility > RUNAWAY * max(best.point.infeasibility, 1.0)


def _unless_above(run: RunState, outcome: Outcome, allowed: float) -> Next:
    best, returns = run.monitor.best, run.used[Event.RETURN]
    if (lower := lower_sample(outcome.iterate, best, run.work.tolerances, allowed)) is None:
        return outcome
    run.used[Event.RETURN] += 1
    start = (
        start_below(outcome.iterate, lower, CEILINGS[returns]) if returns < len(CEILINGS) else None
    )
    return Outcome(Status.STALLED, best) if start is None else run.at(Event.RETURN, start)


def _limit(run: RunState) -> Outcome | None:
    limit = run.first.problem.model.budget.exhausted(run.monitor.nit, run.monitor.nfev)
    return Outcome(Status.LIMIT_REACHED, run.monitor.best, limit) if limit else None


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
