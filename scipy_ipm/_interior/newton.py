"""Newton's equations for the perturbed optimality conditions, and trial points along a step."""

from collections.abc import Iterator
from typing import NamedTuple

from .._linalg.hessian import Hessian
from .._numbers import Array, scaled
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate, Step, boundary_fraction, near_centre, to_boundary
from .multipliers import reviewed

CORRECTIONS = 2
BOLD_TRIALS = 3
BACKTRACK = 2.0
WILD_BACKTRACK = 8.0


class Trial(NamedTuple):
    """The point that `length` times `step` leads to."""

    point: Point
    step: Step
    length: float


class Newton:
    """Loads the problem's KKT system at an iterate. The caller factors it, then asks for steps.

    The linearised rows read A Δw - D Δy = -residual, where D is `dual`. The z are eliminated,
    which adds Σ to the Hessian; `proximal` is added with it. `residual` is the point's by default.
    """

    def __init__(
        self,
        problem: SlackProblem,
        iterate: Iterate,
        hessian: Hessian,
        dual: Array | float = 0.0,
        proximal: Array | None = None,
        residual: Array | None = None,
    ) -> None:
        self.problem, self.iterate, self.hessian = problem, iterate, hessian
        self.kkt = problem.kkt
        self._bottom = -(iterate.point.residual if residual is None else residual)
        self._stiffness = iterate.z / iterate.point.distance
        self.sigma = problem.bounds.total(self._stiffness)
        if proximal is not None:
            self.sigma += proximal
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
        bottom = self._bottom if residual is None else -residual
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

    def trials(self, step: Step, mu: float, count: int) -> Iterator[tuple[Trial, float]]:
        """Backtrack from the longest step, correcting that one if it raised the residual.

        With each trial comes the length by which to judge it, which a correction does not change.
        """
        point, alpha = self.iterate.point, self.longest(step, mu)
        for attempt in range(count):
            reached = self.problem.reach(
                point.w + scaled(alpha, step.w), boldly=attempt < BOLD_TRIALS
            )
            if reached is None:
                alpha /= WILD_BACKTRACK
                continue
            is_wild = reached.is_wild_step_from(point)
            if not is_wild:
                yield Trial(reached, step, alpha), alpha
            if (
                not attempt
                and reached.infeasibility > point.infeasibility + self.problem.noise(point)[1]
            ):
                for corrected in self._corrections(Trial(reached, step, alpha), mu):
                    yield corrected, alpha
            alpha /= WILD_BACKTRACK if is_wild and attempt else BACKTRACK

    def _corrections(self, trial: Trial, mu: float) -> Iterator[Trial]:
        """Steps that allow for the curvature of the rows, as seen at a rejected trial point."""
        point = self.iterate.point
        for _ in range(CORRECTIONS):
            bend = trial.point.bend_from(point)
            step = self.step(mu, residual=bend / trial.length - self._bottom)
            length = self.longest(step, mu)
            reached = self.problem.reach(point.w + length * step.w, boldly=True)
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
        z = near_centre(z + scaled(dual_length, step.z), point, mu)
    y = iterate.y + scaled(max(length, dual_length), step.y) if problem.m else iterate.y
    return reviewed(problem, iterate, Iterate(problem, point, y, z, mu))


def barrier_gradient(problem: SlackProblem, point: Point, mu: float) -> Array:
    """The gradient of f + μ barrier."""
    bounds = problem.bounds
    if not bounds.count:
        return point.gradient
    return point.gradient + bounds.force(mu * (bounds.damping - 1.0 / point.distance))
