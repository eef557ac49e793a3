"""The remedies for a stall: finer differences, new scaling, restoration and a restart."""

import math

from .._differences.calibration import Calibration
from .._interior import start
from .._interior.iterate import Iterate, StepKind
from .._interior.tolerances import Level
from .._methods.projected import with_bound_multipliers
from .._problem import roughness
from .._problem.model import Sample
from .._problem.roughness import Cause, finer_differences
from .._recovery.bundle import Bundle, crossed_kink, is_within_reach
from .._recovery.restoration import restore
from .._scaling.initial import scale_at
from .._status import Status
from .._stopping.outcome import DEGENERATE, INFEASIBLE, UNDEFINED_DERIVATIVE, Evidence, Outcome
from .at_candidate import return_to_lowest
from .state import Next, RunState
from .steps import same_steps_from, steps_from

# The most in one method's run:
DIAGNOSES, REFINEMENTS, RESTARTS, RESCALINGS, BUNDLES = 20, 10, 10, 5, 3
SAME_STEPS = 2.0  # Difference steps within this factor show the same gradient.
FAR_TOO_LONG = 30.0  # Central steps that prove this much too long are taken again at once.
KINK_NOISE = 1e-19  # It gives forward steps so short that they seldom cross a kink.
DRIFT = 300.0  # Scaling factors that are this far from those that the point shows are replaced.
FAR_FROM_FEASIBLE = 1e-2  # A first or second stall here is not due to the functions' errors.
RUNAWAY = 100.0  # Times the least violation seen.
RESTORATION_GAIN = 0.1  # Each restoration must beat the one before by this factor.
NARROWING = 0.5  # Of the violation at which a restoration began: the funnel's width after it.
RESTART_GAIN = 1e-3  # A second restart at a feasible point needs this relative fall in f.
HAND_OVER_STEPS = 200  # With no better point, after which a method gives way to the next.


def refine_differences(run: RunState, iterate: Iterate) -> Next:
    problem = iterate.problem
    finer = finer_differences(problem.model, iterate.point.user, problem.calibration, SAME_STEPS)
    if (
        finer is None
        and problem.calibration.order < 4
        and problem.has_differences
        and not problem.model.has_given_steps
    ):
        finer = problem.calibration._replace(order=4)
    if finer is None or not run.may_use("refine", REFINEMENTS):
        return None
    return _resume(run, iterate, finer)


def refine_if_near(run: RunState, iterate: Iterate) -> Next:
    is_due = iterate.problem.is_forward and run.work.tolerances.is_near(iterate)
    return refine_differences(run, iterate) if is_due else None


def diagnose(run: RunState, iterate: Iterate, sample: Sample | None = None) -> Next:
    """Measure the roughness at the iterate, or at a sample on the way to it."""
    problem, old = iterate.problem, iterate.problem.calibration
    if sample is None and (run.is_diagnosed(iterate) or not run.may_use("diagnose", DIAGNOSES)):
        return None
    found = roughness.diagnose(problem.model, sample or iterate.point.user, old)
    if sample is not None and found.cause not in (Cause.KINK, Cause.NOISE):
        return None
    run.diagnosis, new = found, found.calibration
    if found.cause is Cause.KINK:
        return _pass_kink(run, iterate)
    if found.cause is Cause.NOISE and problem.has_differences:
        run.work.curvature.restart()  # Curvature from noisy differences is wrong.
    if found.cause is Cause.NOISE or new.relative_noise > 10 * old.relative_noise:
        return _resume(run, iterate, new)
    is_quieter = problem.has_noise_at(iterate.point) and (old.noise > 3 * new.noise).any()
    return _resume(run, iterate, new) if is_quieter else None


def look_for_kink(run: RunState, iterate: Iterate) -> Next:
    if run.uses["bundle"] >= BUNDLES or not is_within_reach(iterate):
        return None
    middle = crossed_kink(run.monitor.previous, iterate)
    return None if middle is None else diagnose(run, iterate, middle)


def _resume(run: RunState, iterate: Iterate, calibration: Calibration) -> Next:
    """With new differences at the same point, whose steps the curvature there may shorten."""
    problem, point = iterate.problem, iterate.point
    finer: Calibration | None = calibration
    for _ in range(3):
        if finer is not None:
            problem = problem.recalibrated(finer)
            point = problem.differenced_again(point) or point
            finer = (
                None
                if problem.is_forward
                else finer_differences(problem.model, point.user, finer, FAR_TOO_LONG)
            )
    if iterate.is_restoring:
        return steps_from(run, start.restart(problem, point, run.work))
    run.work.curvature.forget_last_point()
    again = Iterate(problem, point, iterate.y, iterate.z, iterate.mu)
    return same_steps_from(run, again, iterate.step_kind is StepKind.ACTIVE_SET)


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
    if (
        roughness.diagnose(problem.model, iterate.point.user, problem.calibration).cause
        is not Cause.KINK
    ):
        return _start_again(run, iterate)
    if not bundle.is_certified or not run.is_feasible(iterate):
        return restore_feasibility(run, iterate) or restart(run, iterate) or give_up(run, iterate)
    evidence = Evidence(problem.scaling.user_objective(bundle.reduction), "none")
    success = Outcome(Status.PRECISION_REACHED, iterate, Cause.KINK, evidence)
    return return_to_lowest(run, iterate, bundle.reduction) or success


def rescale(run: RunState, iterate: Iterate) -> Next:
    """Unless the scaling that the problem shows here is much the same."""
    if not run.may_use("rescale", RESCALINGS):
        return None
    old, work = iterate.problem, run.work
    problem, point, curvature = scale_at(old, iterate.point.user, keeps_scales=False)
    if problem.scaling.distance(old.scaling) < math.log(DRIFT):
        return None
    problem = start.with_funnel(problem.below(old.ceiling), point, work.options)
    if iterate.point.infeasibility:  # New scaling gives no more room.
        room = old.funnel / iterate.point.infeasibility
        problem = problem.within(min(problem.funnel, max(room * point.infeasibility, 1.0)))
    if iterate.step_kind is StepKind.PROJECTED:
        first = with_bound_multipliers(problem, point)
    else:
        first = start.restart(problem, start.recentred(problem, point), work)
    work.curvature.restart(curvature, problem.scaling)
    run.diagnosis = None
    return steps_from(run, first)


def rescale_if_inflated(run: RunState, iterate: Iterate) -> Next:
    """Scales that the variables have left far behind would distort a diagnosis."""
    is_inflated = iterate.problem.calibration.scales.inflation(iterate.point.user.x) > DRIFT
    return rescale(run, iterate) if is_inflated else None


def restore_feasibility(run: RunState, stalled: Iterate) -> Next:
    """From the best point, if the violation has run away since."""
    if (
        not run.is_assisted
        or run.is_feasible(stalled)
        or stalled.problem.is_within_noise(stalled.point)
    ):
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
            return _after_restoration(run, run.monitor.latest, has_converged=end.value is not False)
        run.monitor.record(iterate)
        run.monitor.require_budget()
        is_feasible = run.is_feasible(iterate, Level.TIGHT)
        if (is_feasible and problem.is_noisy) or problem.is_within_noise(iterate.point):
            # Noise would lead away from the constraints again.
            return restart(run, iterate) or give_up(run, iterate)
        if is_feasible or iterate.point.infeasibility <= run.restoration_target:
            return _start_again(run, iterate)


def _after_restoration(run: RunState, iterate: Iterate, has_converged: bool) -> Next:
    """INFEASIBLE is a claim, so neither a Jacobian lost in rounding nor the scaling may be why."""
    if run.is_feasible(iterate):
        return _start_again(run, iterate)
    is_lost = iterate.problem.has_differences and iterate.problem.has_lost_jacobian(iterate.point)
    ending = (
        Outcome(Status.INFEASIBLE, iterate)
        if has_converged
        else Outcome(Status.STALLED, iterate, INFEASIBLE)
    )
    return (diagnose(run, iterate) if is_lost else None) or rescale(run, iterate) or ending


def restore_if_far(run: RunState, iterate: Iterate) -> Next:
    is_due = iterate.primal_error > FAR_FROM_FEASIBLE and run.may_use("early restoration", 2)
    return restore_feasibility(run, iterate) if is_due else None


def restore_if_run_away(run: RunState, iterate: Iterate) -> Next:
    """The scaling is then right, and the point is not."""
    return restore_feasibility(run, iterate) if _has_run_away(run, iterate) else None


def _has_run_away(run: RunState, iterate: Iterate) -> bool:
    best = run.monitor.best
    if best.problem.scaling is not iterate.problem.scaling or best.is_restoring:
        return False
    return iterate.point.infeasibility > RUNAWAY * max(best.point.infeasibility, 1.0)


def restart(run: RunState, iterate: Iterate) -> Next:
    """If the objective has fallen since the last restart."""
    objective = iterate.point.user.fun
    if objective >= run.restarted_at - RESTART_GAIN * abs(objective) or not run.may_use(
        "restart", RESTARTS
    ):
        return None
    run.restarted_at = objective
    return _start_again(run, iterate)


def _start_again(run: RunState, iterate: Iterate) -> Next:
    """With fresh multipliers and curvature, and inequalities that surely have an interior."""
    problem, point = iterate.problem, iterate.point
    if not run.is_assisted:
        return give_up(run, iterate)
    if iterate.is_restoring:
        problem = problem.within(max(run.funnel, point.infeasibility / NARROWING))
    else:
        problem = problem.relaxed(run.work.options.gtol, point)
        point = start.recentred(problem, point)
    return steps_from(run, start.restart(problem, point, run.work))


def call_unbounded(run: RunState, iterate: Iterate) -> Next:
    is_lower = iterate.point.user.fun < run.monitor.history[0].fun
    return Outcome(Status.UNBOUNDED, iterate) if is_lower and run.is_feasible(iterate) else None


def call_degenerate(run: RunState, iterate: Iterate) -> Next:
    return Outcome(Status.STALLED, iterate, DEGENERATE) if run.gives_way else None


def give_way(run: RunState, iterate: Iterate) -> Next:
    is_due = run.gives_way and run.monitor.since_best >= HAND_OVER_STEPS
    return Outcome(Status.STALLED, iterate) if is_due else None


def give_up(run: RunState, iterate: Iterate) -> Outcome:
    if run.divergence.explains_stall(run.monitor.best):
        return Outcome(Status.UNBOUNDED, run.monitor.best)
    cause = Cause.NONE if run.diagnosis is None else run.diagnosis.cause
    if cause not in (Cause.KINK, Cause.BOUNDARY):
        cause = Cause.NOISE if iterate.problem.is_noisy else Cause.NONE
    is_undefined = iterate.problem.model.has_undefined_derivative
    return Outcome(Status.STALLED, iterate, cause or (UNDEFINED_DERIVATIVE if is_undefined else ""))
