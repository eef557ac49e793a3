"""Steps to the solution of the local quadratic model, for use close to a solution.

An interior step stops short of the first bound in its way, and needs several iterations to bring
μ down. Here each guess at the active bounds takes a factorisation and no evaluation, and the step
lands just inside them.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.factorization import Factorization
from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._numbers import Array, largest, largest_finite
from .._problem.point import Point
from .barrier import smallest_mu
from .iterate import Iterate
from .workspace import Workspace

STIFF, LOOSE = 1e10, 1e-10  # Σ for a bound that is guessed to be active, and for any other.
MARGIN = 10.0  # Times the least μ: the product d z at which a step aims.
WEAK_DISTANCE = 1e-8  # No active bound is left further away than this.
SIGN_TOLERANCE = 1e-9
UNMET = 0.1
PENALTY = 2.0  # Times the multipliers.
ARMIJO = 1e-4
TRIALS = 5


class Prediction(NamedTuple):
    iterate: Iterate
    """The point from which the step starts, with the model's multipliers."""
    dw: Array
    is_active: Array
    factorization: Factorization
    length: float
    """Of the step, relative to the variables' sizes."""


def predict(
    iterate: Iterate, hessian: Hessian, is_active: Array, guesses: int, work: Workspace
) -> Prediction | None:
    """A primal-dual active-set method. None if it does not settle, or the model is not convex."""
    problem, point, bounds = iterate.problem, iterate.point, iterate.problem.bounds
    mu, z, solver = smallest_mu(iterate, work.options), iterate.z, work.solver
    gradient, bottom = iterate.gradient, -point.residual
    for _ in range(guesses):
        stiffness, z = is_active * STIFF, is_active * z
        matrix = KKTMatrix(hessian, point.jacobian, bounds.total(stiffness) + LOOSE)
        if (factorization := solver.factor_if_convex(matrix)) is None:
            return None
        target = MARGIN * mu / np.maximum(z, max(MARGIN * mu / WEAK_DISTANCE, point.slope * (not z.any())))
        room = point.distance - target
        top = bounds.force(z - stiffness * room) - gradient
        dw, dy, factorization = solver.solve_or_refactor(factorization, top, bottom)
        room += bounds.change(dw)
        z = z - stiffness * room
        tolerance = SIGN_TOLERANCE * max(point.slope, 1e-3)
        is_wrong = np.where(is_active, z < -tolerance, room < -target)
        if not np.count_nonzero(is_wrong):
            break
        is_active, z = is_active ^ is_wrong, np.maximum(z, 0.0)
    else:
        return None
    if largest(is_active * room) > UNMET * largest(is_active * (point.distance + target)) + largest(bottom) * UNMET:
        return None  # The active bounds are too nearly dependent to be met.
    y = iterate.y + dy
    if bounds.count:  # What the bounds must bear at this very point is known exactly.
        force = bounds.change(point.gradient + point.row_force(y) if problem.m else point.gradient)
        z = np.maximum(is_active * force, 1e-3 * mu / np.maximum(point.distance, 1.0))
    estimate = Iterate(problem, point, y, z, mu)
    estimate.is_convex = not np.count_nonzero(is_active & (z < 1e-6 * point.slope))
    length = largest(dw[: problem.n] / np.maximum(np.abs(point.w[: problem.n]), 1.0))
    return Prediction(estimate, dw, is_active, factorization, length) if length < np.inf else None


def search(prediction: Prediction, work: Workspace) -> Point | None:
    """Along the step, until f + Σ ρ |violation| falls. The full step gets a second-order correction."""
    iterate, dw = prediction.iterate, prediction.dw
    problem, start = iterate.problem, iterate.point
    weights = PENALTY * np.abs(iterate.y) + 1e-3 * largest_finite(iterate.y) + 1e-6
    lower, upper = problem.slack_limits

    def violation(point: Point) -> float:
        if not problem.m:
            return 0.0
        excess = point.residual.copy()
        values = point.w[problem.n :] + excess[: problem.slacks]
        excess[: problem.slacks] = values - np.minimum(np.maximum(values, lower), upper)
        return float(weights.dot(np.abs(excess)))

    def reset_slacks(slacks: Array, values: Array) -> None:
        np.copyto(slacks, values, where=(lower < values) & (values < upper))

    noise, row_noise = problem.noise(start)
    penalty = violation(start)
    # Aiming inside the active bounds costs a little of the objective.
    slack = noise + row_noise * weights.sum() + 2 * MARGIN * iterate.mu * np.count_nonzero(prediction.is_active)
    before, slope = start.objective + penalty, min(start.gradient.dot(dw) - penalty, 0.0)
    alpha = 1.0
    for attempt in range(TRIALS):
        point = problem.evaluate(start.w + alpha * dw, reset_slacks)
        if point is None:
            alpha /= 10
            continue
        penalty = violation(point)
        rise = point.objective + penalty - before
        if not attempt and rise > slack + ARMIJO * slope and rise - penalty < 0:
            error = point.linearisation_error(start)
            correction = prediction.factorization.solve(np.zeros(len(dw)), -error).dw
            corrected = problem.evaluate(start.w + dw + correction, reset_slacks)
            if corrected is not None and corrected.objective + violation(corrected) - before < rise:
                point, rise = corrected, corrected.objective + violation(corrected) - before
        if rise <= slack + ARMIJO * alpha * slope and not point.is_far_worse_than(start):
            return point if problem.differentiate(point) else None
        # The least of the parabola through what is known.
        alpha *= min(max(-slope * alpha / (2 * (rise - slope * alpha) + 1e-300), 0.03), 0.5)
    return None
