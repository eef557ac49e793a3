"""Feasibility restoration: minimise the norm of the residual inside the bounds.

A Levenberg-Marquardt barrier method on the KKT system that the methods use. With ρ the current
norm and y = residual / ρ, the constraints of Newton's equations read A Δw - ρ Δy = 0.

The barrier is the sum of d / d₀ - log d, where d₀ is the first distance, or the first norm if that
is more. So it is a proximal term too, and a small violation is mended by a small move.
"""

from collections import deque
from collections.abc import Generator

import numpy as np

from .._interior.backtracking import Trial
from .._interior.iterate import Iterate, Step, StepKind, near_centre
from .._interior.newton import Newton, dual_diagonal, newton_matrix
from .._interior.start import recentred
from .._interior.workspace import Workspace
from .._linalg.hessian import Hessian
from .._linalg.linear_solver import FactorizationError
from .._linalg.matrices import magnitudes
from .._numbers import ARMIJO, Array, largest
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

BARRIER_SHARE = 0.1  # Of the norm, spread over all the bounds.
FIRST_PROXIMAL, SMALLEST_PROXIMAL = 1e-4, 1e-12
FACTOR = 10.0  # By which μ and the damping fall.
LEAST_FALL_IN_NORM = 1e-8  # The predicted fall in the norm, relative to the norm.
STAGNATION_STEPS, STAGNATION_FALL = 20, 1e-4
STATIONARY_NORM = 1e-3  # The norm's gradient, relative to its terms or to the norm.
PERTURBATION = 1e-2


def restore(problem: SlackProblem, point: Point, work: Workspace) -> Generator[Iterate, None, bool]:
    """Yield ever more feasible iterates. Returns whether the norm is stationary at the last."""
    first = yield from _descend(problem, point, work)
    # Symmetry can hold every step on a saddle of the norm, where the gradients vanish.
    last = yield from _descend(problem, _perturbed(problem, first.point), work)
    if first.point.infeasibility < (1 - STAGNATION_FALL) * last.point.infeasibility:
        yield (last := first)
    point, scales = last.point, problem.all_scales(last.point)
    terms = (np.abs(last.y) @ magnitudes(point.jacobian)) * scales[: problem.n]
    gradient = last.gradient - problem.bounds.adjoint(last.z)
    return largest(gradient * scales) <= STATIONARY_NORM * max(largest(terms), point.infeasibility)


def _perturbed(problem: SlackProblem, point: Point) -> Point:
    """A point so far off that the norm responds, since no guessed scale may hide a way down."""
    steps, widest = PERTURBATION * problem.scales_at(point), problem.widest_scales(point)
    while True:
        moved = recentred(problem, point, np.minimum(steps, widest))
        has_responded = abs(moved.infeasibility - point.infeasibility) > (
            STAGNATION_FALL * point.infeasibility
        )
        if has_responded or (steps >= widest).all():
            return moved
        steps = FACTOR * steps


class Restoring(Newton):
    """Steps that lower the norm plus μ times the barrier. The objective plays no part."""

    def refuses(self, point: Point) -> bool:
        return False

    def slope(self, step: Step, mu: float) -> float:
        barrier = (self.damping - 1 / self.iterate.point.distance).dot(step.distance)
        return float(self.iterate.gradient.dot(step.w) + mu * barrier)

    def along(self, step: Step, mu: float) -> Trial[Step] | None:
        start, slope = self.iterate.point, self.slope(step, mu)

        def accepts(trial: Trial[Step], length: float) -> bool:
            after, before = trial.point.distance, start.distance
            barrier = self.damping.dot(after - before) - np.log(after / before).sum()
            change = trial.point.infeasibility - start.infeasibility + mu * barrier
            return bool(change <= ARMIJO * length * slope)

        return self.search(step, mu, accepts)


def _descend(
    problem: SlackProblem, point: Point, work: Workspace
) -> Generator[Iterate, None, Iterate]:
    count, damping = max(problem.bounds.count, 1), FIRST_PROXIMAL
    mu = BARRIER_SHARE * point.infeasibility / count
    # A violation that may be only noise is no reason to move away from the bounds.
    noise = problem.noise(point)[1] * problem.is_noisy
    centre = np.maximum(point.distance, point.infeasibility - noise)
    iterate = _iterate(problem, point, mu / point.distance, mu, np.zeros(problem.m))
    norms: deque[float] = deque([np.inf], STAGNATION_STEPS)
    while True:
        yield iterate
        norms.append(norm := iterate.point.infeasibility)
        if not norm or min(norms) > (1 - STAGNATION_FALL) * max(norms):
            return iterate
        try:
            newton = _factor(iterate, work, damping)
            newton.damping = 1 / centre
            step = newton.step(mu)
            while (
                -newton.slope(step, mu) < count * mu > LEAST_FALL_IN_NORM * norm
            ):  # The barrier holds it back.
                mu /= FACTOR
                step = newton.step(mu)
            is_flat = not -newton.slope(step, mu) > LEAST_FALL_IN_NORM * norm
            trial = None if is_flat and damping <= SMALLEST_PROXIMAL else newton.along(step, mu)
        except FactorizationError:
            return iterate
        if trial is None:
            return iterate
        reached, step, length, _ = trial
        cut = newton.longest(step, mu) / length
        if is_flat and cut > 1:
            return iterate
        damping = max(damping / FACTOR, SMALLEST_PROXIMAL) if cut == 1 else damping * 2 * cut
        mu = min(mu, BARRIER_SHARE * reached.infeasibility / count)
        z = iterate.z + newton.z_length(step, length, mu) * step.z
        iterate = _iterate(problem, reached, near_centre(z, reached, mu), mu, iterate.y + step.y)


def _iterate(problem: SlackProblem, point: Point, z: Array, mu: float, newton_y: Array) -> Iterate:
    y = point.residual / (point.infeasibility or 1.0)
    y[problem.keep_feasible] = newton_y[problem.keep_feasible]
    iterate = Iterate(problem, point, y, z, mu)
    iterate.gradient, iterate.step_kind = point.adjoint(y), StepKind.RESTORATION
    return iterate


def _factor(iterate: Iterate, work: Workspace, damping: float) -> Restoring:
    """Factor with the constraints' curvature if that is convex, and otherwise by Gauss-Newton."""
    problem, point, solver = iterate.problem, iterate.point, work.solver
    dual, proximal = dual_diagonal(problem, point.infeasibility), np.zeros(len(point.w))
    proximal[: problem.n] = damping / np.maximum(1.0, problem.scales_at(point)) ** 2
    hessian, factorization = work.curvature.of_constraints(problem, point, iterate.y), None
    if hessian.matrix is not None:
        factorization = solver.factor_if_convex(newton_matrix(iterate, hessian, dual, proximal))
    if factorization is None:
        factorization = solver.factor_shifted(newton_matrix(iterate, Hessian(), dual, proximal))
    if factorization is None:
        raise FactorizationError
    return Restoring(iterate, solver, factorization, np.zeros(problem.m))
