"""The remedies that start a method afresh from the same point, perhaps with new scaling."""

import math

import numpy as np

from .._interior import start
from .._interior.active_set import is_active
from .._interior.iterate import Iterate, StepKind
from .._interior.sqp import GOOD_START, LEAST_SLOPE, sqp_step_from_start
from .._interior.warm_start import lifted
from .._methods.projected import with_bound_multipliers
from .._numbers import ROUNDING_MARGIN, Array
from .._problem.function import NotFiniteError
from .._recovery.outward import SIGNIFICANT
from .._scaling.initial import scale_at, scale_at_start
from .._scaling.tiny import TINY, bending
from .failures import give_up
from .state import Next, RunState
from .steps import steps_from

RESTARTS, RESCALINGS = 10, 5  # The most in one method's run.
DRIFT = 300.0  # Scaling factors that are this far from those that the point shows are replaced.
NARROWING = 0.5  # Of the violation at which a restoration began: the funnel's width after it.
RESTART_GAIN = 1e-3  # A second restart at a feasible point needs this relative fall in f.


def rescale(run: RunState, iterate: Iterate, is_own_scale: Array | bool = False) -> Next:
    """Start afresh with the scaling that the problem shows here, unless it is much the same."""
    if not run.may_use("rescale", RESCALINGS):
        return None
    old, work = iterate.problem, run.work
    x = iterate.point.user.x
    scales = np.where(is_own_scale, np.abs(x), old.calibration.scales.modest(x))
    problem, point, curvature = scale_at(old, iterate.point.user, scales)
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


def rescale_if_shrunk(run: RunState, iterate: Iterate) -> Next:
    """Rescale variables that end far below their scales, if the objective bends on their own.

    The verdict would then rest on the start's scales, and solving again would gain more.
    """
    problem, sample = iterate.problem, iterate.point.user
    is_tiny = np.abs(sample.x) < TINY * problem.calibration.scales.least
    if not problem.has_differences:  # An exact gradient has shown which bounds are active.
        is_held = is_active(
            iterate.z, iterate.point.distance, max(iterate.point.slope, LEAST_SLOPE)
        )
        is_tiny[problem.layout.free] &= problem.bounds.total(is_held * 1.0)[: problem.n] == 0
    if not (is_tiny := is_tiny & (problem.model.box.lower < problem.model.box.upper)).any():
        return None
    least = np.full(1 + len(sample.constr), np.inf)
    least[0] = SIGNIFICANT * abs(sample.fun) + ROUNDING_MARGIN * problem.errors(sample)[0]
    bends = bending(problem.model, sample, is_tiny, least)
    return rescale(run, iterate, bends) if bends.any() and run.is_assisted else None


def look_further(run: RunState, iterate: Iterate) -> Next:
    """A fit goes on from where its idle parameters have an effect. It returns if that is worse."""
    old, fit, work = iterate.problem, iterate.point.user.fit, run.work
    if not fit or old.m or not run.is_assisted or run.uses["further"]:
        return None
    run.uses["further"] += 1
    if iterate.point.objective < work.tolerances.size(iterate) / 2:  # The fit is exact.
        return None
    if (x := fit.better_start(old.model.box)) is None:
        return None
    try:
        origin = scale_at_start(old.model, x)
    except NotFiniteError:
        return None
    return steps_from(run, start.cold_start(origin, work))


def refit_multipliers(run: RunState, iterate: Iterate) -> Next:
    """The best point may be the answer, with only the run's multipliers astray.

    They diverge where the constraints leave no interior, so the model's are taken with one.
    """
    best = run.monitor.best
    if not (run.is_assisted and run.is_feasible(best) and run.may_use("refit", 1)):
        return None
    problem = iterate.problem.relaxed(run.work.options.gtol, iterate.point)
    if (point := problem.point_at(problem.unadjusted(best.point.user), best.point.user)) is None:
        return None
    fresh = Iterate(problem, point, 0 * iterate.y, 0 * iterate.z, 0.0)
    step = (
        lifted(fresh, 0.0) if point.user.fit else sqp_step_from_start(fresh, run.work, GOOD_START)
    )
    return None if step is None else steps_from(run, step)


def restart(run: RunState, iterate: Iterate) -> Next:
    """Start again, if the objective has fallen since the last restart."""
    objective = iterate.point.user.fun
    has_fallen = objective < run.restarted_at - RESTART_GAIN * abs(objective)
    most = 1 if iterate.problem.is_noisy else RESTARTS  # Noise can feign one fall after another.
    if not has_fallen or not run.may_use("restart", most):
        return None
    run.restarted_at = objective
    return start_again(run, iterate)


def start_again(run: RunState, iterate: Iterate) -> Next:
    """Start with fresh multipliers and curvature, and inequalities that surely have an interior."""
    problem, point = iterate.problem, iterate.point
    if not run.is_assisted:
        return give_up(run, iterate)
    if iterate.is_restoring:
        problem = problem.within(max(run.funnel, point.infeasibility / NARROWING))
    else:
        problem = problem.relaxed(run.work.options.gtol, point)
        point = start.recentred(problem, point)
    return steps_from(run, start.restart(problem, point, run.work))
