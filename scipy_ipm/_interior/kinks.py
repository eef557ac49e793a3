"""Recognising a kink, as `abs`, `max` and `sort` make, and judging a point that lies on one."""

import numpy as np

from .._linalg.krylov import generic_direction, nonnegative_fit
from .._linalg.matrices import to_dense
from .._numbers import Array, largest, length
from .._problem.point import Point
from .iterate import Iterate

NEAR, FAR = 1e-4, 1e-3  # The steps of two second differences, relative to the variables' sizes.
KINKED = 30.0  # Their ratio is 10 across a kink, and 100 on a smooth function.
VISIBLE = 10.0  # Times the noise.
RADIUS = 1e-6  # Of the neighbourhood whose gradients count, unless the tolerance is more.
STATIONARY = 1e-4  # Relative to those gradients.
MOST_SAMPLES = 60
LARGEST_FIT = 10**6  # Entries of the Jacobian.
HEAVY = 1e3  # The weight of the equation that the objective's shares add up to 1.


def find_kink(iterate: Iterate) -> bool:
    """Whether the objective or a row has second differences that grow as the step, not as its square."""
    problem, point = iterate.problem, iterate.point
    step = np.zeros(len(point.w))
    step[: problem.n] = problem.sizes(point) * generic_direction(problem.n)
    has_room = np.minimum(point.w - problem.bounds.lower, problem.bounds.upper - point.w) > FAR * np.abs(step)
    step *= has_room
    if not step.any():
        return False

    def second_difference(size: float) -> Array | None:
        ahead, behind = (problem.evaluate(point.w + t * step) for t in (size, -size))
        if ahead is None or behind is None:
            return None
        return np.abs(_values(ahead) + _values(behind) - 2 * _values(point))

    if (near := second_difference(NEAR)) is None:
        return False
    noise, row_noise = problem.noise(point)
    slopes = np.abs(np.append(point.gradient.dot(step), point.row_change(step)))
    # A kink worth the name turns the slope by a fair share of itself.
    is_suspect = (near > VISIBLE * np.append(noise, np.full(problem.m, row_noise))) & (near > 1e-2 * NEAR * slopes)
    if not is_suspect.any() or (far := second_difference(FAR)) is None:
        return False
    return bool((is_suspect & (far < KINKED * near) & (far > 3 * near)).any())


def _values(point: Point) -> Array:
    return np.append(point.objective, point.residual)


def is_stationary_at_kink(iterate: Iterate, tolerance: float) -> bool:
    """Whether a convex combination of nearby gradients is balanced by the limits that are active.

    Each gradient is sampled in the direction in which the earlier ones still promise a descent.
    Across a kink that brings a new gradient, and otherwise the same one again.
    """
    problem, point, n = iterate.problem, iterate.point, iterate.problem.n
    if problem.m * n > LARGEST_FIT:
        return False
    sizes, radius = problem.sizes(point), max(RADIUS, min(tolerance, NEAR))
    is_near = point.distance <= 10 * radius * np.append(sizes, np.ones(problem.slacks))[problem.bounds.index]
    near, outward = problem.bounds.index[is_near], -problem.bounds.sign[is_near]
    on_x = near < n
    normals = np.zeros((np.count_nonzero(on_x), n))
    normals[np.arange(len(normals)), near[on_x]] = outward[on_x]
    equalities = np.arange(problem.slacks, problem.m)
    rows = np.concatenate((near[~on_x] - n, equalities, equalities))
    signs = np.concatenate((outward[~on_x], np.ones(len(equalities)), -np.ones(len(equalities))))

    gradients, limits = [], [normals]
    direction, last = generic_direction(n), np.inf
    for count in range(min(2 * n + 6, MOST_SAMPLES)):
        w = point.w.copy()
        w[:n] += radius * sizes * (direction / largest(direction) + 0.05 * np.roll(generic_direction(n), count))
        if (sample := problem.point_at(w)) is None:
            return False
        gradients.append(sample.gradient[:n] * sizes)
        limits.append(to_dense(sample.jacobian)[rows] * signs[:, None] * sizes)
        size = largest(np.ravel(gradients)) or 1.0
        columns = np.vstack([np.array(gradients) / size, *limits])
        shares = np.where(np.arange(len(columns)) < len(gradients), HEAVY, 0.0)
        weights = nonnegative_fit(np.vstack((columns.T, shares)), np.append(np.zeros(n), HEAVY))
        direction = -(weights @ columns)
        if length(direction) <= STATIONARY:
            return True
        if not length(direction) < 0.999 * last:
            return False
        last = length(direction)
    return False
