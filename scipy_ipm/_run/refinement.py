"""The remedies that go on from the same point with more accurate differences."""

from .._differences.calibration import Calibration
from .._interior import start
from .._interior.iterate import Iterate, StepKind
from .._problem.roughness import finer_differences
from .state import Next, RunState, Steps
from .steps import same_steps_from, steps_from

MOST_REFINEMENTS = 10  # The most in one method's run.
HIGHEST_ORDER = 4
SAME_STEPS = 2.0  # Difference steps within this factor show the same gradient.
RETAKEN_FROM = 30.0  # Central steps that prove this much too long are taken again at once,
RETAKES = 2  # this many times at most.


def refine_differences(run: RunState, iterate: Iterate) -> Next:
    """Go from forward to central differences, then to shorter steps, then to the highest order."""
    problem, old = iterate.problem, iterate.problem.calibration
    finer = finer_differences(problem.model, iterate.point.user, old, SAME_STEPS)
    has_own_steps = problem.has_differences and not problem.model.has_given_steps
    if finer is None and has_own_steps and old.order < HIGHEST_ORDER:
        finer = old._replace(order=HIGHEST_ORDER)
    if finer is None or not run.may_use("refine", MOST_REFINEMENTS):
        return None
    return resume(run, iterate, finer)


def resume(run: RunState, iterate: Iterate, calibration: Calibration) -> Steps:
    """Go on with new differences at the same point, whose steps its curvature may shorten."""
    problem, point = iterate.problem, iterate.point
    for _ in range(1 + RETAKES):
        problem = problem.recalibrated(calibration)
        point = problem.differenced_again(point) or point
        shorter = finer_differences(problem.model, point.user, calibration, RETAKEN_FROM)
        if problem.is_forward or shorter is None:
            break
        calibration = shorter
    if iterate.is_restoring:
        return steps_from(run, start.restart(problem, point, run.work))
    run.work.curvature.forget_last_point()
    again = Iterate(problem, point, iterate.y, iterate.z, iterate.mu)
    return same_steps_from(run, again, iterate.step_kind is StepKind.ACTIVE_SET)
