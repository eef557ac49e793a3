"""Resuming from an earlier result, and predicting how its active set has changed."""

from typing import NamedTuple

import numpy as np

from .._linalg.kkt import KKTMatrix
from .._numbers import Array
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate
from .workspace import Workspace

SMALLEST_BARRIER = 1e-12
BARRIER_SHARE = 1e-2  # Of the squared residual that the change of problem has caused.
STIFF, LOOSE = 1e10, 1e-10  # Σ for a bound that is guessed to be active, and for any other.
GUESSES = 10


class WarmStart(NamedTuple):
    """In the user's units."""

    row_multipliers: Array
    bound_multipliers: Array
    """Positive at an upper bound, negative at a lower."""
    mu: float
    quasi_newton: Array | None


def warm_start(problem: SlackProblem, earlier: WarmStart, work: Workspace) -> Iterate:
    bounds, layout, units = problem.bounds, problem.layout, problem.units
    y = units.multipliers(earlier.row_multipliers[layout.rows])
    on_x = units.objective(layout.free_part(earlier.bound_multipliers))
    signed = np.concatenate((on_x, y[: problem.slacks]))
    z = np.maximum(-bounds.sign * signed[bounds.index], 0.0)
    if earlier.quasi_newton is not None:
        work.curvature.resume(earlier.quasi_newton)
    start = _lifted(problem, Iterate(problem, problem.start, y, z, units.objective(earlier.mu)))
    start.is_warm = True
    return start


def predict(start: Iterate, work: Workspace) -> Iterate | None:
    """One step to the solution of the local quadratic model, if that lowers the residuals.

    An interior step stops at the first bound in its way. Here each guess at the active bounds
    takes a factorisation and no evaluation, and the bounds that its step crosses are the next.
    """
    problem, point, bounds = start.problem, start.point, start.problem.bounds
    hessian, is_active = work.hessian(start), start.z > point.distance
    for _ in range(GUESSES):
        stiffness = np.where(is_active, STIFF, 0.0)
        matrix = KKTMatrix(hessian, point.jacobian, bounds.total(stiffness) + LOOSE)
        if (factorization := work.solver.factor_if_convex(matrix)) is None:
            return None
        force = bounds.force(is_active * start.z - stiffness * point.distance)
        dw, dy, _ = work.solver.solve_or_refactor(
            factorization, force - start.gradient, -point.residual
        )
        distance = point.distance + bounds.change(dw)
        z = is_active * start.z - stiffness * distance
        guess, is_active = is_active, np.where(is_active, z > 0, distance < 0)
        if np.array_equal(guess, is_active):
            reached = _inside(problem, point.w + dw, distance, z, SMALLEST_BARRIER)
            if reached is None:
                return None
            following = Iterate(problem, reached, start.y + dy, z, 0.0)
            return _lifted(problem, following) if following.error() < start.error() else None
    return None


def _lifted(problem: SlackProblem, iterate: Iterate) -> Iterate:
    """With μ raised only as far as the residuals ask. If they are zero, nothing moves."""
    point, z = iterate.point, iterate.z
    mu = max(iterate.mu, BARRIER_SHARE * min(iterate.error(), 1.0) ** 2, SMALLEST_BARRIER)
    if np.any(2 * point.distance < _least_distance(problem, z, mu)):
        point = _inside(problem, point.w, point.distance, z, mu) or point
    return Iterate(problem, point, iterate.y, np.maximum(z, mu / point.distance / 2), mu)


def _least_distance(problem: SlackProblem, z: Array, mu: float) -> Array:
    """Each d z is lifted to μ through its smaller factor, so that a bound can change sides."""
    width = (problem.bounds.upper - problem.bounds.lower)[problem.bounds.index]
    return np.minimum(mu / np.maximum(z, np.sqrt(mu)), width / 10)


def _inside(problem: SlackProblem, w: Array, distance: Array, z: Array, mu: float) -> Point | None:
    lift = np.maximum(_least_distance(problem, z, mu) - distance, 0.0)
    return problem.point_at(w + problem.bounds.force(lift))
