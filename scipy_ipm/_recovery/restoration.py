"""Feasibility restoration: minimise the norm of the residual inside the bounds.

A Levenberg-Marquardt barrier method on the KKT system that the methods use. With ρ the current
norm and y = residual / ρ, the rows of Newton's equations read A Δw - ρ Δy = 0.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator

import numpy as np

from .._interior.backtracking import Trial, backtrack
from .._interior.iterate import Iterate, Step, StepKind, near_centre, to_boundary
from .._interior.newton import Newton, barrier_gradient, newton_matrix
from .._interior.regularisation import NEARLY_FEASIBLE
from .._interior.start import recentred
from .._interior.trial_points import trial_point
from .._interior.workspace import Workspace
from .._linalg.hessian import Hessian
from .._linalg.linear_solver import FactorizationError
from .._numbers import ARMIJO, Array
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

BARRIER_SHARE = 0.1  # Of the norm, spread over all the bounds.
NOISY_BARRIER_SHARE = 1e-7  # A violation that may be only noise is no reason to move to the centre.
FIRST_DAMPING = 1e-4
SMALLEST_DAMPING = 1e-12
TO_BOUNDARY = 0.99
STATIONARY = 1e-8  # Predicted fall in the norm, relative to the norm.
STAGNATION_STEPS = 20
STAGNATION_GAIN = 1e-4
PERTURBATION = 1e-2


def restore(problem: SlackProblem, point: Point, work: Workspace) -> Iterator[Iterate]:
    """Yield ever more feasible iterates. Ends by itself only at a point of least violation."""
    first = yield from _descend(problem, point, work)
    # Symmetry can hold every step on a saddle of the norm, where the gradients vanish.
    second = yield from _descend(problem, recentred(problem, first.point, PERTURBATION), work)
    if first.point.infeasibility < (1 - STAGNATION_GAIN) * second.point.infeasibility:
        yield first


def onto_constraints(iterate: Iterate, work: Workspace) -> Iterate:
    """Errors in the gradient keep a run moving along curved rows, and so just off them."""
    problem, point = iterate.problem, iterate.point
    if iterate.primal_error > NEARLY_FEASIBLE:
        return iterate
    matrix = newton_matrix(iterate, Hessian(), 0.0, np.ones(len(point.w)))
    if (factorization := work.solver.factor_if_convex(matrix)) is None:
        return iterate
    step = factorization.solve(np.zeros(len(point.w)), -point.residual).dw
    moved = problem.point_at(point.w + step)
    return iterate if moved is None else Iterate(problem, moved, iterate.y, iterate.z, iterate.mu)


def _descend(
    problem: SlackProblem, point: Point, work: Workspace
) -> Generator[Iterate, None, Iterate]:
    count, damping = max(problem.bounds.count, 1), FIRST_DAMPING
    may_be_noise = problem.is_noisy and point.infeasibility <= problem.noise(point)[1]
    share = NOISY_BARRIER_SHARE if may_be_noise else BARRIER_SHARE
    mu = share * max(point.infeasibility, 1e-30) / count
    iterate = _iterate(problem, point, mu / point.distance, mu, np.zeros(problem.m))
    norms: deque[float] = deque(maxlen=STAGNATION_STEPS)
    while True:
        yield iterate
        norms.append(norm := iterate.point.infeasibility)
        is_stagnant = len(norms) == STAGNATION_STEPS and min(norms) > (1 - STAGNATION_GAIN) * max(
            norms
        )
        newton = None if is_stagnant or not norm else _factor(iterate, work, damping)
        if newton is None:
            return iterate
        try:
            step, slope = _step(newton, mu)
            while -slope < count * mu > STATIONARY * norm:  # Only the barrier is holding it back.
                mu /= 10
                step, slope = _step(newton, mu)
            is_flat = not -slope > STATIONARY * norm
            if is_flat and damping <= SMALLEST_DAMPING:
                return iterate
            reached, cut = _search(newton, step, slope, mu)
        except FactorizationError:
            return iterate
        if reached is None or (is_flat and cut > 1):
            return iterate
        damping = max(damping / 10, SMALLEST_DAMPING) if cut == 1 else damping * min(2 * cut, 1e3)
        mu = min(mu, BARRIER_SHARE * reached.infeasibility / count) or mu
        z = iterate.z + to_boundary(iterate.z, step.z, TO_BOUNDARY) * step.z
        iterate = _iterate(problem, reached, near_centre(z, reached, mu), mu, iterate.y + step.y)


def _iterate(problem: SlackProblem, point: Point, z: Array, mu: float, newton_y: Array) -> Iterate:
    y = point.residual / (point.infeasibility or 1.0)
    y[problem.keep_feasible] = newton_y[problem.keep_feasible]
    iterate = Iterate(problem, point, y, z, mu)
    iterate.gradient, iterate.step_kind = (
        point.adjoint(y),
        StepKind.RESTORATION,
    )  # Without the objective.
    return iterate


def _factor(iterate: Iterate, work: Workspace, damping: float) -> Newton | None:
    """With the rows' curvature where the result is convex, otherwise by Gauss-Newton."""
    problem, point, n = iterate.problem, iterate.point, iterate.problem.n
    dual = np.full(problem.m, point.infeasibility)
    dual[problem.keep_feasible] = 0.0
    proximal = np.zeros(len(point.w))
    proximal[:n] = damping / np.maximum(1.0, problem.scales_at(point)) ** 2
    hessian, solver = work.curvature.of_constraints(problem, point, iterate.y), work.solver
    factorization = None
    if hessian.matrix is not None:
        factorization = solver.factor_if_convex(newton_matrix(iterate, hessian, dual, proximal))
    if factorization is None:
        factorization = solver.factor_shifted(newton_matrix(iterate, Hessian(), dual, proximal))
    return None if factorization is None else Newton(iterate, solver, factorization)


def _step(newton: Newton, mu: float) -> tuple[Step, float]:
    problem, iterate = newton.problem, newton.iterate
    step = newton.step(mu, residual=np.zeros(problem.m))
    barrier = barrier_gradient(problem, iterate.point, mu) - iterate.point.gradient
    return step, float((iterate.gradient + barrier).dot(step.w))


def _search(newton: Newton, step: Step, slope: float, mu: float) -> tuple[Point | None, float]:
    """The point reached, and by what factor the longest step had to be cut."""
    problem, point = newton.problem, newton.iterate.point
    longest = to_boundary(point.distance, step.distance, TO_BOUNDARY)

    def point_at(length: float) -> Point | None:
        return trial_point(problem, point.w + length * step.w, newton.correct_residual)

    def accepts(trial: Trial[Step], length: float) -> bool:
        change = trial.point.infeasibility - point.infeasibility
        return change + mu * (trial.point.barrier - point.barrier) <= ARMIJO * length * slope

    trial = backtrack(problem, step, point_at, accepts, longest=longest)
    return (trial.point, longest / trial.length) if trial else (None, math.inf)
