"""Newton's equations for the perturbed optimality conditions, with the z eliminated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.hessian import Hessian
from .._numbers import Array
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._tune import T
from .iterate import Iterate, Step, boundary_fraction, near_centre, to_boundary
from .start import checked, with_fitted_multipliers

CORRECTIONS = 2


class Trial(NamedTuple):
    """The point that `length` times `step` leads to."""

    point: Point
    step: Step
    length: float


class Newton:
    """Loads the problem's KKT system at an iterate. The caller factors it, then asks for steps.

    `dual` is the D of the linearised rows, A Δw - D Δy = -residual.
    """

    def __init__(
        self, problem: SlackProblem, iterate: Iterate, hessian: Hessian, dual: Array | float = 0.0
    ) -> None:
        self.problem, self.iterate, self.hessian = problem, iterate, hessian
        self.kkt, self.residual = problem.kkt, iterate.point.residual
        self._stiffness = iterate.z / iterate.point.distance
        self.sigma = problem.bounds.total(self._stiffness)
        self.kkt.load(hessian, iterate.point.jacobian, self.sigma, dual)

    def step(
        self,
        mu: float,
        correction: Array | None = None,
        residual: Array | None = None,
        exactly: bool = True,
    ) -> Step:
        """The step that aims at d z = μ - `correction`, and removes `residual` from the rows."""
        iterate, bounds = self.iterate, self.problem.bounds
        bottom = -(self.residual if residual is None else residual)
        if not mu or not bounds.count:
            return self.complete(*self.kkt.solve(-iterate.gradient, bottom, exactly), -iterate.z)
        target = (mu if correction is None else mu - correction) / iterate.point.distance
        top = bounds.force(target - mu * bounds.damping) - iterate.gradient
        return self.complete(*self.kkt.solve(top, bottom, exactly), target - iterate.z)

    def complete(self, dw: Array, dy: Array, dz_at_rest: Array | float = 0.0) -> Step:
        """Add the Δz that goes with Δw."""
        if not self.problem.bounds.count:
            return Step(dw, dy, self._stiffness, self._stiffness)
        change = self.problem.bounds.change(dw)
        return Step(dw, dy, dz_at_rest - self._stiffness * change, change)

    def curvature(self, dw: Array) -> float:
        """Δw' (H + Σ) Δw, with no shift."""
        dx = dw[: self.problem.n]
        return float(dw.dot(self.sigma * dw) + dx.dot(self.hessian @ dx))

    def longest(self, step: Step, mu: float) -> float:
        return to_boundary(self.iterate.point.distance, step.distance, boundary_fraction(mu))

    def trials(self, step: Step, mu: float, count: int, follow: float = 1.0) -> Iterator[tuple[Trial, float]]:
        """Backtrack from the longest step, with second-order corrections if that raised the residual.

        With each trial comes the length by which to judge it, which a correction leaves as it was.
        """
        point, evaluate = self.iterate.point, self.problem.evaluate
        alpha = self.longest(step, mu)
        for attempt in range(count):
            if (reached := evaluate(point.w + alpha * step.w, follow if attempt < T.get("fatt", 3) else 1.0)) is not None:
                if not reached.is_wild_step_from(point):
                    yield Trial(reached, step, alpha), alpha
                if not attempt and reached.infeasibility > max(point.infeasibility, 1e-14):
                    for corrected in self.corrections(Trial(reached, step, alpha), mu, follow):
                        yield corrected, alpha
            alpha /= T.get("wildcut", 8) if reached is None or (attempt and reached.is_wild_step_from(point)) else 2

    def corrections(self, trial: Trial, mu: float, follow: float = 1.0) -> Iterator[Trial]:
        """Steps that allow for the curvature of the rows, as seen at a rejected trial point."""
        point, residual = self.iterate.point, self.residual
        for _ in range(T.get("soc", CORRECTIONS)):
            bend = trial.point.residual - point.residual - trial.length * point.row_change(trial.step.w)
            residual = self.residual + bend / trial.length if T.get("socv", 1) else trial.length * residual + trial.point.residual + self.residual - point.residual
            step = self.step(mu, residual=residual)
            length = self.longest(step, mu)
            reached = self.problem.evaluate(point.w + length * step.w, follow)
            if reached is None:
                return
            before, trial = trial.point.infeasibility, Trial(reached, step, length)
            if not reached.is_wild_step_from(point):
                yield trial
            if reached.infeasibility > 0.99 * before:
                return


def advance(problem: SlackProblem, iterate: Iterate, trial: Trial, mu: float) -> Iterate:
    """The iterate at an accepted trial point. The multipliers take their own longest step."""
    point, step, length = trial
    z = iterate.z
    dual_length = to_boundary(z, step.z, boundary_fraction(mu))
    if len(z):
        z = near_centre(z + dual_length * step.z, point, mu)
    y = iterate.y + max(length, dual_length) * step.y
    following = Iterate(problem, point, y, z, mu)
    if problem.kkt.shift and following.dual_error > T.get("refit", 1) * iterate.dual_error:
        return with_fitted_multipliers(problem, point, z, mu, np.inf)
    return checked(problem, following)


def barrier_gradient(problem: SlackProblem, point: Point, mu: float) -> Array:
    """The gradient of f + μ barrier."""
    bounds = problem.bounds
    if not bounds.count:
        return point.gradient
    return point.gradient + bounds.force(mu * (bounds.damping - 1.0 / point.distance))
