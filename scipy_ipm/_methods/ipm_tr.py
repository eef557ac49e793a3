"""The trust-region method of Yamashita, Yabe and Tanabe (1998), with its nonmonotone step."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._interior.correctors import Predictor
from .._interior.iterate import Iterate, Step, StepKind, near_centre, to_boundary
from .._interior.newton import Newton, PlainNewton, advance, barrier_gradient
from .._interior.trial_points import trial_point
from .._interior.workspace import Workspace
from .._linalg.hessian import Hessian
from .._numbers import EPS, Array, largest, length
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

SUPERLINEAR = 1.6  # 1 + τ1
FAR_MU_SHARE = 0.1  # Of the mean of d z.
CENTRED = 1e3  # M_c
BOX = 1e3  # M_L and M_U
PENALTY_MARGIN = 1.2
REMEMBERED_POINTS = 5
FIRST_RADIUS = 10.0  # Times the size of x.
BLEND_SHARES = np.arange(10) / 10


# Lowers μ further if it can, and gives the step for the result.
Aim: TypeAlias = Callable[[Newton, float, float], tuple[float, Step]]


def ipm_tr(iterate: Iterate, work: Workspace) -> Iterator[Iterate]:
    return _iterates(iterate, work, Newton, _predicted_step)


def published_ipm_tr(iterate: Iterate, work: Workspace) -> Iterator[Iterate]:
    return _iterates(iterate, work, PlainNewton, _plain_step)


def _plain_step(newton: Newton, mu: float, least_mu: float) -> tuple[float, Step]:
    """The paper leaves open how μ falls far from a solution."""
    mu = max(min(mu, FAR_MU_SHARE * newton.iterate.gap), least_mu)
    return mu, newton.step(mu)


def _predicted_step(newton: Newton, mu: float, least_mu: float) -> tuple[float, Step]:
    step = None
    if len(newton.iterate.z):
        predictor = Predictor(newton)
        mu = max(min(mu, predictor.mu()), least_mu)
        step = predictor.corrected(mu)
    return mu, step or newton.step(mu)


def _iterates(
    iterate: Iterate, work: Workspace, equations: type[Newton], aim: Aim
) -> Iterator[Iterate]:
    """Algorithm IPTR."""
    problem, options = iterate.problem, work.options
    merit, residual = Merit(problem, options), Residual(iterate, options)
    trust = TrustRegion(iterate, merit, options)
    mu = math.inf
    while True:
        iterate.penalty, iterate.barrier_tolerance = merit.penalty, residual.limit * iterate.mu
        yield iterate
        newton = equations.shifted(iterate, work.hessian(iterate), work.solver)
        if newton is None:
            return
        following, least_mu = None, work.tolerances.smallest_mu(iterate)
        if mu == math.inf or residual.at(iterate, mu) <= residual.limit * mu:  # (3.1)
            mu = max(min(mu, min(residual.at(iterate, 0.0), 1e9) ** SUPERLINEAR), least_mu)  # (L5)
            mu, step = aim(newton, mu, least_mu)
            following = nonmonotone_step(newton, step, mu, merit)
        if following is None:
            following = trust.step(newton, mu)
        else:
            trust.follow(iterate.point, following.point)
        if following is None:
            return
        iterate = following


class Residual:
    """The scaled residual φ of section 6.3.3."""

    def __init__(self, start: Iterate, options: Options) -> None:
        self._residual_scale = max(1.0, len(start.y), _sum(start.point.residual))
        given = options.initial_barrier_tolerance
        self.limit = given / options.initial_barrier_parameter if given else CENTRED

    def at(self, iterate: Iterate, mu: float) -> float:
        point = iterate.point
        return max(
            _sum(iterate.dual_residual) / max(len(point.w), _sum(point.gradient)),
            _sum(point.residual) / self._residual_scale,
            _sum(iterate.products - mu) / max(1, len(iterate.z)),
        )


class Merit:
    """The barrier-penalty function F of (1.6)."""

    def __init__(self, problem: SlackProblem, options: Options) -> None:
        self._problem = problem
        self.penalty = options.initial_constr_penalty or 0.0
        self._recent: deque[tuple[float, float, float]] = deque(maxlen=REMEMBERED_POINTS)

    def cover(self, multipliers: Array, may_fall: bool) -> None:
        """(G6): ρ must exceed the multipliers. It falls half way to what they need."""
        needed = PENALTY_MARGIN * largest(multipliers) + 1e-6
        self.penalty = max(needed, (self.penalty + needed) / 2 if may_fall else self.penalty)

    def at(self, point: Point, mu: float) -> float:
        return point.barrier_objective(mu) + self.penalty * _sum(point.residual)

    def noise(self, point: Point) -> float:
        objective, constr = self._problem.noise(point)
        return objective + self.penalty * constr * math.sqrt(self._problem.m)

    def ceiling(self, point: Point, mu: float) -> float:
        """The bounding parameter λ: the highest F, at the current μ and ρ, among recent points."""
        self._recent.append((point.objective, point.barrier, _sum(point.residual)))
        highest = max(
            f + mu * barrier + self.penalty * constr for f, barrier, constr in self._recent
        )
        return highest + self.noise(point)


def nonmonotone_step(newton: Newton, step: Step, mu: float, merit: Merit) -> Iterate | None:
    """Step 2: the longest Newton step, if it leaves F below λ. F need not fall."""
    iterate = newton.iterate
    merit.cover(iterate.y + step.y, may_fall=True)
    ceiling = merit.ceiling(iterate.point, mu)
    trial = newton.search(step, mu, lambda trial, _: merit.at(trial.point, mu) < ceiling, trials=1)
    return advance(newton, trial, mu) if trial else None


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
        return (
            min(alpha, -self.slope / self.curvature) if self.curvature > 0 > self.slope else alpha
        )

    def gain(self, radius: float) -> float:
        return -self.change(self.best(radius))


class TrustRegion:
    """Algorithm TR."""

    def __init__(self, start: Iterate, merit: Merit, options: Options) -> None:
        self._problem, self._merit = start.problem, merit
        size = max(1.0, length(start.point.w[: start.problem.n] - start.problem.scales.origin))
        self.radius = options.initial_tr_radius or FIRST_RADIUS * size

    def follow(self, point: Point, reached: Point) -> None:
        """Trust at least as far as an accepted nonmonotone step went."""
        self.radius = max(self.radius, length((reached.w - point.w)[: self._problem.n]))

    def step(self, newton: Newton, mu: float) -> Iterate | None:
        """Shrink the radius until a step lowers F. None if it shrinks to nothing."""
        problem, merit, iterate = self._problem, self._merit, newton.iterate
        step, steepest, is_convex = newton.step(mu), None, not newton.factorization.shift
        latest = newton  # Only the latest factorisation can be used.
        merit.cover(iterate.y + step.y, may_fall=True)
        while self.radius > EPS * largest(iterate.point.w[: problem.n]) + 1e-100:
            line = self._line(newton, step, mu)
            # A convex model is least at the Newton step, so half of that gain settles (2.7).
            if not (is_convex and line.gain(self.radius) >= -line.change(1.0) / 2):
                if steepest is None:
                    # (2.2), with a multiple of I for D.
                    multiple = max(1.0, newton.factorization.shift)
                    plain = newton.shifted(iterate, Hessian(), newton.solver, multiple)
                    if plain is None:
                        return None
                    latest, steepest = plain, plain.step(mu)
                    merit.cover(iterate.y + steepest.y, may_fall=False)
                line = self._blend(newton, step, steepest, mu)
            alpha = line.best(self.radius)
            predicted = line.change(alpha) - merit.noise(iterate.point)
            reached, actual = self._try(latest, alpha * line.step.w, predicted, mu)
            is_accepted = reached is not None and actual <= 0 and problem.differentiate(reached)
            if not is_accepted or actual > predicted / 4:  # Step 4.
                self.radius = min(self.radius, alpha * line.size) / 2
            elif actual <= 3 * predicted / 4:
                self.radius = max(self.radius, 2 * alpha * line.size)
            if reached is not None and is_accepted:
                return self._advance(latest, reached, step, mu)
        return None

    def _line(self, newton: Newton, step: Step, mu: float) -> Line:
        point = newton.iterate.point
        gain = _sum(point.residual) - _sum(point.residual + point.residual_change(step.w))
        slope = barrier_gradient(self._problem, point, mu).dot(step.w) - self._merit.penalty * gain
        size = length(step.w[: self._problem.n])
        return Line(step, float(slope), newton.curvature(step.w), newton.longest(step, mu), size)

    def _blend(self, newton: Newton, step: Step, steepest: Step, mu: float) -> Line:
        """(5.3): the least share of steepest descent, in tenths, that satisfies (2.7)."""
        reference = self._line(newton, steepest, mu)
        for share in BLEND_SHARES:
            mixed = Step(
                *(share * a + (1 - share) * b for a, b in zip(steepest, step, strict=True))
            )
            line = self._line(newton, mixed, mu)
            if line.gain(self.radius) >= reference.gain(self.radius) / 2:
                return line
        return reference

    def _try(
        self, newton: Newton, dw: Array, predicted: float, mu: float
    ) -> tuple[Point | None, float]:
        """The trial point and ΔF, with a second-order correction if the step alone does poorly."""
        problem, merit, point = self._problem, self._merit, newton.iterate.point
        before = merit.at(point, mu) + merit.noise(point)

        def change(reached: Point | None) -> float:
            if reached is None or reached.is_far_worse_than(point):
                return math.inf
            return merit.at(reached, mu) - before

        trial = trial_point(problem, point.w + dw, newton.correct_residual)
        is_poor = newton.corrections > 0 and change(trial) > predicted / 4
        if trial is not None and is_poor and trial.infeasibility > point.infeasibility / 2:
            dw = dw + newton.correct_residual(-trial.linearisation_error(point))
            if to_boundary(point.distance, problem.bounds.change(dw), 1.0) >= 1:
                trial = min(
                    trial, trial_point(problem, point.w + dw, newton.correct_residual), key=change
                )
        return trial, change(trial)

    def _advance(self, newton: Newton, point: Point, step: Step, mu: float) -> Iterate:
        iterate = newton.iterate
        dz, alpha = box_step(iterate.z, step.z, point.distance, mu)
        y, z = iterate.y + alpha * step.y, near_centre(iterate.z + alpha * dz, point, mu)
        following = Iterate(self._problem, point, y, z, mu)
        following.radius, following.step_kind = self.radius, StepKind.TRUST_REGION
        return following


def box_step(z: Array, dz: Array, distance: Array, mu: float) -> tuple[Array, float]:
    """(2.8) and (2.9): the direction and length that keep each d z within a box around μ."""
    room = np.where(dz < 0, z - mu / BOX / distance, BOX * mu / distance - z)
    dz = np.where(room > 1e-12 * z, dz, 0.0)  # Otherwise on the box, and pointing out of it.
    return dz, to_boundary(np.maximum(room, 1e-300), -np.abs(dz), 1.0)


def _sum(vector: Array) -> float:
    return float(np.abs(vector).sum())
