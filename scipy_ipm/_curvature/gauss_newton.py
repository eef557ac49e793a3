"""The Hessian of a sum of squares: J'J, a secant term for the rest, and a trust region.

After NL2SOL (Dennis, Gay and Welsch, 1981). It is an approximation, so the stopping test measures.
"""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.linear_solver import LinearSolver
from .._numbers import EPS, Array, length
from .._options import Options
from .._problem.function import Function, LinearisedFit
from .._problem.model import Model, Sample
from .._problem.point import Point
from .._problem.scaling import Scaling
from .._problem.slack_form import SlackProblem
from .lagrangian_hessian import LagrangianHessian

WANTED_MISS = 0.25  # The model's error over a step, relative to the change that it predicts.
RADIUS_GROWTH = (
    4.0  # The most for the radius, relative to the last step, and for λ if it was too small.
)
FIRST_DAMPING = 1e-3  # For a model that is not convex, relative to what would surely be enough.
SEARCHES, OVERSHOOT = 10, 1.3  # For λ. They end at a step of this many times the radius.


def _fit(owner: Function | Sample) -> LinearisedFit:
    assert owner.fit is not None
    return owner.fit


class GaussNewtonHessian(LagrangianHessian):
    """The secant term stands for the sum of each residual times its own Hessian.

    It is a matrix where the Jacobian is dense, and otherwise a diagonal. All is scaled.
    """

    # J'J and the radius limit the first step, and J'J makes a few products as good as many values.
    first_share, share_of_products = EPS, 1 / 3

    def __init__(self, model: Model, options: Options, scaling: Scaling, first_size: float) -> None:
        super().__init__(model, options, scaling, first_size)
        del self._given[len(model.constraints)]  # Each point has its own.
        self.is_exact, self._rank = False, 1 + _fit(model.objective).is_dense
        self.restart()

    def restart(self, size: float = 0.0, scaling: Scaling | None = None) -> None:
        super().restart(size, scaling)
        self._secant, self._uses_secant = np.zeros((self._n,) * self._rank), False
        self._radius, (self._columns, self._weights) = 0.0, np.zeros((2, self._n))

    def damped(
        self, problem: SlackProblem, point: Point, z: Array, solver: LinearSolver
    ) -> Hessian:
        """Add Levenberg and Marquardt's λ, so that the step along the constraints can be trusted.

        The norm lies midway between Moré's, from the Jacobian's columns, which lets a variable
        that hardly matters run away, and that of the typical scales, which follows a runaway.
        """
        n = self._n
        scales = problem.scales_at(point)
        hessian = self.latest
        zeros = 0 * point.residual
        self._columns = np.maximum(self._columns, _fit(point.user).diagonal(self.scaling))
        self._weights = weights = (
            np.fmax((shares := self._columns * scales**2) / shares.max(), EPS) ** (1 / 4) / scales
        )
        self._radius = radius = self._radius or length(weights * scales)
        sigma, damping = problem.bounds.total(np.maximum(z / point.distance, EPS**2)), 0.0
        for _ in range(SEARCHES * (hessian.operator is None)):
            hessian = replace(self.latest, damping=self.latest.damping + damping * weights**2)
            if not (factors := solver.factor_if_convex(KKTMatrix(hessian, point.jacobian, sigma))):
                damping = (
                    RADIUS_GROWTH * damping
                    + FIRST_DAMPING * length(point.gradient[:n] / weights) / radius
                )
                continue
            step = weights * factors.solve(point.gradient, zeros).dw[:n]
            if not (size := length(step)) > OVERSHOOT * radius:
                break
            image = np.append(weights * step, np.zeros(problem.slacks))  # Hebden's iteration.
            damping += (size / radius - 1) * size * size / image.dot(factors.solve(image, zeros).dw)
        return hessian

    def correct(self, directions: Array, ratios: Array, is_known: Array) -> None:
        """Ignore the measurement, since along a curved valley probes overstate the curvature."""

    def _sum(
        self,
        wanted: Container[int],
        problem: SlackProblem,
        point: Point,
        multipliers: Array,
        may_move: bool = True,
    ) -> Hessian:
        hessian = super()._sum(wanted, problem, point, multipliers, may_move=False)
        return (
            _fit(point.user).added_to(hessian, self._secant * self._uses_secant, self.scaling)
            if wanted is self._given
            else hessian
        )

    def _update(self, problem: SlackProblem, point: Point, multipliers: Array) -> None:
        """A step shows how far to trust the model, whether with the secant term, and that term."""
        before = self._previous
        super()._update(problem, point, multipliers)
        if before is None or before is self._previous:
            return
        step = (point.w - before.w)[: self._n]
        change = (point.gradient - before.gradient)[: self._n]
        image = self._secant.dot(step) if self._rank == 2 else self._secant * step
        bend, wanted = _fit(point.user).since(_fit(before.user), self.scaling)
        slope, extra = before.gradient[: self._n].dot(step), step.dot(image) / 2
        rise, quadratic = point.objective - before.objective, bend + extra * self._uses_secant
        allowed = WANTED_MISS * max(abs(slope + quadratic), abs(quadratic))
        factor = np.fmin(
            np.sqrt(allowed / max(rise - slope - quadratic - problem.noise(point)[0], 0.0)),
            RADIUS_GROWTH,
        )
        # A fall that the model did not foresee comes of a second-order correction.
        factor = 2.0 if slope + quadratic > 0 > rise else max(factor, 0.5)
        self._radius = max(
            factor * length(self._weights * step), self._radius * (factor == RADIUS_GROWTH)
        )
        self._uses_secant = abs(rise - slope - bend - extra) < abs(rise - slope - bend)
        if self._rank == 1:
            self._secant = np.nan_to_num(np.maximum(wanted / step, 0.0), posinf=0.0)
            return
        # Sizing makes the term vanish with the residuals. The update needs a positive curvature.
        sizing, along = np.fmin(abs(step.dot(wanted) / (2 * extra)), 1.0), step.dot(change)
        rest, unit = wanted - sizing * image, np.where(along > 0, change / along, 0.0)
        half = np.outer(rest - rest.dot(step) / 2 * unit, unit)
        self._secant = sizing * self._secant + half + half.T
