"""A method's steps, with SQP steps in their place once the active set has settled."""

from .._interior.iterate import Iterate, StepKind
from .._interior.sqp import COSTLY_SIZE, LEAST_SLOPE, SQPStep, has_weak_bound, sqp_step, sqp_steps
from .._interior.warm_start import lifted
from .state import Next, RunState, Steps

ENTRY_ERROR = 1e-2  # SQP steps are first tried at this error,
RETRY = 0.1  # and again when it has fallen by this factor.
EXACT_ENTRY_ERROR = 1e-7  # With exact Hessians, interior steps are as good and cheaper.
ENTRY_STEP = 0.1  # They are taken only if the first is no longer than this.
RESUMED_MU = 1e-2  # Times the error, when the method takes over from them.
LEAST_RESUMED = 1e-6
RECENT_FALL = 100.0  # Times the last steps' fall in f: the most error that μ answers to.


def steps_from(run: RunState, start: Iterate | SQPStep) -> Steps:
    if isinstance(start, SQPStep):
        yield start.iterate
        yield from sqp_steps(start, run.work)
        return
    for iterate in run.method(start, run.work):
        yield iterate
        if (step := _first_sqp_step(run, iterate)) is not None:
            following = sqp_steps(step, run.work)
            if (accepted := next(following, None)) is not None:
                yield accepted
                yield from following
                return


def same_steps_from(run: RunState, iterate: Iterate, was_sqp: bool) -> Steps:
    """The kind of step that was being taken."""
    if not was_sqp:
        return steps_from(run, iterate)
    step = sqp_step(iterate, run.work)
    return _method_after_sqp(run, iterate) if step is None else steps_from(run, step)


def hand_back(run: RunState, iterate: Iterate) -> Next:
    """When SQP steps fail, the method resumes."""
    return _method_after_sqp(run, iterate) if iterate.step_kind is StepKind.ACTIVE_SET else None


def _method_after_sqp(run: RunState, iterate: Iterate) -> Steps:
    """Resume the method with a μ that suits the error left."""
    slope = max(iterate.point.slope, LEAST_SLOPE)
    error = max(iterate.dual_error / slope, iterate.complementarity / slope, iterate.primal_error)
    # An error that the last steps hardly gained from is no reason to leave the bounds.
    recent = [record.fun for record in run.monitor.history[-3:]]
    fall = iterate.problem.scaling.objective(abs(recent[-1] - recent[0])) / slope
    mu = RESUMED_MU * min(error, 1.0, max(RECENT_FALL * fall, iterate.primal_error, LEAST_RESUMED))
    run.sqp_error = min(run.sqp_error, RETRY**2 * mu)
    return steps_from(run, lifted(iterate, mu * slope))


def _first_sqp_step(run: RunState, iterate: Iterate) -> SQPStep | None:
    curvature = run.work.curvature
    error = max(iterate.gap / max(iterate.point.slope, 1.0), RETRY * iterate.primal_error)
    entry = min(run.sqp_error, EXACT_ENTRY_ERROR if curvature.is_exact else ENTRY_ERROR)
    if error > entry or not len(iterate.z) or iterate.is_saddle or not run.is_assisted:
        return None
    is_large = iterate.problem.n + iterate.problem.m > COSTLY_SIZE
    if (
        curvature.latest.operator
        or curvature.latest.low_rank
        or (curvature.is_exact and (is_large or not has_weak_bound(iterate)))
    ):
        return None
    run.sqp_error = RETRY * error
    step = sqp_step(iterate, run.work)
    return step if step is not None and step.iterate.planned_step <= ENTRY_STEP else None
