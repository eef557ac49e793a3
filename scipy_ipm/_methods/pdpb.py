"""The primal-dual penalty-barrier method of Forsgren and Gill (1998), which seeks minimisers."""

import math
from collections.abc import Iterator

import numpy as np

from .._interior.backtracking import TRIALS, Trial
from .._interior.barrier import Barrier
from .._interior.iterate import Iterate, Step, StepKind, near_centre
from .._interior.newton import Newton, PlainNewton, dual_diagonal, newton_matrix
from .._interior.workspace import Workspace
from .._linalg.hessian import Hessian
from .._linalg.krylov import generic_direction
from .._linalg.matrices import to_dense
from .._linalg.negative_curvature import LeastEigenvalue, modify_hessian, probe_curvature
from .._numbers import ARMIJO, Array, largest
from .._options import Options
from .._problem.point import Point

PROXIMITY = 1.0  # ν
FIRST_PENALTY = 1e8
PENALTY_MU_RANGE = (1e-14, 1e4)
PUBLISHED_MU_DECAY = 0.1
LEAST_PENALTY_SHARE = 0.1  # Of the barrier parameter, for a penalty that has been that soft.
RESIDUAL_CUT = 0.3
NEARLY_STATIONARY = 1e-2
NEGLIGIBLE_CURVATURE = 1e-6


def pdpb(iterate: Iterate, work: Workspace) -> Iterator[Iterate]:
    """Algorithm 3.1. It factors before it yields, so that negative curvature marks the iterate."""
    barrier, merit = Barrier(iterate, work), Merit(iterate, work.options)
    while True:
        newton, curvature_step = factor(iterate, work, merit)
        iterate.is_saddle = curvature_step is not None
        iterate.penalty, iterate.barrier_tolerance = 1 / merit.penalty_mu, barrier.tolerance
        yield iterate
        if newton is not None and not work.solver.is_latest(newton.factorization):
            newton, curvature_step = factor(iterate, work, merit)
        if newton is None:
            return
        corrected, following = barrier.choose(newton), None
        if corrected is not None and curvature_step is None:
            following = merit.search(newton, corrected, None, barrier.mu, trials=1)
        following = following or merit.search(
            newton, newton.step(barrier.mu), curvature_step, barrier.mu
        )
        if following is None:
            return
        merit.shift_to(iterate, following)
        iterate = following


def published_pdpb(iterate: Iterate, work: Workspace) -> Iterator[Iterate]:
    """Algorithm 3.1, with one μ for the barrier and the penalty, lowered as each M is minimised."""
    merit, mu = PublishedMerit(iterate, work.options), iterate.mu
    following: Iterate | None = iterate
    while following is not None:
        iterate = following
        while mu > PENALTY_MU_RANGE[0] and merit.is_minimised(iterate, mu):
            mu *= PUBLISHED_MU_DECAY
        merit.penalty_mu = mu
        newton, curvature_step = factor(iterate, work, merit)
        iterate.is_saddle, iterate.penalty = curvature_step is not None, 1 / mu
        yield iterate
        if newton is not None and not work.solver.is_latest(newton.factorization):
            newton, curvature_step = factor(iterate, work, merit)
        if newton is None:
            return
        following = merit.search(newton, newton.step(mu), curvature_step, mu)


class Merit:
    """M of (3.1), with shifted constraints. The penalty has its own μ: `penalty_mu`."""

    equations = Newton
    curvature_below = NEARLY_STATIONARY
    """Section 3.3: negative curvature is needed only near a stationary point."""

    def __init__(self, start: Iterate, options: Options) -> None:
        self._problem, self.estimate = start.problem, start.y
        self.penalty_mu = self._softest = 1 / (options.initial_constr_penalty or FIRST_PENALTY)
        self._was_cut_by_residual = False

    def shift_to(self, before: Iterate, iterate: Iterate) -> None:
        """The outer iteration: new estimates, and a penalty that neither cuts steps nor lags."""
        lag, residual = self.penalty_mu * largest(iterate.y - before.y), iterate.primal_error
        if self._was_cut_by_residual:
            self.penalty_mu *= 10
        elif lag > residual / 4 > before.primal_error / 40:
            self.penalty_mu /= 10
        elif iterate.error() < NEARLY_STATIONARY:  # For a superlinear finish.
            self.penalty_mu = min(self.penalty_mu, iterate.error())
        # A penalty that stiffened ahead of the barrier would take away the room that it gave.
        self._softest = max(self._softest, self.penalty_mu)
        least = max(min(self._softest, LEAST_PENALTY_SHARE * iterate.mu), PENALTY_MU_RANGE[0])
        self.penalty_mu = min(max(self.penalty_mu, least), PENALTY_MU_RANGE[1])
        self.estimate = iterate.y

    def dual_diagonal(self) -> Array:
        """D of (2.11)."""
        return dual_diagonal(self._problem, self.penalty_mu)

    def misfit(self, point: Point, y: Array) -> Array:
        """D (π - y), where π of (2.1) is the multiplier that the penalty implies."""
        return point.residual - self.dual_diagonal() * (y - self.estimate)

    def at(self, point: Point, y: Array, z: Array, mu: float) -> float:
        misfit, residual, ratios = self.misfit(point, y), point.residual, point.distance * z / mu
        penalty = (residual.dot(residual) + PROXIMITY * misfit.dot(misfit)) / (2 * self.penalty_mu)
        off_centre = PROXIMITY * mu * (ratios - 1 - np.log(ratios)).sum()
        return float(
            point.barrier_objective(mu) + self.estimate.dot(residual) + penalty + off_centre
        )

    def slope(self, iterate: Iterate, step: Step, mu: float) -> float:
        """The gradient (3.2a) times a step."""
        point, z, bounds = iterate.point, iterate.z, self._problem.bounds
        misfit, central = self.misfit(point, iterate.y), mu / point.distance
        by_constraint = self.estimate + (point.residual + PROXIMITY * misfit) / self.penalty_mu
        by_distance = mu * bounds.damping - central + PROXIMITY * (z - central)
        return float(
            point.gradient.dot(step.w)
            + by_constraint.dot(point.residual_change(step.w))
            + by_distance.dot(step.distance)
            + PROXIMITY * ((point.distance - mu / z).dot(step.z) - misfit.dot(step.y))
        )

    def dual_lengths(
        self, newton: Newton, step: Step, length: float, mu: float
    ) -> list[tuple[float, float]]:
        """The multipliers' own longest step if M allows it; otherwise the paper's common one."""
        z_length = newton.z_length(step, length, mu)
        own, common = (max(length, z_length), z_length), (length, min(length, z_length))
        return [own] if own == common else [own, common]

    def search(
        self,
        newton: Newton,
        step: Step,
        curvature_step: Step | None,
        mu: float,
        trials: int = TRIALS,
    ) -> Iterate | None:
        """Backtrack along s + d, in the primal and dual variables together."""
        problem, iterate, start = self._problem, newton.iterate, newton.iterate.point
        curvature = 0.0
        if curvature_step is not None:
            sign = -math.copysign(1.0, self.slope(iterate, curvature_step, mu))
            step = Step(*(s + sign * d for s, d in zip(step, curvature_step, strict=True)))
            curvature = min(newton.curvature(step.w), 0.0)
        slope, longest = min(self.slope(iterate, step, mu), 0.0), newton.longest(step, mu)
        noise, residual_noise = problem.noise(start)
        noise += residual_noise * (
            largest(iterate.y) + (start.infeasibility + residual_noise) / self.penalty_mu
        )
        before, residual_rose = self.at(start, iterate.y, iterate.z, mu) + noise, False
        y, z = iterate.y, iterate.z

        def accepts(trial: Trial[Step], alpha: float) -> bool:
            nonlocal residual_rose, y, z
            point, taken, length, _ = trial
            residual_rose = residual_rose or point.infeasibility > start.infeasibility
            self._was_cut_by_residual = residual_rose and alpha < RESIDUAL_CUT * longest
            wanted = before + ARMIJO * alpha * (slope + alpha * curvature / 2)
            for y_length, z_length in self.dual_lengths(newton, taken, length, mu):
                y = iterate.y + y_length * taken.y
                z = near_centre(iterate.z + z_length * taken.z, point, mu)
                if self.at(point, y, z, mu) <= wanted:
                    return True
            return False

        if (trial := newton.search(step, mu, accepts, trials)) is None:
            return None
        following = Iterate(problem, trial.point, y, z, mu)
        following.step_kind = StepKind.NEGATIVE_CURVATURE if curvature_step else trial.kind
        following.room = longest
        return following


class PublishedMerit(Merit):
    """The paper's M has unshifted constraints, and one length for all the variables."""

    equations, curvature_below = PlainNewton, math.inf

    def __init__(self, start: Iterate, options: Options) -> None:
        super().__init__(start, options)
        self.estimate = np.zeros(len(start.y))

    def dual_lengths(
        self, newton: Newton, step: Step, length: float, mu: float
    ) -> list[tuple[float, float]]:
        return super().dual_lengths(newton, step, length, mu)[-1:]

    def is_minimised(self, iterate: Iterate, mu: float) -> bool:
        misfit = iterate.point.residual - dual_diagonal(self._problem, mu) * iterate.y
        error = max(iterate.dual_error, largest(misfit), largest(iterate.products - mu))
        return error <= mu


def factor(iterate: Iterate, work: Workspace, merit: Merit) -> tuple[Newton | None, Step | None]:
    """Factor (2.10), modified to (4.6) if need be. Also any direction of negative curvature."""
    problem, solver, hessian = iterate.problem, work.solver, work.hessian(iterate)
    matrix = newton_matrix(iterate, hessian, merit.dual_diagonal())
    factorization, modification = solver.factor_if_convex(matrix), None
    may_be_indefinite = factorization is None or hessian.operator is not None
    if factorization is None:
        small = matrix.to_small_array()
        modification = None if small is None else modify_hessian(small, problem.n)
        if modification is not None:
            own = 0.0 if hessian.matrix is None else to_dense(hessian.matrix)
            convex = Hessian(own + modification.addition)
            matrix = newton_matrix(iterate, convex, merit.dual_diagonal())
        if (factorization := solver.factor_shifted(matrix)) is None:
            return None, None
    newton = merit.equations(iterate, solver, factorization, merit.misfit(iterate.point, iterate.y))
    newton.hessian = hessian  # The merit function's curvature is that of the true H.
    is_needed = work.curvature.is_exact and iterate.dual_error < merit.curvature_below
    if not (may_be_indefinite and is_needed):
        return newton, None
    least, forcing = modification.curvature if modification else _least_curvature(newton)
    if least > -NEGLIGIBLE_CURVATURE:
        return newton, None
    return newton, newton.complete(*_solve_for_x(newton, forcing))  # (4.9)


def _solve_for_x(newton: Newton, forcing: Array) -> tuple[Array, Array]:
    top = np.concatenate((forcing, np.zeros(newton.problem.slacks)))
    return newton.solve(top, np.zeros(newton.problem.m))


def _least_curvature(newton: Newton) -> LeastEigenvalue:
    def solve(forcing: Array) -> Array:
        return _solve_for_x(newton, forcing)[0][: len(forcing)]

    first = solve(generic_direction(newton.problem.n))  # With an operator, this settles the shift.
    return probe_curvature(solve, first, newton.factorization.shift)
