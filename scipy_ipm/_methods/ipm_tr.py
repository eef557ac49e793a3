"""The trust-region method of Yamashita, Yabe and Tanabe (1998), with its nonmonotone step."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._interior.barrier import Predictor, smallest_mu
from .._interior.iterate import Iterate, Step, boundary_fraction, near_centre, to_boundary
from .._interior.newton import Newton, Trial, advance, barrier_gradient
from .._interior.start import checked
from .._linalg.hessian import Hessian, LowRank
from .._numbers import EPS, Array, largest, length
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._tune import T

SUPERLINEAR = 1.6  # 1 + τ1
BOX = 1e3  # M_L and M_U
REMEMBERED_POINTS = 5


def ipm_tr(problem: SlackProblem, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    """Algorithm IPTR."""
    merit, residual = Merit(problem, options), Residual(problem, iterate, options)
    trust = TrustRegion(problem, merit, options)
    mu, floor = math.inf, smallest_mu(problem, options)
    while True:
        iterate.penalty = merit.penalty
        iterate.barrier_tolerance = residual.tolerance * iterate.mu
        yield iterate
        newton = Newton(problem, iterate, problem.hessian(iterate.point, iterate.y))
        if not newton.kkt.factor_convex():
            return
        following = None
        if mu == math.inf or residual.at(iterate, mu) <= residual.tolerance * mu:  # (3.1)
            predictor = Predictor(newton) if len(iterate.z) else None
            error = residual.at(iterate, 0.0)
            if predictor is None:
                mu = min(mu, error * min(1.0, error) ** (SUPERLINEAR - 1))
            else:
                mu = max(min(T.get("mudec", 1) * mu, predictor.mu(), T.get("xi", 1) * min(error, 1e9) ** SUPERLINEAR), floor)  # (L5)
            step = (predictor and predictor.corrected(mu)) or newton.step(mu)
            following = nonmonotone_step(newton, step, mu, merit)
            if following is not None:
                trust.radius = max(trust.radius, length((following.point.w - iterate.point.w)[: problem.n]))
        following = following or trust.step(newton, mu)
        if following is None:
            return
        iterate = following


class Residual:
    """The scaled residual φ of section 6.3.3."""

    def __init__(self, problem: SlackProblem, start: Iterate, options: Options) -> None:
        self._rows = max(1.0, problem.m, _sum(start.point.residual))
        given = options.initial_barrier_tolerance
        self.tolerance = given / options.initial_barrier_parameter if given else T.get("mc", 1000.0)
        """M_c"""

    def at(self, iterate: Iterate, mu: float) -> float:
        point, n = iterate.point, len(iterate.point.w)
        return max(
            _sum(iterate.dual_residual) / max(n, _sum(point.gradient)),
            _sum(point.residual) / self._rows,
            _sum(iterate.products - mu) / max(1, len(iterate.z)),
        )


class Merit:
    """The barrier-penalty function F of (1.6)."""

    def __init__(self, problem: SlackProblem, options: Options) -> None:
        self._problem = problem
        self.penalty = options.initial_constr_penalty or 0.0
        self._recent: deque[tuple[float, float, float]] = deque(maxlen=T.get("nm", REMEMBERED_POINTS))

    def cover(self, multipliers: Array, may_fall: bool = False) -> None:
        """(G6): ρ must exceed the multipliers."""
        needed = T.get("rhof", 1.2) * largest(multipliers) + 1e-6
        self.penalty = max(needed, (self.penalty + needed) / 2 * T.get("rhod", 1) if may_fall else self.penalty)

    def at(self, point: Point, mu: float) -> float:
        return point.barrier_objective(mu) + self.penalty * _sum(point.residual)

    def noise(self, point: Point) -> float:
        objective, rows = self._problem.noise(point)
        return objective + self.penalty * rows * math.sqrt(self._problem.m)

    def ceiling(self, point: Point, mu: float) -> float:
        """The bounding parameter λ: the highest F, with today's μ and ρ, among recent points."""
        self._recent.append((point.objective, point.barrier, _sum(point.residual)))
        highest = max(f + mu * barrier + self.penalty * rows for f, barrier, rows in self._recent)
        return highest + self.noise(point)


def nonmonotone_step(newton: Newton, step: Step, mu: float, merit: Merit) -> Iterate | None:
    """Step 2: the longest Newton step, if it leaves F below λ. F need not fall."""
    problem, iterate = newton.problem, newton.iterate
    merit.cover(iterate.y + step.y, may_fall=True)
    ceiling = merit.ceiling(iterate.point, mu)
    for trial, _ in newton.trials(step, mu, 1, T.get("tfollow", 0.1)):
        if merit.at(trial.point, mu) < ceiling and problem.differentiate(trial.point):
            if T.get("dbg"):
                print(f"      nm a={trial.length:.1e} shift={newton.kkt.shift:.0e} rho={merit.penalty:.1e}")
            return advance(problem, iterate, trial, mu)
    return None


class Line(NamedTuple):
    """The model F_q along a direction, for lengths up to 1."""

    step: Step
    slope: float
    curvature: float
    longest: float
    size: float

    def change(self, alpha: float) -> float:
        return alpha * (self.slope + alpha * self.curvature / 2)

    def best(self, radius: float) -> float:
        """α* of (2.12)."""
        alpha = min(self.longest, radius / self.size) if self.size else self.longest
        return min(alpha, -self.slope / self.curvature) if self.curvature > 0 > self.slope else alpha


class TrustRegion:
    """Algorithm TR."""

    def __init__(self, problem: SlackProblem, merit: Merit, options: Options) -> None:
        self._problem, self._merit = problem, merit
        self.radius = options.initial_tr_radius or T.get("r0", 10) * max(1.0, length(problem.start.w[: problem.n]))

    def step(self, newton: Newton, mu: float) -> Iterate | None:
        """Shrink the radius until a step lowers F. None if it shrinks to nothing."""
        problem, merit, iterate = self._problem, self._merit, newton.iterate
        point, step, steepest = iterate.point, newton.step(mu), None
        is_convex = not newton.kkt.shift
        merit.cover(iterate.y + step.y, may_fall=T.get("fall", 1))
        solver = newton
        while self.radius > EPS * largest(point.w[: problem.n]) + 1e-100:
            line = self._line(newton, step, mu)
            # A convex model is least at the Newton step, so half of that decrease settles (2.7).
            if not ((is_convex or T.get("cvx", 0)) and line.change(line.best(self.radius)) <= line.change(1.0) / 2):
                if steepest is None:
                    solver = self._steepest_system(newton, step)
                    steepest = solver.step(mu)
                    merit.cover(iterate.y + steepest.y)
                line = self._blend(newton, step, steepest, mu)
            alpha = line.best(self.radius)
            noise = merit.noise(point)
            predicted, before = line.change(alpha) - noise, merit.at(point, mu) + noise
            reached = problem.evaluate(point.w + alpha * line.step.w, follow=1.0)
            actual = math.inf if reached is None else merit.at(reached, mu) - before
            if T.get("tsoc", 1) and reached is not None and actual > predicted * T.get("tsocr", 0.25) and reached.infeasibility > point.infeasibility * (1 - alpha / 2):
                bend = reached.residual - point.residual - alpha * point.row_change(line.step.w)
                total = alpha * line.step.w + solver.kkt.solve(np.zeros(len(point.w)), -bend)[0]
                if to_boundary(point.distance, problem.bounds.change(total), 0.9999) >= 1:
                    second = problem.evaluate(point.w + total, follow=1.0)
                    if second is not None and merit.at(second, mu) - before < actual:
                        reached, actual = second, merit.at(second, mu) - before
            if reached is not None and reached.is_wild_step_from(point):
                actual = math.inf
            is_accepted = reached is not None and actual <= 0 and problem.differentiate(reached)
            if T.get("dbg"):
                print(f"      tr r={self.radius:.0e} a={alpha:.0e} sd={steepest is not None} sh={newton.kkt.shift:.0e} ratio={actual/predicted:.1e} rho={merit.penalty:.0e}")
            if not is_accepted or actual > predicted / 4:  # Step 4.
                self.radius = min(self.radius, alpha * line.size) / 2
            elif actual <= 3 * predicted / 4:
                self.radius = max(self.radius, T.get("rgrow", 2) * alpha * line.size)
            if is_accepted:
                return self._advance(iterate, reached, step, mu)
        return None

    def _line(self, newton: Newton, step: Step, mu: float) -> Line:
        point = newton.iterate.point
        gain = _sum(point.residual) - _sum(point.residual + point.row_change(step.w))
        slope = barrier_gradient(self._problem, point, mu).dot(step.w) - self._merit.penalty * gain
        size = length(step.w[: self._problem.n])
        return Line(step, float(slope), newton.curvature(step.w), newton.longest(step, mu), size)

    def _steepest_system(self, newton: Newton, step) -> Newton:
        """(2.2), with a multiple of I for D."""
        n = self._problem.n
        size = T.get("D", 1.0) * max(1.0, newton.kkt.shift)
        system = Newton(self._problem, newton.iterate, Hessian())
        system.kkt.factor_convex(size)
        return system

    def _blend(self, newton: Newton, step: Step, steepest: Step, mu: float) -> Line:
        """(5.3): the least share of steepest descent, in tenths, that satisfies (2.7)."""
        reference = self._line(newton, steepest, mu)
        wanted = reference.change(reference.best(self.radius)) / 2
        for share in np.arange(10) / 10:
            mixed = Step(*(share * a + (1 - share) * b for a, b in zip(steepest, step, strict=True)))
            line = self._line(newton, mixed, mu)
            if line.change(line.best(self.radius)) <= wanted:
                return line
        return reference

    def _advance(self, iterate: Iterate, point: Point, step: Step, mu: float) -> Iterate:
        dz, alpha = box_step(iterate.z, step.z, point.distance, mu)
        y, z = iterate.y + alpha * step.y, iterate.z + alpha * dz
        if T.get("box", 1) == 0:
            following = advance(self._problem, iterate, Trial(point, step, 0.0), mu)
        else:
            following = checked(self._problem, Iterate(self._problem, point, y, near_centre(z, point, mu), mu))
        following.radius = self.radius
        return following


def box_step(z: Array, dz: Array, distance: Array, mu: float) -> tuple[Array, float]:
    """(2.8) and (2.9): the direction and length that keep each d z within a box around μ."""
    box = T.get("M", BOX)
    room = np.where(dz < 0, z - mu / box / distance, box * mu / distance - z)
    dz = np.where(room > 1e-12 * z, dz, 0.0)  # On the box and pointing out of it.
    return dz, to_boundary(np.maximum(room, 1e-300), -np.abs(dz), 1.0)


def _sum(vector: Array) -> float:
    return float(np.abs(vector).sum())
