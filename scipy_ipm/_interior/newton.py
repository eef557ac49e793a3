"""Newton's equations for the perturbed optimality conditions, and trial points along a step."""

from collections.abc import Callable, Iterator

import numpy as np

from .._linalg.factorization import Factorization
from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.linear_solver import LinearSolver
from .._numbers import Array, largest, scaled
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .backtracking import TRIALS, Trial, backtrack
from .iterate import Iterate, Step, StepKind, boundary_fraction, near_centre, to_boundary
from .trial_points import trial_point

# A residual below this share of the mean of d z, and below this size, is left as it is. Where the
# constraints hold a variable on its bound, d is their residual, and z = μ / d would be unbounded.
IGNORED_SHARE, LARGEST_IGNORED = 1e-4, 1e-8


def dual_diagonal(problem: SlackProblem, delta: float) -> Array:
    """δ for each constraint, but 0 for those with `keep_feasible`, which must hold."""
    diagonal = np.full(problem.m, delta)
    diagonal[problem.keep_feasible] = 0.0
    return diagonal


def newton_matrix(
    iterate: Iterate, hessian: Hessian, dual: Array | float = 0.0, proximal: Array | None = None
) -> KKTMatrix:
    """The linearised constraints read A Δw - D Δy = -residual, where D is `dual`.

    The z are eliminated, which adds Σ to the Hessian. `proximal` is added with it.
    """
    sigma = iterate.problem.bounds.total(iterate.z / iterate.point.distance)
    if proximal is not None:
        sigma += proximal
    return KKTMatrix(hessian, iterate.point.jacobian, sigma, dual)


class Newton:
    """Steps from one iterate, given its factored matrix. `residual` is the point's by default."""

    corrections, ignored_share = 2, IGNORED_SHARE
    resetting_share = 0.25
    """Trials with at least this share of the longest step reset inactive slacks."""

    def __init__(
        self,
        iterate: Iterate,
        solver: LinearSolver,
        factorization: Factorization,
        residual: Array | None = None,
    ) -> None:
        self.problem, self.iterate, self.solver = iterate.problem, iterate, solver
        self.factorization, self.hessian = factorization, factorization.matrix.hessian
        self.sigma = factorization.matrix.sigma
        self.damping = iterate.problem.bounds.damping
        residual = iterate.point.residual if residual is None else residual
        ignored = min(self.ignored_share * iterate.gap, LARGEST_IGNORED)
        self._bottom = -residual * (np.abs(residual) > ignored)
        self._stiffness = iterate.z / iterate.point.distance
        self._is_checked = False
        """One solve shows whether the constraints are dependent."""

    @classmethod
    def shifted(
        cls, iterate: Iterate, hessian: Hessian, solver: LinearSolver, least_shift: float = 0.0
    ) -> "Newton | None":
        """Factor Newton's matrix with inertia correction. None if that fails."""
        factorization = solver.factor_shifted(newton_matrix(iterate, hessian), least_shift)
        return None if factorization is None else cls(iterate, solver, factorization)

    def solve(self, top: Array, bottom: Array, refined: bool = True) -> tuple[Array, Array]:
        if self._is_checked and not (refined and self.factorization.needs_refinement):
            return self.factorization.solve_unchecked(top, bottom)
        self._is_checked = self.factorization.matrix.hessian.operator is None
        dw, dy, self.factorization = self.solver.solve_or_refactor(
            self.factorization, top, bottom, refined
        )
        return dw, dy

    def correct_residual(self, change: Array) -> Array:
        """The Δw that changes the linearised residual by this much."""
        return self.solve(np.zeros(len(self.sigma)), change)[0]

    def step(
        self,
        mu: float,
        correction: Array | None = None,
        residual: Array | None = None,
        refined: bool = True,
        bend: Array | None = None,
    ) -> Step:
        """The step that aims at d z = μ - `correction`, and removes `residual`.

        `bend` is added to the gradient.
        """
        iterate, bounds = self.iterate, self.problem.bounds
        bottom = self._bottom if residual is None else -residual
        gradient = iterate.gradient if bend is None else iterate.gradient + bend
        if not mu or not bounds.count:
            return self.complete(*self.solve(-gradient, bottom, refined), -iterate.z)
        target = (mu if correction is None else mu - correction) / iterate.point.distance
        top = bounds.adjoint(target - mu * self.damping) - gradient
        return self.complete(*self.solve(top, bottom, refined), target - iterate.z)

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

    def fraction(self, mu: float) -> float:
        return boundary_fraction(mu)

    def longest(self, step: Step, mu: float) -> float:
        return to_boundary(self.iterate.point.distance, step.distance, self.fraction(mu))

    def z_length(self, step: Step, length: float, mu: float) -> float:
        """The bounds' multipliers take their own longest step."""
        return to_boundary(self.iterate.z, step.z, self.fraction(mu))

    def y_length(self, trial: Trial[Step], z: Array, z_length: float) -> float:
        """After a short step, the length up to 1 that leaves the least dual residual.

        A full step would give y the size that belongs to a point that was not reached.
        """
        point, change = trial.point, trial.step.y
        if trial.length == z_length == 1 or not len(change):
            return 1.0
        left = point.gradient + point.adjoint(self.iterate.y) - self.problem.bounds.adjoint(z)
        image = point.adjoint(change)
        return float(min(max(0.0, -left.dot(image) / (image.dot(image) or 1.0)), 1.0))

    def refuses(self, point: Point) -> bool:
        """Reject a trial point that is far worse, whatever the method's own test would say."""
        return point.is_far_worse_than(self.iterate.point)

    def search(
        self,
        step: Step,
        mu: float,
        accepts: Callable[[Trial[Step], float], bool],
        trials: int = TRIALS,
    ) -> Trial[Step] | None:
        """Backtrack from the longest step that the bounds allow."""
        problem, start, longest = self.problem, self.iterate.point, self.longest(step, mu)

        def point_at(length: float) -> Point | None:
            w, resets = start.w + scaled(length, step.w), length >= self.resetting_share * longest
            return trial_point(problem, w, self.correct_residual, resets)

        return backtrack(
            problem,
            step,
            point_at,
            lambda trial, length: not self.refuses(trial.point) and accepts(trial, length),
            origin=start,
            longest=longest,
            trials=trials,
            corrections=lambda trial: self._corrections(trial, mu),
        )

    def _relative(self, dw: Array) -> float:
        return largest(dw[: self.problem.n] / self.problem.scales_at(self.iterate.point))

    def _corrections(self, trial: Trial[Step], mu: float) -> Iterator[Trial[Step]]:
        """Steps that allow for the curvature of a fit's residuals, or of violated constraints."""
        point, fit, bend = self.iterate.point, self.iterate.point.user.fit, 0 * trial.step.w
        if (
            not fit
            and trial.point.infeasibility <= point.infeasibility + self.problem.noise(point)[1]
        ):
            return
        for _ in range(self.corrections):
            error = trial.point.linearisation_error(point)
            if fit:
                bend[: self.problem.n] = fit.gradient_error(
                    trial.point.user.x, self.problem.scaling
                )
            step = self.step(
                mu, None, error / trial.length - self._bottom, True, bend / trial.length
            )
            if fit and not self._relative(step.w - trial.step.w) < self._relative(trial.step.w):
                return
            length = self.longest(step, mu)
            reached = trial_point(
                self.problem, point.w + length * step.w, self.correct_residual, True
            )
            if reached is None:
                return
            before = trial.point.infeasibility
            trial = Trial(reached, step, length, StepKind.CORRECTED)
            yield trial
            if reached.infeasibility > 0.99 * before:
                return


class PlainNewton(Newton):
    """Newton's steps as in the papers: no trial point is corrected, and y and z share a length."""

    corrections, ignored_share, resetting_share = 0, 0.0, np.inf

    def y_length(self, trial: Trial[Step], z: Array, z_length: float) -> float:
        return z_length


def advance(newton: Newton, trial: Trial[Step], mu: float) -> Iterate:
    """The iterate at an accepted trial point."""
    point, step, length, kind = trial
    z, z_length = newton.iterate.z, newton.z_length(step, length, mu)
    if len(z):
        z = near_centre(z + scaled(z_length, step.z), point, mu)
    y = newton.iterate.y + scaled(newton.y_length(trial, z, z_length), step.y)
    following = Iterate(newton.problem, point, y, z, mu)
    following.step_kind, following.room = kind, newton.longest(step, mu)
    return following


def barrier_gradient(problem: SlackProblem, point: Point, mu: float) -> Array:
    """The gradient of f + μ barrier."""
    bounds = problem.bounds
    if not bounds.count:
        return point.gradient
    return point.gradient + bounds.adjoint(mu * (bounds.damping - 1.0 / point.distance))
