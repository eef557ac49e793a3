"""NITRO (Byrd, Hribar and Nocedal, 1999): trust-region SQP on a sequence of barrier problems."""

import math
from collections.abc import Iterator

import numpy as np

from .._interior.barrier import Barrier
from .._interior.iterate import Iterate, Step, boundary_fraction, near_centre
from .._interior.newton import Newton, Trial, advance, barrier_gradient
from .._linalg.hessian import Hessian
from .._linalg.krylov import typical_curvature
from .._numbers import EPS, Array, largest, length
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._tune import T
from .nitro_steps import CGStop, Region, normal_step, tangential_step

NORMAL_SHARE = 0.8  # ζ
PENALTY_SHARE = 0.3  # ρ
ACCEPTANCE = 1e-8  # η
DIRECT_TRIALS = 3


def nitro(problem: SlackProblem, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    barrier, merit = Barrier(problem, iterate, options), Merit(problem, options)
    trust = TrustRegion(problem, options, merit)
    while True:
        iterate.radius, iterate.penalty = trust.radius, merit.penalty
        iterate.barrier_tolerance = barrier.tolerance
        yield iterate
        hessian = problem.hessian(iterate.point, iterate.y, products_only=True)
        following = None
        if hessian.operator is None and options.primal_dual and T.get("direct", 1):
            following = direct_step(Newton(problem, iterate, hessian), barrier, merit)
        if following is not None:
            trust.follow(iterate.point, following.point)
        else:
            barrier.lower_if_solved(iterate)
            following = trust.step(iterate, hessian, barrier.mu)
        if following is None:
            return
        iterate = following


class Merit:
    """The merit function (2.8), and the penalty parameter procedure."""

    def __init__(self, problem: SlackProblem, options: Options) -> None:
        self._problem = problem
        self.penalty = self._least = options.initial_constr_penalty or T.get("nu0", 1e-2)
        self._mu = math.nan

    def predict(self, point: Point, mu: float, model: float, step: Array) -> float:
        """pred of (3.49) for a step that changes the quadratic model by `model`."""
        if mu != self._mu:
            self.penalty, self._mu = max(self._least, T.get("nudec", 0.1) * self.penalty), mu
        elif T.get("nudec2", 1) < 1:
            self.penalty = max(self._least, T["nudec2"] * self.penalty)
        gain = point.infeasibility - length(point.residual + point.row_change(step))  # (3.50)
        if gain > self._problem.noise(point)[1]:
            self.penalty = max(self.penalty, model / ((1 - PENALTY_SHARE) * gain))  # (3.52)
        return self.penalty * gain - model

    def ratio(self, point: Point, trial: Point | None, predicted: float) -> float:
        """ared / pred of (3.54). Where both are lost in noise it is near 1."""
        if trial is None:
            return -math.inf
        noise, row_noise = self._problem.noise(point)
        noise += self.penalty * row_noise + 1e-300
        actual = point.barrier_objective(self._mu) - trial.barrier_objective(self._mu)
        actual += self.penalty * (point.infeasibility - trial.infeasibility)
        if trial.is_wild_step_from(point):
            return -1.0
        return (actual + noise) / (predicted + noise) if predicted > -noise else -math.inf


def direct_step(newton: Newton, barrier: Barrier, merit: Merit) -> Iterate | None:
    """The factorised Newton step, if the model is convex and a few trials lower the merit."""
    problem, point = newton.problem, newton.iterate.point
    if not (newton.kkt.factor_convex() if T.get("dshift", 0) else newton.kkt.factor()):
        return None

    def along(step: Step, trials: int) -> Trial | None:
        if newton.longest(step, mu) < T.get("dmin", 1e-5):
            return None
        slope = float(barrier_gradient(problem, point, mu).dot(step.w))
        bend = max(newton.curvature(step.w), 0.0) / 2
        predicted = merit.predict(point, mu, slope + bend, step.w) + bend
        for trial, alpha in newton.trials(step, mu, trials, T.get("nfollow", 0.1)):
            is_lower = merit.ratio(point, trial.point, alpha * predicted) >= ACCEPTANCE
            if is_lower and problem.differentiate(trial.point):
                return trial
        return None

    corrected, mu = barrier.choose(newton), barrier.mu
    trial = (corrected and along(corrected, 1)) or along(newton.step(mu), T.get("dtr", DIRECT_TRIALS))
    if T.get("dbg") and trial:
        print(f"      direct a={trial.length:.1e} free={barrier.is_free} nu={merit.penalty:.1e}")
    return trial and advance(problem, newton.iterate, trial, mu)


class TrustRegion:
    """Algorithm III's inner iteration."""

    def __init__(self, problem: SlackProblem, options: Options, merit: Merit) -> None:
        self._problem, self._merit, self._primal_dual = problem, merit, options.primal_dual
        self.radius = options.initial_tr_radius or 1.0
        self._system = problem.new_kkt_system()
        self._region: Region | None = None
        self._mu = self._softness = math.nan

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
        self._softness = max(mu, T.get("soft", 0) * typical_curvature(hessian.__matmul__, problem.n)) if T.get("soft", 0) else 0
        region = self._region
        if region is None or region.point is not point or self._softness:
            region = self._region_at(point, iterate.z)
        z = iterate.z if self._primal_dual else mu / point.distance
        sigma = problem.bounds.total(z / point.distance)  # (3.11) or (3.1)
        gradient, fraction = barrier_gradient(problem, point, mu), boundary_fraction(mu)
        tolerance = min(T.get("cgtol", 0.01), max(iterate.error(), 1e-8) ** 0.5)

        def times(step: Array) -> Array:
            product = sigma * step
            product[: problem.n] += hessian @ step[: problem.n]
            return product

        while region.is_factored and self.radius > EPS:
            normal = normal_step(region, NORMAL_SHARE * self.radius, T.get("nfrac", 0.5) * fraction)
            step, stop, count = tangential_step(region, gradient, times, normal, self.radius, fraction, tolerance)
            self._system.tally.cg_iterations += count
            size = region.norm(step)
            predicted = self._merit.predict(point, mu, float(step.dot(gradient + times(step) / 2)), step)
            trial = problem.evaluate(point.w + step, follow=T.get("nfollow", 0.1))
            ratio = self._merit.ratio(point, trial, predicted)
            if ratio < T.get("socr", ACCEPTANCE) and trial is not None and region.norm(normal) <= T.get("socn", 1) * size and trial.infeasibility > point.infeasibility:
                second = self._corrected(region, step, trial, fraction)
                if (r2 := self._merit.ratio(point, second, predicted)) > ratio:
                    trial, ratio = second, r2
            if T.get("dbg"):
                print(f"      tr r={self.radius:.0e} |d|={size:.0e} |v|={region.norm(normal):.0e} {stop.name[:4]}{count} ratio={ratio:.1e} nu={self._merit.penalty:.0e}")
            if ratio >= ACCEPTANCE and trial is not None and problem.differentiate(trial):
                growth = 7 if ratio >= 0.9 else 2 if ratio >= 0.3 else 0  # (3.55)
                self.radius = max(growth * size, self.radius)
                guess = np.maximum(mu / point.distance - z / point.distance * problem.bounds.change(step), 0.01 * z)
                return self._with_multipliers(trial, guess, mu, stop)
            self.radius = min(size, self.radius) * min(0.5, max(0.1, 1 / (2 - min(ratio, 0.0))))
        return None

    def _region_at(self, point: Point, z) -> Region:
        if self._softness:
            metric = self._problem.bounds.total(z / point.distance / self._softness)
        else:
            metric = self._problem.bounds.total(point.distance**-2.0)  # (3.16)
        metric[: self._problem.n] += 1.0
        self._region = Region(self._problem, point, metric, self._system)
        return self._region

    def _corrected(self, region: Region, step: Array, trial: Point, fraction: float) -> Point | None:
        """Procedure SOC."""
        bend = trial.residual - region.point.residual - region.point.row_change(step)
        kept = self._problem.kept
        bend[kept] = (trial.w - region.point.w - step)[self._problem.n + kept]
        step = step + region.shortest_with(-bend)
        if region.share_inside(np.zeros(len(step)), step, fraction) < 1:
            return None
        return self._problem.evaluate(region.point.w + step, follow=T.get("nfollow", 0.1))

    def _with_multipliers(self, point: Point, guess, mu: float, stop: CGStop) -> Iterate | None:
        """The least-squares estimates (3.12), from the factorisation that the next step will use."""
        problem, region = self._problem, self._region_at(point, guess)
        if not region.is_factored:
            return None
        projected, y = region.project(-barrier_gradient(problem, point, mu))
        central = mu / point.distance
        weight = guess / point.distance / self._softness if self._softness else point.distance**-2.0
        z = central - problem.bounds.change(projected) * weight
        z = near_centre(np.where(z > 0, z, central), point, mu)  # (3.14)
        iterate = Iterate(problem, point, y, z, mu)
        iterate.cg_stop = int(stop)
        return iterate
