"""The first iterate: from nothing, from an earlier result, or afresh after a stall."""

from typing import NamedTuple

import numpy as np

from .._linalg.krylov import generic_direction
from .._numbers import Array, largest
from .._problem.model import push_inside
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._tune import T
from .iterate import Iterate
from .multipliers import fitted

FIRST_MULTIPLIER = 10.0  # Times μ.
LARGEST_FIRST_PRODUCT = 1e3  # Times μ, so that a bound of 1e9 does not swamp the others.
LARGEST_BELIEVABLE = 1e3
SMALLEST_WARM_BARRIER = 1e-12
WARM_BARRIER_SHARE = 1e-2  # Of the residual that the change of problem has caused.
RESTART_BARRIER = 0.1
PUSH_RANGE = (1e-6, 1e-3)


class WarmStart(NamedTuple):
    """In the user's units."""

    row_multipliers: Array
    bound_multipliers: Array
    """Positive at an upper bound, negative at a lower."""
    mu: float


def cold_start(problem: SlackProblem, mu: float) -> Iterate:
    point = problem.start
    z = mu * np.minimum(FIRST_MULTIPLIER, LARGEST_FIRST_PRODUCT / point.distance)
    return _with_row_multipliers(problem, point, z, mu)


def restart(problem: SlackProblem, point: Point) -> Iterate:
    """Forget the multipliers and the curvature that led to a stall."""
    problem.curvature.restart()
    z = np.minimum(RESTART_BARRIER / point.distance, LARGEST_BELIEVABLE)
    return _with_row_multipliers(problem, point, z, RESTART_BARRIER)


def _with_row_multipliers(problem: SlackProblem, point: Point, z: Array, mu: float) -> Iterate:
    """Only the Hessian depends on the first y, so linear rows need no fit."""
    is_curved = problem.m and not all(c.is_linear for c in problem.model.constraints)
    y = fitted(problem, point, z) if is_curved else None
    if y is None or largest(y) > LARGEST_BELIEVABLE:
        y = np.zeros(problem.m)
        y[: problem.slacks] = -problem.bounds.force(z)[problem.n :]
    return Iterate(problem, point, y, z, mu)


def warm_start(problem: SlackProblem, earlier: WarmStart) -> Iterate:
    """Resume, with μ raised only as far as the problem has changed since.

    Each product d z is lifted to that μ through the smaller of its two factors, so that bounds
    can still become active or inactive. If nothing has changed, nothing moves.
    """
    point, bounds, scale = problem.start, problem.bounds, problem.objective_scale
    y = earlier.row_multipliers[problem.rows] * scale / problem.row_scale
    signed = np.concatenate((earlier.bound_multipliers[problem.free] * scale, y[: problem.slacks]))
    z = np.maximum(-bounds.sign * signed[bounds.index], 0.0)
    resumed = Iterate(problem, point, y, z, 0.0)
    change = min(max(resumed.dual_error, resumed.primal_error), 1.0)
    mu = max(
        earlier.mu * scale,
        T.get("ws", WARM_BARRIER_SHARE) * change ** T.get("wp", 1),
        SMALLEST_WARM_BARRIER,
    )
    width = (bounds.upper - bounds.lower)[bounds.index]
    lift = np.minimum(mu / np.maximum(z, np.sqrt(mu)), width / 10) - point.distance
    if np.any(lift > point.distance):
        point = problem.move(point.w + bounds.force(np.maximum(lift, 0.0))) or point
    return Iterate(problem, point, y, np.maximum(z, mu / point.distance), mu)


def recentred(problem: SlackProblem, point: Point, nudge: float = 0.0) -> Point:
    """Off the bounds that the point has jammed against, with each slack at its row's value."""
    w, n = point.w.copy(), problem.n
    w[n:] += point.residual[: problem.slacks]
    if nudge:
        w[:n] += nudge * (nudge + np.abs(w[:n])) * generic_direction(n)
    push = float(np.clip(1e-2 * point.infeasibility, *PUSH_RANGE))
    return problem.move(push_inside(w, problem.bounds.lower, problem.bounds.upper, push)) or point
