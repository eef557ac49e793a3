"""The remedies that look for the cause of a stall: noise, a kink or infeasibility."""

import math

from .._interior import start
from .._interior.iterate import Iterate
from .._interior.tolerances import Level
from .._numbers import ROUNDING_MARGIN
from .._problem import roughness
from .._problem.model import Sample
from .._problem.roughness import NEW_NOISE, Cause
from .._recovery.bundle import Bundle, crossed_kink, is_within_reach
from .._recovery.restoration import restore
from .._statuses import Status
from .._stopping.outcome import Condition, Evidence, Outcome
from .at_candidate import return_to_lowest
from .failures import give_up
from .refinement import resume
from .restarts import NARROWING, rescale, restart, start_again
from .state import Next, RunState

DIAGNOSES, BUNDLES, EARLY_RESTORATIONS = 20, 3, 2  # The most in one method's run.
LONGER_STEPS = 10.0  # Relative noise that has grown by this factor calls for new differences.
KINK_NOISE = 1e-19  # It gives forward steps so short that they seldom cross a kink.
FAR_FROM_FEASIBLE = 1e-2  # A first or second stall here is not due to the functions' errors.
RUNAWAY = 100.0  # Times the least violation seen.
RESTORATION_GAIN = 0.1  # Each restoration must beat the one before by this factor.


def diagnose(run: RunState, iterate: Iterate, sample: Sample | None = None) -> Next:
    """Measure the roughness at the iterate, or at a sample on the way to it."""
    problem, old = iterate.problem, iterate.problem.calibration
    if sample is None and (run.is_diagnosed(iterate) or not run.may_use("diagnose", DIAGNOSES)):
        return None
    found = roughness.diagnose(problem.model, sample or iterate.point.user, old)
    if sample is not None and found.cause not in (Cause.KINK, Cause.NOISE):
        return None
    last, run.diagnosis, new = run.diagnosis, found, found.calibration
    if found.cause is Cause.KINK:
        return _pass_kink(run, iterate)
    if found.cause is Cause.NOISE and problem.has_differences:
        run.work.curvature.restart()  # Curvature from noisy differences is wrong.
    if found.cause is Cause.NOISE or new.relative_noise > LONGER_STEPS * old.relative_noise:
        return resume(run, iterate, new)
    is_quieter = problem.has_noise_at(iterate.point) and (old.noise > NEW_NOISE * new.noise).any()
    # One line may miss the jumps, so less noise is believed only once the run has got somewhere.
    noise = problem.lagrangian_noise(iterate.point.user, problem.user_multipliers(iterate.y))
    change = problem.scaling.objective(abs(last.fun - found.fun)) if last else math.inf
    return resume(run, iterate, new) if is_quieter and change > ROUNDING_MARGIN * noise else None


def look_for_kink(run: RunState, iterate: Iterate) -> Next:
    if run.uses["bundle"] >= BUNDLES or not is_within_reach(iterate):
        return None
    middle = crossed_kink(run.monitor.previous, iterate)
    return None if middle is None else diagnose(run, iterate, middle)


def _pass_kink(run: RunState, iterate: Iterate) -> Next:
    """Bundle steps, to a point that is certified or that has left the kinks behind."""
    problem, options = iterate.problem, run.work.options
    if not is_within_reach(iterate) or not run.may_use("bundle", BUNDLES):
        return None
    if not problem.is_noisy:
        short = problem.calibration._replace(relative_noise=KINK_NOISE, order=1)
        problem = problem.recalibrated(short)
    bundle = Bundle(problem, iterate.point, options.ftol or options.gtol)
    for iterate in bundle.steps():
        run.monitor.record(iterate)
        run.monitor.require_budget()
    cause = roughness.diagnose(problem.model, iterate.point.user, problem.calibration).cause
    if cause is not Cause.KINK:
        return start_again(run, iterate)
    if not bundle.is_certified or not run.is_feasible(iterate):
        return restore_feasibility(run, iterate) or restart(run, iterate) or give_up(run, iterate)
    evidence = Evidence(problem.scaling.user_objective(bundle.reduction), "none")
    success = Outcome(Status.PRECISION_REACHED, iterate, Cause.KINK, evidence)
    return return_to_lowest(run, iterate, bundle.reduction) or success


def restore_feasibility(run: RunState, stalled: Iterate) -> Next:
    """Minimise the violation, from the best point if the violation has run away since."""
    is_feasible = run.is_feasible(stalled) or stalled.problem.is_within_noise(stalled.point)
    if is_feasible or not run.is_assisted:
        return None
    origin = run.monitor.best if _has_run_away(run, stalled) else stalled
    problem = stalled.problem.relaxed(run.work.options.gtol, origin.point).within(math.inf)
    point = start.recentred(problem, origin.point)
    run.funnel = min(run.funnel, stalled.problem.funnel, max(NARROWING * point.infeasibility, 1.0))
    run.restoration_target = RESTORATION_GAIN * min(run.restoration_target, point.infeasibility)
    steps = restore(problem, point, run.work)
    while True:
        try:
            iterate = next(steps)
        except StopIteration as end:
            return _after_restoration(run, run.monitor.latest, has_converged=end.value)
        run.monitor.record(iterate)
        run.monitor.require_budget()
        is_feasible = run.is_feasible(iterate, Level.TIGHT)
        if (is_feasible and problem.is_noisy) or problem.is_within_noise(iterate.point):
            # Noise would lead away from the constraints again.
            return restart(run, iterate) or give_up(run, iterate)
        if is_feasible or iterate.point.infeasibility <= run.restoration_target:
            return start_again(run, iterate)


def _after_restoration(run: RunState, iterate: Iterate, has_converged: bool) -> Next:
    """INFEASIBLE is a claim, so neither a Jacobian lost in rounding nor the scaling may be why."""
    if run.is_feasible(iterate):
        return start_again(run, iterate)
    is_lost = iterate.problem.has_differences and iterate.problem.has_lost_jacobian(iterate.point)
    if following := (is_lost and diagnose(run, iterate)) or rescale(run, iterate):
        return following
    if has_converged:
        return Outcome(Status.INFEASIBLE, iterate)
    return Outcome(Status.STALLED, iterate, Condition.FEASIBILITY)


def restore_if_far(run: RunState, iterate: Iterate) -> Next:
    is_due = iterate.primal_error > FAR_FROM_FEASIBLE and run.may_use(
        "restoration", EARLY_RESTORATIONS
    )
    return restore_feasibility(run, iterate) if is_due else None


def restore_if_run_away(run: RunState, iterate: Iterate) -> Next:
    """The scaling is then right, and the point is not."""
    return restore_feasibility(run, iterate) if _has_run_away(run, iterate) else None


def _has_run_away(run: RunState, iterate: Iterate) -> bool:
    best = run.monitor.best
    if best.problem.scaling is not iterate.problem.scaling or best.is_restoring:
        return False
    return iterate.point.infeasibility > RUNAWAY * max(best.point.infeasibility, 1.0)
