"""Taking a method's steps, or SQP steps in their place, until there is an event."""

import math
from collections.abc import Iterator

from .._interior.iterate import Iterate
from .._interior.sqp import (
    COSTLY_SIZE,
    LEAST_SLOPE,
    SQPStep,
    has_weak_bound,
    sqp_step,
    sqp_step_from_start,
    sqp_steps,
)
from .._interior.tolerances import Level
from .._interior.warm_start import lifted
from .._linalg.linear_solver import FactorizationError
from .._problem.roughness import cause_at
from .._recovery.bundle import is_within_reach
from .._stopping.kinks import crossed_kink
from .._stopping.outcomes import Event, Next
from . import events
from .state import RunState

ENTRY_ERROR = 1e-2  # Active-set steps are first tried at this error,
RETRY = 0.1  # and again when it has fallen by this factor.
EXACT_ENTRY_ERROR = 1e-7  # With exact Hessians, interior steps are as good and cheaper.
ENTRY_STEP = 0.1  # They are taken only if the first is no longer than this.
RESUMED_MU = 1e-2  # Times the error, when the method takes over from them.
LEAST_RESUMED = 1e-6
RECENT_GAIN = 100.0  # Times what the last steps gained: the most error that μ answers to.


def follow(run: RunState, start: Iterate) -> Next:
    """Take the method's steps until there is a following."""
    run.monitor.latest, run.is_predicting = start, False
    iterates = run.method(start, run.work)
    try:
        following = events.at_start(run, next(iterates)) or _take(run, iterates)
    except FactorizationError:
        following = None
    return following or events.without_progress(run, run.monitor.latest)


def _take(run: RunState, iterates: Iterator[Iterate]) -> Next | None:
    """Record and judge each iterate. None if they run out."""
    monitor, is_method = run.monitor, not run.is_predicting
    for iterate in iterates:
        before = monitor.latest
        monitor.record(iterate)
        following = events.after_step(run, before, iterate)
        if (
            following is None
            and events.suspects_kink(run)
            and is_within_reach(iterate)
            and (middle := crossed_kink(before, iterate)) is not None
        ):
            cause = cause_at(iterate.problem.model, middle.user)
            following = events.if_rough(run, iterate, cause)
        if following is None and is_method:
            following = _try_predicting(run, iterate)
        if following is not None:
            return following
    return None


def _try_predicting(run: RunState, iterate: Iterate) -> Next | None:
    """Finish with active-set steps, if the active set has settled. None if not."""
    error = max(iterate.gap / max(iterate.point.slope, 1.0), 0.1 * iterate.primal_error)
    if error > run.entry_error or not len(iterate.z) or iterate.is_saddle:
        return None
    curvature, size = run.work.curvature, iterate.problem.n + iterate.problem.m
    if curvature.latest.operator is not None or (curvature.is_exact and size > COSTLY_SIZE):
        return None
    if curvature.is_exact and not has_weak_bound(iterate):
        return None
    run.entry_error = RETRY * error
    prediction = sqp_step(iterate, run.work)
    if prediction is None or prediction.length > ENTRY_STEP:
        return None
    following = events.if_candidate(run, prediction.iterate)
    following = following or _keep_predicting(run, prediction)
    if following is None:
        run.monitor.latest, run.is_predicting = iterate, False
    return following


def begin_predicting(run: RunState, prediction: SQPStep) -> Next:
    run.monitor.latest, run.is_predicting = prediction.iterate, True
    following = events.at_start(run, prediction.iterate) or _keep_predicting(run, prediction)
    return following or _hand_back(run, prediction.iterate)


def _keep_predicting(run: RunState, first: SQPStep) -> Next | None:
    """None if not even one step is accepted."""
    run.monitor.latest, run.is_predicting = first.iterate, True
    try:
        following = _take(run, sqp_steps(first, run.work))
    except FactorizationError:
        following = None
    latest = run.monitor.latest
    return following or (None if latest is first.iterate else _hand_back(run, latest))


def _hand_back(run: RunState, iterate: Iterate) -> Next:
    """From active-set steps to the method, with a μ that suits the error left."""
    if (following := events.at_rest(run, iterate, Level.RESTING)) is not None:
        return following
    size = max(iterate.point.slope, LEAST_SLOPE)
    error = max(iterate.dual_error / size, iterate.complementarity / size, iterate.primal_error)
    # An error that the last steps hardly gained from is no reason to leave the limits.
    recent = [record.fun for record in run.monitor.history[-3:]]
    gained = iterate.problem.scaling.objective(abs(recent[-1] - recent[0])) / size
    mu = RESUMED_MU * min(
        error, 1.0, max(RECENT_GAIN * gained, iterate.primal_error, LEAST_RESUMED)
    )
    run.entry_error = min(run.entry_error, RETRY**2 * mu)
    return run.at(Event.RESUME, lifted(iterate, mu * size))


def resume(run: RunState, iterate: Iterate) -> Next:
    """With the kind of step that was being taken."""
    if not run.is_predicting:
        return follow(run, iterate)
    prediction = sqp_step(iterate, run.work)
    return _hand_back(run, iterate) if prediction is None else begin_predicting(run, prediction)


def return_to(run: RunState, lower: Iterate) -> Next:
    """Go on from a point below the last candidate, to no point that is as high as that."""
    run.work.curvature.restart()
    if run.is_assisted and (prediction := sqp_step_from_start(lower, run.work, math.inf)):
        return begin_predicting(run, prediction)
    return follow(run, lifted(lower, lower.mu))
