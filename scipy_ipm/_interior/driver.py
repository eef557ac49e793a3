"""Running one method to a verdict, with the recoveries that all methods share."""

import math

import numpy as np

from .._options import Options
from .._status import Status
from .._tune import T
from .iterate import Iterate, Method
from .monitor import Monitor
from .restoration import recentred, restore
from .start import cold_start, with_fitted_multipliers

RESTORATION_GAIN = 0.1  # Each restoration must beat the one before by this factor.
RESTART_GAIN = 1e-3


def run(method: Method, iterate: Iterate, monitor: Monitor, options: Options) -> tuple[Status, Iterate]:
    """The verdict, and the iterate that it is about."""
    problem, optimality = monitor.problem, monitor.optimality
    target = lowest = math.inf
    while True:
        status = _follow(method, iterate, monitor, options)
        iterate = monitor.latest
        if status is Status.UNBOUNDED and not optimality.is_feasible(iterate, excusable=math.inf):
            status, iterate = Status.STALLED, monitor.best
        if status is not Status.STALLED:
            return status, iterate
        for candidate in (iterate, monitor.closest):
            if candidate is not None and optimality.is_acceptable(candidate):
                return Status.PRECISION_REACHED, candidate
        if (sharper := problem.sharpen(iterate.point)) is not None:
            iterate = Iterate(problem, sharper, iterate.y, iterate.z, iterate.mu)
            continue
        if T.get("relax", 1):
            problem.relax()
        point, mu = recentred(problem, iterate.point) or iterate.point, iterate.mu
        if optimality.is_feasible(iterate):
            if not iterate.point.objective < lowest - RESTART_GAIN * abs(iterate.point.objective):
                return Status.STALLED, iterate
            lowest = iterate.point.objective
        else:
            target = T.get("rgain", RESTORATION_GAIN) * min(target, point.infeasibility)
            for iterate in restore(problem, point):
                if (status := monitor.check(iterate)) is not None:
                    return status, iterate
                if iterate.point.infeasibility <= target or optimality.is_feasible(iterate, 0.0):
                    break
            else:
                if not optimality.is_feasible(iterate):
                    return Status.INFEASIBLE, iterate
            point = iterate.point
        mu = max(min(mu, 1.0), T.get("rmu", 0.1))
        problem.curvature.restart()
        if T.get("rcold", 0):
            iterate = cold_start(problem, point, mu)
        else:
            iterate = with_fitted_multipliers(problem, point, np.minimum(mu / point.distance, 1e3), mu)


def _follow(method: Method, start: Iterate, monitor: Monitor, options: Options) -> Status:
    iterates = method(monitor.problem, start, options)
    status = monitor.begin(next(iterates))
    while status is None:
        iterate = next(iterates, None)
        status = Status.STALLED if iterate is None else monitor.check(iterate)
    return status
