"""The iterate from which a method starts: well inside the bounds, at first or after a stall."""

import numpy as np

from .._differences.box import push_inside
from .._linalg.krylov import generic_direction
from .._linalg.matrices import row_sizes
from .._numbers import Array, largest
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._scaling.initial import PUSH, InitialScaling, scale_at
from .iterate import Iterate
from .multipliers import least_squares_multipliers
from .workspace import Workspace

ON_BOUND = 1e-6  # Of the variable's typical scale.
CENTRAL = 0.03  # Of the distance between its bounds.
SAME_SLOPE = 10.0  # If a push changes the slopes by less than this factor, the scaling stays.
FIRST_MULTIPLIER = 10.0  # Times μ.
LARGEST_FIRST_PRODUCT = 1e3  # Times μ, so that a bound of 1e9 does not swamp the others.
LARGEST_FIRST_MULTIPLIER = 1e3
COST_SHARE = 0.01  # Of a fit's cost: the most that the first products d z may add up to.
LARGEST_FIT = 1000  # Variables and constraints.
FUNNEL = 1e4  # Times the first violation: the most that the run may reach.
RESTART_BARRIER = 0.1
PUSH_RANGE = (1e-6, 1e-3)


def cold_start(origin: InitialScaling, work: Workspace, is_central: bool = False) -> Iterate:
    """Make the first iterate far from a solution. Only variables that lie on a bound move.

    If it `is_central`, so do all that are near one of two bounds, measured by their range.
    """
    problem, point, _ = origin
    moved = _off_bounds(problem, point, is_central)
    if moved.user is not point.user and not _has_same_slopes(point, moved):
        problem, moved, _ = scale_at(problem, moved.user, None)
    if problem.slacks:
        w = problem.unadjusted(moved.user)
        w[problem.n :] = push_inside(
            w[problem.n :], *problem.slack_bounds, PUSH, problem.all_scales(moved)[problem.n :]
        )
        moved = problem.point_at(w, moved.user) or moved
    work.curvature.restart(origin.curvature, origin.problem.scaling)
    mu = work.options.initial_barrier_parameter
    problem = with_funnel(problem, moved, work.options)
    z = mu * np.minimum(FIRST_MULTIPLIER, LARGEST_FIRST_PRODUCT / moved.distance)
    if (
        moved.user.fit and len(z) and not problem.m
    ):  # A barrier that outweighed the cost would lead uphill.
        share = min(COST_SHARE * moved.objective / moved.distance.dot(z), 1.0) or 1.0
        mu, z = share * mu, share * z
    return _with_constraint_multipliers(problem, moved, z, mu, work)


def with_funnel(problem: SlackProblem, point: Point, options: Options) -> SlackProblem:
    """The problem that is undefined where the violation has run away from this point's."""
    if not problem.m or options.as_published:
        return problem
    return problem.within(FUNNEL * max(point.infeasibility, 1.0))


def _off_bounds(problem: SlackProblem, point: Point, is_central: bool) -> Point:
    bounds, n = problem.bounds, problem.n
    if not bounds.count:
        return point
    x, scales = point.w[:n], np.maximum(problem.scales_at(point), 1.0)
    lower, upper = bounds.lower[:n], bounds.upper[:n]
    is_on_bound = np.minimum(x - lower, upper - x) < ON_BOUND * scales
    x = np.where(is_on_bound, push_inside(x, lower, upper, PUSH, scales), x)
    if is_central:
        x = push_inside(x, lower, upper, CENTRAL, np.nan_to_num(upper - lower, posinf=0.0))
    return problem.point_at(np.append(x, point.w[n:]), point.user) or point


def _has_same_slopes(before: Point, after: Point) -> bool:
    """On a bound, derivatives often vanish or blow up, and so give the wrong scaling."""
    if not before.slope / SAME_SLOPE <= after.slope <= SAME_SLOPE * before.slope:
        return False
    if after.jacobian is before.jacobian:
        return True
    ratios = (row_sizes(after.jacobian) + 1e-300) / (row_sizes(before.jacobian) + 1e-300)
    return bool(ratios.min(initial=1.0) >= 1 / SAME_SLOPE and largest(ratios) <= SAME_SLOPE)


def restart(problem: SlackProblem, point: Point, work: Workspace) -> Iterate:
    """Forget the multipliers and the curvature that led to a stall."""
    work.curvature.restart()
    z = np.minimum(RESTART_BARRIER / point.distance, LARGEST_FIRST_MULTIPLIER)
    return _with_constraint_multipliers(problem, point, z, RESTART_BARRIER, work)


def _with_constraint_multipliers(
    problem: SlackProblem, point: Point, z: Array, mu: float, work: Workspace
) -> Iterate:
    """Choose y, on which only the first Hessian depends.

    A fit repays its factorisation only if that is small, and misleads far from the constraints.
    """
    is_curved = problem.m and not problem.has_linear_constraints
    y = None
    if is_curved and point.infeasibility <= 1 and problem.n + problem.m <= LARGEST_FIT:
        y = least_squares_multipliers(problem, point, z, work.solver)
    if y is None or largest(y) > LARGEST_FIRST_MULTIPLIER:
        y = np.zeros(problem.m)
        y[: problem.slacks] = -problem.bounds.adjoint(z)[problem.n :]
    return Iterate(problem, point, y, z, mu)


def recentred(problem: SlackProblem, point: Point, radius: Array | None = None) -> Point:
    """Move off the bounds that jam the point, and put each slack at its constraint's value.

    With a `radius`, x also moves in a generic direction, which turns round at the bounds.
    """
    w, n = problem.unadjusted(point.user), problem.n
    if radius is not None:
        step, bounds = radius * generic_direction(n), problem.bounds
        is_inside = (bounds.lower[:n] < w[:n] + step) & (w[:n] + step < bounds.upper[:n])
        w[:n] += np.where(is_inside, step, -step)
    push = float(np.clip(1e-2 * point.infeasibility, *PUSH_RANGE))
    w = push_inside(w, problem.bounds.lower, problem.bounds.upper, push, problem.all_scales(point))
    return problem.point_at(w, point.user) or point
