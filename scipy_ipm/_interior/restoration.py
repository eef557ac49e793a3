"""Feasibility restoration: minimise the norm of the residual inside the bounds.

A Levenberg-Marquardt barrier method on the KKT system that the methods use. With ρ the current
norm and y = residual / ρ, the rows of Newton's equations read A Δw - ρ Δy = 0.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator

import numpy as np

from .._linalg.hessian import Hessian
from .._numbers import Array
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate, Step, near_centre, to_boundary
from .newton import Newton, barrier_gradient
from .start import recentred

BARRIER_SHARE = 0.1  # Of the norm, spread over all the bounds.
FIRST_DAMPING = 1e-4
SMALLEST_DAMPING = 1e-12
TO_BOUNDARY = 0.99
ARMIJO = 1e-4
HALVINGS = 30
STATIONARY = 1e-8  # Predicted fall in the norm, relative to the norm.
CRAWL_STEPS = 20
CRAWL_GAIN = 1e-4
NUDGE = 1e-2


def restore(problem: SlackProblem, point: Point) -> Iterator[Iterate]:
    """Yield ever more feasible iterates. Ends by itself only at a point of least violation."""
    first = yield from _descend(problem, point)
    # Symmetry can hold every step on a saddle of the norm, where the gradients vanish.
    second = yield from _descend(problem, recentred(problem, first.point, NUDGE))
    if first.point.infeasibility < (1 - CRAWL_GAIN) * second.point.infeasibility:
        yield first


def _descend(problem: SlackProblem, point: Point) -> Generator[Iterate, None, Iterate]:
    count, damping = max(problem.bounds.count, 1), FIRST_DAMPING
    mu = BARRIER_SHARE * max(point.infeasibility, 1e-30) / count
    iterate = _iterate(problem, point, mu / point.distance, mu, np.zeros(problem.m))
    norms: deque[float] = deque(maxlen=CRAWL_STEPS)
    while True:
        yield iterate
        norms.append(norm := iterate.point.infeasibility)
        is_crawling = len(norms) == CRAWL_STEPS and min(norms) > (1 - CRAWL_GAIN) * max(norms)
        newton = None if is_crawling or not norm else _factor(problem, iterate, damping)
        if newton is None:
            return iterate
        step, slope = _step(newton, mu)
        while -slope < count * mu > STATIONARY * norm:  # Only the barrier is holding it back.
            mu /= 10
            step, slope = _step(newton, mu)
        is_flat = not -slope > STATIONARY * norm
        if is_flat and damping <= SMALLEST_DAMPING:
            return iterate
        reached, cut = _search(problem, iterate.point, step, slope, mu)
        if reached is None or (is_flat and cut > 1):
            return iterate
        damping = max(damping / 10, SMALLEST_DAMPING) if cut == 1 else damping * min(2 * cut, 1e3)
        mu = min(mu, BARRIER_SHARE * reached.infeasibility / count) or mu
        z = iterate.z + to_boundary(iterate.z, step.z, TO_BOUNDARY) * step.z
        iterate = _iterate(problem, reached, near_centre(z, reached, mu), mu, iterate.y + step.y)


def _iterate(problem: SlackProblem, point: Point, z: Array, mu: float, newton_y: Array) -> Iterate:
    y = point.residual / (point.infeasibility or 1.0)
    y[problem.kept] = newton_y[problem.kept]
    iterate = Iterate(problem, point, y, z, mu)
    iterate.gradient, iterate.is_restoring = point.row_force(y), True  # Without the objective.
    return iterate


def _factor(problem: SlackProblem, iterate: Iterate, damping: float) -> Newton | None:
    """With the rows' curvature where the result is convex, otherwise by Gauss-Newton."""
    point, n = iterate.point, problem.n
    dual = np.full(problem.m, point.infeasibility)
    dual[problem.kept] = 0.0
    proximal = np.zeros(len(point.w))
    proximal[:n] = damping / np.maximum(1.0, point.w[:n] ** 2)
    hessian = problem.row_hessian(point, iterate.y)
    newton = Newton(problem, iterate, hessian, dual, proximal)
    if hessian.matrix is not None:
        if newton.kkt.factor():
            return newton
        newton = Newton(problem, iterate, Hessian(), dual, proximal)
    return newton if newton.kkt.factor_convex() else None


def _step(newton: Newton, mu: float) -> tuple[Step, float]:
    problem, iterate = newton.problem, newton.iterate
    step = newton.step(mu, residual=np.zeros(problem.m))
    barrier = barrier_gradient(problem, iterate.point, mu) - iterate.point.gradient
    return step, float((iterate.gradient + barrier).dot(step.w))


def _search(
    problem: SlackProblem, point: Point, step: Step, slope: float, mu: float
) -> tuple[Point | None, float]:
    """The point reached, and by what factor the longest step had to be cut."""
    longest = to_boundary(point.distance, step.distance, TO_BOUNDARY)
    for halvings in range(HALVINGS):
        alpha = longest / 2**halvings
        trial = problem.reach(point.w + alpha * step.w, boldly=not halvings)
        if trial is not None:
            change = (
                trial.infeasibility - point.infeasibility + mu * (trial.barrier - point.barrier)
            )
            if change <= ARMIJO * alpha * slope and problem.differentiate(trial):
                return trial, 2**halvings
    return None, math.inf
