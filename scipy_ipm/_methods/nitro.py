"""NITRO (Byrd, Hribar and Nocedal, 1999): trust-region SQP on a sequence of barrier problems."""

import math
from collections.abc import Iterator

import numpy as np

from .._interior.backtracking import Trial
from .._interior.barrier import Barrier
from .._interior.iterate import Iterate, Step, StepKind, boundary_fraction, near_centre
from .._interior.newton import Newton, advance, barrier_gradient, newton_matrix
from .._interior.trial_points import trial_point
from .._interior.workspace import Workspace
from .._linalg.hessian import Hessian
from .._linalg.krylov import typical_curvature
from .._linalg.linear_solver import LinearSolver
from .._numbers import EPS, Array, length
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .nitro_steps import Region, normal_step, tangential_step

NORMAL_SHARE = 0.8  # ζ
PENALTY_SHARE = 0.3  # ρ
ACCEPTANCE = 1e-8  # η
LEAST_PENALTY = 1e-2
CG_TOLERANCE = 0.1
METRIC_SHARE = 0.01
PUBLISHED_MU_DECAY = 0.2  # θ
PUBLISHED_FRACTION = 0.995  # τ
PUBLISHED_CG_TOLERANCE = 0.01
DIRECT_TRIALS = 3
SHORTEST_DIRECT_STEP = 1e-5


def nitro(iterate: Iterate, work: Workspace) -> Iterator[Iterate]:
    """Algorithm III, with the factorised Newton step tried first where there is a matrix."""
    problem, options = iterate.problem, work.options
    barrier, merit = Barrier(iterate, work), Merit(problem, options)
    trust = TrustRegion(problem, work, merit)
    while True:
        iterate.radius, iterate.penalty = trust.radius, merit.penalty
        iterate.barrier_tolerance = barrier.tolerance
        yield iterate
        hessian = work.hessian(iterate, products_only=True)
        following = factorization = None
        if hessian.operator is None and options.primal_dual:
            factorization = work.solver.factor_if_convex(newton_matrix(iterate, hessian))
        if factorization is not None:
            following = direct_step(Newton(iterate, work.solver, factorization), barrier, merit)
        if following is None:
            barrier.lower_if_solved(iterate)
            following = trust.step(iterate, hessian, barrier.mu)
        else:
            trust.follow(iterate.point, following.point)
        if following is None:
            return
        iterate = following


def published_nitro(iterate: Iterate, work: Workspace) -> Iterator[Iterate]:
    """Algorithm III: every step is a trust-region step, and μ falls linearly."""
    problem, options = iterate.problem, work.options
    merit = Merit(problem, options, least=1.0, decay=1.0)
    trust, mu = PublishedTrustRegion(problem, work, merit), iterate.mu
    tolerance = (options.initial_barrier_tolerance or mu) / mu  # ε / μ, which stays as it is.
    following: Iterate | None = iterate
    while following is not None:
        iterate = following
        iterate.radius, iterate.penalty = trust.radius, merit.penalty
        yield iterate
        least = work.tolerances.smallest_mu(iterate)
        while mu > least and iterate.error(mu) <= tolerance * mu:
            mu *= PUBLISHED_MU_DECAY
        following = trust.step(iterate, work.hessian(iterate, products_only=True), mu)


class Merit:
    """The merit function (2.8), and the penalty parameter procedure."""

    def __init__(
        self,
        problem: SlackProblem,
        options: Options,
        least: float = LEAST_PENALTY,
        decay: float = 0.1,
    ) -> None:
        """The penalty may fall by `decay` when μ changes."""
        self._problem, self._mu, self._decay = problem, math.nan, decay
        self.penalty = self._least = options.initial_constr_penalty or least

    def predict(self, point: Point, mu: float, model: float, step: Array) -> float:
        """pred of (3.49), for a step that changes the quadratic model by `model`."""
        if mu != self._mu:
            self.penalty, self._mu = max(self._least, self.penalty * self._decay), mu
        gain = point.infeasibility - length(point.residual + point.residual_change(step))  # (3.50)
        if gain > self._problem.noise(point)[1]:
            self.penalty = max(self.penalty, model / ((1 - PENALTY_SHARE) * gain))  # (3.52)
        return self.penalty * gain - model

    def ratio(self, point: Point, trial: Point | None, predicted: float) -> float:
        """ared / pred of (3.54). Where both are lost in noise it is near 1."""
        noise, residual_noise = self._problem.noise(point)
        noise += self.penalty * residual_noise + 1e-300
        if trial is None or trial.is_far_worse_than(point) or not predicted > -noise:
            return -math.inf
        actual = point.barrier_objective(self._mu) - trial.barrier_objective(self._mu)
        actual += self.penalty * (point.infeasibility - trial.infeasibility)
        return (actual + noise) / (predicted + noise)


def direct_step(newton: Newton, barrier: Barrier, merit: Merit) -> Iterate | None:
    """The Newton step (3.2) of a convex model, if one of a few trials lowers the merit."""
    problem, point = newton.problem, newton.iterate.point
    corrected, mu = barrier.choose(newton), barrier.mu

    def along(step: Step, trials: int) -> Trial[Step] | None:
        if newton.longest(step, mu) < SHORTEST_DIRECT_STEP:
            return None
        slope = float(barrier_gradient(problem, point, mu).dot(step.w))
        curvature = max(newton.curvature(step.w), 0.0) / 2
        predicted = merit.predict(point, mu, slope + curvature, step.w) + curvature

        def accepts(trial: Trial[Step], alpha: float) -> bool:
            return merit.ratio(point, trial.point, alpha * predicted) >= ACCEPTANCE

        return newton.search(step, mu, accepts, trials)

    trial = (corrected and along(corrected, 1)) or along(newton.step(mu), DIRECT_TRIALS)
    return advance(newton, trial, mu) if trial else None


class TrustRegion:
    """Algorithm III's inner iteration, with one factorisation of (3.56) for each point."""

    curvature_share = METRIC_SHARE
    corrected_normal_share = math.inf
    """A step is corrected only if its normal part is at most this share of it."""
    resets_inactive = True

    def __init__(self, problem: SlackProblem, work: Workspace, merit: Merit) -> None:
        options = work.options
        self._problem, self._merit, self._primal_dual = problem, merit, options.primal_dual
        self.radius = options.initial_tr_radius or 1.0
        self._solver = LinearSolver(options.linear_solver, work.solver.tally)
        self._region: Region | None = None
        self._mu = math.nan

    def weights(self, point: Point, z: Array, unit: float) -> Array:
        """Return the weight of each bound in the metric."""
        return z / point.distance / unit

    def settings(self, iterate: Iterate, mu: float) -> tuple[float, float]:
        """The fraction to the boundary, and the tolerance of conjugate gradients."""
        return boundary_fraction(mu), min(CG_TOLERANCE, math.sqrt(max(iterate.error(), 1e-8)))

    def follow(self, point: Point, reached: Point) -> None:
        """After a direct step, trust twice its length."""
        step = reached.w - point.w
        relative = self._problem.bounds.change(step) / point.distance
        self.radius = max(2 * math.hypot(length(step[: self._problem.n]), length(relative)), 1e-8)

    def step(self, iterate: Iterate, hessian: Hessian, mu: float) -> Iterate | None:
        """Shrink the radius until a step is accepted. None if it shrinks to nothing."""
        problem, point = self._problem, iterate.point
        if mu < self._mu:
            self.radius = max(5 * self.radius, 1.0)
        self._mu = mu
        z = iterate.z if self._primal_dual else mu / point.distance  # (3.11) or (3.1)
        sigma = problem.bounds.total(z / point.distance)
        # With μ in its place this is the paper's metric. H's own size preconditions CG far better.
        unit = mu
        if self._primal_dual and self.curvature_share:
            unit = max(mu, self.curvature_share * typical_curvature(hessian.__matmul__, problem.n))
        region = self._region
        if region is None or region.point is not point:
            region = self._region_at(point, self.weights(point, z, unit))
        gradient = barrier_gradient(problem, point, mu)
        fraction, tolerance = self.settings(iterate, mu)

        def times(step: Array) -> Array:
            product = sigma * step
            product[: problem.n] += hessian @ step[: problem.n]
            return product

        is_first = self.resets_inactive
        while self.radius > EPS:
            normal = normal_step(region, NORMAL_SHARE * self.radius, fraction / 2)
            step, stop = tangential_step(
                region, gradient, times, normal, self.radius, fraction, tolerance
            )
            model, size = float(step.dot(gradient + times(step) / 2)), region.norm(step)
            predicted = self._merit.predict(point, mu, model, step)
            may_correct = not region.norm(normal) > self.corrected_normal_share * size
            trial, ratio = self._try(region, step, predicted, is_first, may_correct)
            if trial is not None and ratio >= ACCEPTANCE and problem.differentiate(trial):
                growth = 7 if ratio >= 0.9 else 2 if ratio >= 0.3 else 0  # (3.55)
                self.radius = max(growth * size, self.radius)
                newton_z = (mu - z * problem.bounds.change(step)) / point.distance
                z = np.maximum(newton_z, 0.01 * z) if self._primal_dual else mu / trial.distance
                return self._with_multipliers(trial, self.weights(trial, z, unit), int(stop))
            self.radius = min(self.radius, size) * max(0.1, 1 / (2 - min(0.0, ratio)))
            is_first = False
        return None

    def _try(
        self, region: Region, step: Array, predicted: float, reset_inactive: bool, may_correct: bool
    ) -> tuple[Point | None, float]:
        """The trial point and its ratio, after Procedure SOC if the step alone fails."""
        problem, point = self._problem, region.point
        trial = trial_point(problem, point.w + step, region.shortest_with, reset_inactive)
        ratio = self._merit.ratio(point, trial, predicted)
        may_correct &= ratio < ACCEPTANCE
        if may_correct and trial is not None and trial.infeasibility > point.infeasibility:
            step = step + region.shortest_with(-trial.linearisation_error(point))
            if region.share_inside(np.zeros(len(step)), step, boundary_fraction(self._mu)) >= 1:
                corrected = trial_point(
                    problem, point.w + step, region.shortest_with, reset_inactive
                )
                if (better := self._merit.ratio(point, corrected, predicted)) > ratio:
                    return corrected, better
        return trial, ratio

    def _region_at(self, point: Point, weights: Array) -> Region:
        metric = self._problem.bounds.total(weights)
        metric[: self._problem.n] += 1.0
        self._region = Region(self._problem, point, metric, self._solver)
        return self._region

    def _with_multipliers(self, point: Point, weights: Array, cg_stop: int) -> Iterate:
        """The least-squares estimates (3.12), from the factorisation that the next step uses."""
        problem, region, mu = self._problem, self._region_at(point, weights), self._mu
        projected, y = region.project(-barrier_gradient(problem, point, mu))
        central = mu / point.distance
        z = central - weights * problem.bounds.change(projected)
        z = near_centre(np.where(z > 0, z, central), point, mu)  # (3.14)
        iterate = Iterate(problem, point, y, z, mu)
        iterate.cg_stop, iterate.step_kind = cg_stop, StepKind.TRUST_REGION
        return iterate


class PublishedTrustRegion(TrustRegion):
    curvature_share, corrected_normal_share, resets_inactive = 0.0, 0.1, False

    def weights(self, point: Point, z: Array, unit: float) -> Array:
        return point.distance**-2  # (3.16)

    def settings(self, iterate: Iterate, mu: float) -> tuple[float, float]:
        return PUBLISHED_FRACTION, PUBLISHED_CG_TOLERANCE
