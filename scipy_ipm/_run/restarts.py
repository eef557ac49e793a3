"""The remedies that start a method afresh from the same point, perhaps with new scaling."""

import math

from .._interior import start
from .._interior.iterate import Iterate, StepKind
from .._methods.projected import with_bound_multipliers
from .._scaling.initial import scale_at
from .failures import give_up
from .state import Next, RunState
from .steps import steps_from

RESTARTS, RESCALINGS = 10, 5  # The most in one method's run.
DRIFT = 300.0  # Scaling factors that are this far from those that the point shows are replaced.
NARROWING = 0.5  # Of the violation at which a restoration began: the funnel's width after it.
RESTART_GAIN = 1e-3  # A second restart at a feasible point needs this relative fall in f.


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


def restart(run: RunState, iterate: Iterate) -> Next:
    """If the objective has fallen since the last restart."""
    objective = iterate.point.user.fun
    has_fallen = objective < run.restarted_at - RESTART_GAIN * abs(objective)
    if not has_fallen or not run.may_use("restart", RESTARTS):
        return None
    run.restarted_at = objective
    return start_again(run, iterate)


def start_again(run: RunState, iterate: Iterate) -> Next:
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
