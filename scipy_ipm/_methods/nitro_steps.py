"""NITRO's composite step: a dogleg towards feasibility, then projected conjugate gradients.

The paper works in scaled variables. These kernels work in w itself, and measure lengths with a
diagonal metric M, which comes to the same: M = I + D^-2 gives the norm of (3.16).
"""

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from .._interior.iterate import to_boundary
from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.krylov import MAX_ITERATIONS
from .._linalg.linear_solver import FactorizationError, LinearSolver
from .._numbers import Array, largest, length
from .._problem.point import Point
from .._problem.slack_form import SlackProblem


class CGStop(IntEnum):
    """Why conjugate gradients stopped, numbered as in trust-constr."""

    ITERATION_LIMIT = 1
    RADIUS = 2
    NEGATIVE_CURVATURE = 3
    CONVERGED = 4


class Region:
    """The geometry at one point: the metric, the bounds, and the factored system (3.56).

    The metric is factored times a number of the order of μ, as Newton's Σ is. Otherwise, at a
    vertex, A M⁻¹ A' would shrink with μ², and be lost beside the shift for dependent constraints.
    """

    def __init__(
        self, problem: SlackProblem, point: Point, metric: Array, solver: LinearSolver
    ) -> None:
        self.problem, self.point, self.metric, self.solver = problem, point, metric, solver
        self._unit = unit = max(largest(metric), 1.0) ** -0.5
        if problem.m:
            matrix = KKTMatrix(Hessian(), point.jacobian, unit * metric)
            if (factorization := solver.factor_shifted(matrix)) is None:
                raise FactorizationError
            self._factorization = factorization

    def _solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        dw, dy, self._factorization = self.solver.solve_or_refactor(
            self._factorization, self._unit * top, bottom
        )
        return dw, dy / self._unit

    def norm(self, step: Array) -> float:
        return math.sqrt(step.dot(self.metric * step))

    def project(self, gradient: Array) -> tuple[Array, Array]:
        """(3.57): the gradient in the metric, within the null space of A; and the multipliers."""
        if not self.problem.m:
            return gradient / self.metric, np.zeros(0)
        return self._solve(gradient, np.zeros(self.problem.m))

    def shortest_with(self, residual_change: Array) -> Array:
        """(3.56): the shortest step with this A v."""
        return self._solve(np.zeros(len(self.metric)), residual_change)[0]

    def to_radius(self, origin: Array, direction: Array, radius: float) -> float:
        """The t ≥ 0 at which origin + t direction, starting inside, has length `radius`."""
        weighted = self.metric * direction
        a, b = float(direction.dot(weighted)), float(origin.dot(weighted))
        room = max(radius * radius - self.norm(origin) ** 2, 0.0)
        root = math.sqrt(b * b + a * room)
        if b > 0:
            return room / (b + root)
        return (root - b) / a if a > 0 else math.inf

    def share_inside(self, origin: Array, direction: Array, fraction: float) -> float:
        """The largest t ≤ 1 for which origin + t direction obeys (3.17), given that origin does."""
        change = self.problem.bounds.change
        room = np.maximum(fraction * self.point.distance + change(origin), 1e-300)
        return to_boundary(room, change(direction), 1.0)


def cauchy_direction(region: Region) -> Array:
    """Steepest descent, (3.23); with `keep_feasible`, (5.30) of the feasible paper."""
    point, kept = region.point, region.problem.keep_feasible
    steepest = -point.adjoint(point.residual) / region.metric
    if not kept.size:
        return steepest
    wanted = point.residual_change(steepest)
    wanted[kept] = 0.0  # The slack reset would undo any residual that the step left there.
    return region.shortest_with(wanted)


def normal_step(region: Region, radius: float, fraction: float) -> Array:
    """The dogleg procedure for (3.20)-(3.22)."""
    point, origin = region.point, np.zeros(len(region.metric))
    if not point.infeasibility:
        return origin

    def share(start: Array, direction: Array) -> float:
        return min(
            region.to_radius(start, direction, radius),
            region.share_inside(start, direction, fraction),
        )

    newton = region.shortest_with(-point.residual)  # (3.24)
    newton_share = share(origin, newton)
    if newton_share >= 1:
        return newton
    cauchy = cauchy_direction(region)
    image = point.residual_change(cauchy)
    cauchy *= -point.residual.dot(image) / (image.dot(image) or 1.0)
    cauchy_share = share(origin, cauchy)
    dogleg = cauchy_share * cauchy
    if cauchy_share >= 1:
        dogleg += share(cauchy, newton - cauchy) * (newton - cauchy)
    return min(
        (newton_share * newton, dogleg),
        key=lambda step: length(point.residual + point.residual_change(step)),
    )


def tangential_step(
    region: Region,
    gradient: Array,
    times: Callable[[Array], Array],
    normal: Array,
    radius: float,
    fraction: float,
    tolerance: float,
) -> tuple[Array, CGStop]:
    """The PCG procedure for (3.34)-(3.38). Returns the whole step, and why CG stopped.

    `times` multiplies by the model's Hessian. `tolerance` is relative to the first residual.
    """
    problem = region.problem
    step, first_residual = normal, gradient + times(normal)
    projected = region.project(first_residual)[0]
    direction, fit = -projected, region.norm(projected) ** 2
    target, stop, count = tolerance**2 * fit, CGStop.CONVERGED, 0
    last_inside = None
    while fit > target and stop is CGStop.CONVERGED:
        if count >= min(2 * max(len(step) - problem.m, 1), MAX_ITERATIONS):
            stop = CGStop.ITERATION_LIMIT
            break
        count += 1
        product = times(direction)
        curvature, alpha = float(direction.dot(product)), region.to_radius(step, direction, radius)
        if not curvature > 0:
            stop = CGStop.NEGATIVE_CURVATURE
        elif fit / curvature >= alpha:
            stop = CGStop.RADIUS
        else:
            alpha = fit / curvature
        before, step = step, step + alpha * direction
        if region.share_inside(normal, step - normal, fraction) >= 1:
            last_inside = None
        elif last_inside is None:
            move = step - before
            last_inside = before + region.share_inside(before, move, fraction) * move
        if stop is CGStop.CONVERGED:
            # Residual update (Gould, Hribar and Nocedal): carry on from the projected residual,
            # so that its part outside the null space cannot swamp the next projection.
            projected = region.project(region.metric * projected + alpha * product)[0]
            previous_fit, fit = fit, region.norm(projected) ** 2
            direction = fit / previous_fit * direction - projected
    if last_inside is not None:
        shortened = normal + region.share_inside(normal, step - normal, fraction) * (step - normal)
        step = min((last_inside, shortened), key=lambda d: d.dot(gradient + times(d) / 2))
    region.solver.tally.cg_iterations += count
    return step, stop
