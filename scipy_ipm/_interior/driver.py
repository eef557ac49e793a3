"""Running one method to a verdict, with the recoveries that all methods share."""

import math
from typing import NamedTuple

from .._options import Options
from .._status import Status
from .iterate import Iterate, Method
from .monitor import Monitor
from .restoration import restore
from .start import recentred, restart
from .warm_start import predict

RESTORATION_GAIN = 0.1  # Each restoration must beat the one before by this factor.
RESTART_GAIN = 1e-3  # A second restart at a feasible point needs this relative fall in f.
RUNAWAY = 1e7  # So far out, rounding can stall a run before it is seen to diverge.


class Outcome(NamedTuple):
    status: Status
    iterate: Iterate


def run(method: Method, iterate: Iterate, monitor: Monitor, options: Options) -> Outcome:
    """After a stall: accept the point, sharpen the derivatives, or restart, in that order.

    Each recovery demands more than the last, so that they cannot cycle.
    """
    problem, optimality = monitor.problem, monitor.optimality
    target = lowest = math.inf
    while True:
        status, iterate = _follow(method, iterate, monitor, options), monitor.latest
        if status is Status.UNBOUNDED and not optimality.is_feasible(monitor.best):
            status, iterate, target = Status.STALLED, monitor.best, 0.0  # It may be infeasible.
        if status is not Status.STALLED:
            return Outcome(status, iterate)
        for candidate in (iterate, monitor.closest):
            if optimality.is_acceptable(candidate):
                return Outcome(Status.PRECISION_REACHED, candidate)
        if (sharper := problem.sharpen(iterate.point)) is not None:
            iterate = Iterate(problem, sharper, iterate.y, iterate.z, iterate.mu)
            continue

        problem.relax()
        point = recentred(problem, iterate.point)
        if optimality.is_feasible(iterate):
            objective = iterate.point.objective
            if not objective < lowest - RESTART_GAIN * abs(objective):
                best = monitor.best
                if best.point.objective < -RUNAWAY and monitor.is_far_out(best, RUNAWAY):
                    return Outcome(Status.UNBOUNDED, best)
                return Outcome(Status.STALLED, iterate)
            lowest = objective
        else:
            target = RESTORATION_GAIN * min(target, point.infeasibility)
            for iterate in restore(problem, point):
                if (interruption := monitor.check(iterate)) is not None:
                    return Outcome(interruption, iterate)
                if iterate.point.infeasibility <= target or optimality.is_feasible(iterate, 0.0):
                    break
            else:
                if not optimality.is_feasible(iterate):
                    return Outcome(Status.INFEASIBLE, iterate)
            point = iterate.point
        iterate = restart(problem, point)


def _follow(method: Method, start: Iterate, monitor: Monitor, options: Options) -> Status:
    iterates = method(monitor.problem, start, options)
    status = monitor.begin(next(iterates))
    if status is None and start.is_warm and (predicted := predict(monitor.problem, start)):
        iterates = method(monitor.problem, predicted, options)  # Its start counts as a step.
    while status is None:
        iterate = next(iterates, None)
        status = Status.STALLED if iterate is None else monitor.check(iterate)
    return status
