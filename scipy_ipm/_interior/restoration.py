"""Feasibility restoration: minimise the norm of the residual inside the bounds.

A Levenberg-Marquardt barrier method on the same KKT system as the methods use. With
y = residual / ρ and ρ the current norm, the rows of Newton's equations read A Δw - ρ Δy = 0.
"""

from collections.abc import Iterator

import numpy as np

from .._linalg.hessian import Hessian
from .._linalg.krylov import generic_direction
from .._problem.model import push_inside
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._tune import T
from .iterate import Iterate, near_centre, to_boundary
from .newton import Newton, barrier_gradient

BARRIER_SHARE = 0.1  # Of the norm, spread over all the bounds.
SMALLEST_DAMPING = 1e-12
TO_BOUNDARY = 0.99
ARMIJO = 1e-4
HALVINGS = 30
STATIONARY = 1e-8  # Predicted fall in the norm, relative to the norm.
NUDGE = 1e-2


def restore(problem: SlackProblem, point: Point) -> Iterator[Iterate]:
    """Yield ever more feasible iterates. Ends by itself only at a point of least violation."""
    for is_last_descent in (False, True):
        for iterate in _descend(problem, point):
            point = iterate.point
            yield iterate
        if not is_last_descent:
            # Symmetry can hold every step on a saddle of the norm, where the gradients vanish.
            point = recentred(problem, point, NUDGE) or point


def recentred(problem: SlackProblem, point: Point, nudge: float = 0.0) -> Point | None:
    """The point, freed from bounds that it has jammed against."""
    bounds, w = problem.bounds, point.w.copy()
    w[problem.n :] += point.residual[: problem.slacks]
    if nudge:
        w[: problem.n] += nudge * (1e-2 + np.abs(w[: problem.n])) * generic_direction(problem.n)
    push = min(T.get("rpush", 1e-3), max(1e-2 * point.infeasibility, T.get("rpush0", 1e-6)))
    moved = problem.evaluate(push_inside(w, bounds.lower, bounds.upper, push))
    return moved if moved is not None and problem.differentiate(moved) else None


def _descend(problem: SlackProblem, point: Point) -> Iterator[Iterate]:
    count = max(problem.bounds.count, 1)
    mu = T.get("rshare", BARRIER_SHARE) * point.infeasibility / count
    z, damping = mu / point.distance, T.get("rdamp", 1e-4)
    softness = np.ones(problem.m)
    softness[problem.kept] = 0.0
    iterate = _without_objective(problem, point, z, mu)
    while (norm := point.infeasibility) > 0:
        newton = Newton(problem, iterate, problem.row_hessian(point, iterate.y), norm * softness)
        if True:
            newton.sigma[: problem.n] += damping / np.maximum(1.0, np.abs(point.w[: problem.n])) ** 2
            newton.kkt.load(newton.hessian, point.jacobian, newton.sigma, norm * softness)
        least = 0.0 if True else damping
        if not newton.kkt.factor(least):
            if True:
                newton.kkt.load(Hessian(), point.jacobian, newton.sigma, norm * softness)
            if not newton.kkt.factor_convex(least):
                return
        no_residual = np.zeros(problem.m)
        while True:
            step = newton.step(mu, residual=no_residual)
            gradient = barrier_gradient(problem, point, mu) - point.gradient + iterate.gradient
            slope = float(gradient @ step.w)
            if not -slope < count * mu or count * mu <= STATIONARY * norm:
                break
            mu *= 0.1
        if not -slope > STATIONARY * norm and damping <= SMALLEST_DAMPING:
            return
        longest = alpha = to_boundary(point.distance, step.distance, TO_BOUNDARY)
        for _ in range(HALVINGS):
            trial = problem.evaluate(point.w + alpha * step.w, 0.1 if alpha == longest else 1.0)
            if trial is not None:
                change = trial.infeasibility - norm + mu * (trial.barrier - point.barrier)
                if change <= ARMIJO * alpha * slope / 2 and problem.differentiate(trial):
                    break
            alpha /= 2
        else:
            return
        if alpha == longest:
            damping = max(damping / 10, SMALLEST_DAMPING)
        elif -slope <= STATIONARY * norm:
            return
        else:
            damping = max(damping, newton.kkt.shift) * min(longest / alpha * 2, 1e3)
        point, z = trial, z + to_boundary(z, step.z, TO_BOUNDARY) * step.z
        mu = min(mu, T.get("rshare", BARRIER_SHARE) * point.infeasibility / count) or mu
        z = near_centre(z, point, mu)
        iterate = _without_objective(problem, point, z, mu, iterate.y + step.y)
        yield iterate


def _without_objective(problem, point, z, mu, estimate=None):
    y = point.residual / (point.infeasibility or 1.0)
    if estimate is not None:
        y[problem.kept] = estimate[problem.kept]
    iterate = Iterate(problem, point, y, z, mu)
    iterate.gradient = point.row_force(y)
    iterate.is_restoring = True
    return iterate
