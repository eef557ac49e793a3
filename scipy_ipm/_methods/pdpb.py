"""The primal-dual penalty-barrier method of Forsgren and Gill (1998), which seeks minimisers."""

import math
from collections.abc import Iterator

import numpy as np

from .._interior.barrier import Barrier
from .._interior.iterate import Iterate, Step, boundary_fraction, near_centre, to_boundary
from .._interior.multipliers import reviewed
from .._interior.newton import Newton
from .._linalg.hessian import Hessian
from .._linalg.inertia_control import mend, probe_curvature
from .._linalg.matrices import to_dense
from .._numbers import Array, largest
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

PROXIMITY = 1.0  # ν
ARMIJO = 1e-4  # τ
TRIALS = 30
FIRST_PENALTY = 1e8
SOFTNESS_RANGE = (1e-14, 1e4)
DEEP_CUT = 0.3
NEARLY_STATIONARY = 1e-2
NEGLIGIBLE_CURVATURE = 1e-6


def pdpb(problem: SlackProblem, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    """Algorithm 3.1. It factors before it yields, so that the monitor never stops at a saddle."""
    barrier, merit = Barrier(problem, iterate, options), Merit(problem, iterate, options)
    while True:
        newton, downhill = factor(problem, iterate, merit)
        iterate.is_saddle = downhill is not None
        iterate.penalty, iterate.barrier_tolerance = 1 / merit.softness, barrier.tolerance
        yield iterate
        if newton is None:
            return
        corrected, following = barrier.choose(newton), None
        if corrected is not None and downhill is None:
            following = merit.search(newton, corrected, None, barrier.mu, trials=1)
        following = following or merit.search(newton, newton.step(barrier.mu), downhill, barrier.mu)
        if following is None and barrier.is_free:
            barrier.hold(iterate)
            following = merit.search(newton, newton.step(barrier.mu), downhill, barrier.mu)
        if following is None:
            return
        before, iterate = iterate, reviewed(problem, iterate, following)
        merit.shift_to(before, iterate)


class Merit:
    """M of (3.1). The rows are shifted by multiplier estimates and have their own μ: `softness`."""

    def __init__(self, problem: SlackProblem, start: Iterate, options: Options) -> None:
        self._problem, self.estimate = problem, start.y
        self.softness = 1 / (options.initial_constr_penalty or FIRST_PENALTY)
        self._was_cut_by_rows = False

    def shift_to(self, before: Iterate, iterate: Iterate) -> None:
        """The outer iteration: new estimates, and a penalty that neither cuts steps nor lags."""
        lag, residual = self.softness * largest(iterate.y - before.y), iterate.primal_error
        if self._was_cut_by_rows:
            self.softness *= 10
        elif lag > residual / 4 > before.primal_error / 40:
            self.softness /= 10
        elif iterate.error() < NEARLY_STATIONARY:  # For a superlinear finish.
            self.softness = min(self.softness, iterate.error())
        self.softness = min(max(self.softness, SOFTNESS_RANGE[0]), SOFTNESS_RANGE[1])
        self.estimate = iterate.y

    def dual_diagonal(self) -> Array | float:
        """D of (2.11). A kept row has no residual to penalise."""
        if not self._problem.kept.size:
            return self.softness
        dual = np.full(self._problem.m, self.softness)
        dual[self._problem.kept] = 0.0
        return dual

    def misfit(self, point: Point, y: Array) -> Array:
        """D (π - y), where π of (2.1) is the multiplier that the penalty implies."""
        return point.residual - self.dual_diagonal() * (y - self.estimate)

    def at(self, point: Point, y: Array, z: Array, mu: float) -> float:
        misfit, residual, ratios = self.misfit(point, y), point.residual, point.distance * z / mu
        penalty = (residual.dot(residual) + PROXIMITY * misfit.dot(misfit)) / (2 * self.softness)
        off_centre = PROXIMITY * mu * (ratios - 1 - np.log(ratios)).sum()
        return float(
            point.barrier_objective(mu) + self.estimate.dot(residual) + penalty + off_centre
        )

    def slope(self, iterate: Iterate, step: Step, mu: float) -> float:
        """The gradient (3.2a) times a step."""
        point, z, bounds = iterate.point, iterate.z, self._problem.bounds
        misfit, central = self.misfit(point, iterate.y), mu / point.distance
        by_row = self.estimate + (point.residual + PROXIMITY * misfit) / self.softness
        by_distance = mu * bounds.damping - central + PROXIMITY * (z - central)
        return float(
            point.gradient.dot(step.w)
            + by_row.dot(point.row_change(step.w))
            + by_distance.dot(step.distance)
            + PROXIMITY * ((point.distance - mu / z).dot(step.z) - misfit.dot(step.y))
        )

    def search(
        self, newton: Newton, step: Step, downhill: Step | None, mu: float, trials: int = TRIALS
    ) -> Iterate | None:
        """Backtrack along s + d, in the primal and dual variables together."""
        problem, iterate, start = self._problem, newton.iterate, newton.iterate.point
        curvature = 0.0
        if downhill is not None:
            sign = -math.copysign(1.0, self.slope(iterate, downhill, mu))
            step = Step(*(s + sign * d for s, d in zip(step, downhill, strict=True)))
            curvature = min(newton.curvature(step.w), 0.0)
        slope, longest = min(self.slope(iterate, step, mu), 0.0), newton.longest(step, mu)
        noise, row_noise = problem.noise(start)
        noise += row_noise * (
            largest(iterate.y) + (start.infeasibility + row_noise) / self.softness
        )
        before, rows_rose = self.at(start, iterate.y, iterate.z, mu) + noise, False
        for (point, taken, length), alpha in newton.trials(step, mu, trials):
            rows_rose = rows_rose or point.infeasibility > start.infeasibility
            wanted = before + ARMIJO * alpha * (slope + alpha * curvature / 2)
            dual = to_boundary(iterate.z, taken.z, boundary_fraction(mu))
            # The multipliers' own longest step if M allows it; otherwise the paper's common one.
            own, common = (max(length, dual), dual), (length, min(length, dual))
            for y_length, z_length in [own] if own == common else [own, common]:
                y = iterate.y + y_length * taken.y
                z = near_centre(iterate.z + z_length * taken.z, point, mu)
                if self.at(point, y, z, mu) <= wanted and problem.differentiate(point):
                    self._was_cut_by_rows = rows_rose and alpha < DEEP_CUT * longest
                    return Iterate(problem, point, y, z, mu)
        return None


def factor(
    problem: SlackProblem, iterate: Iterate, merit: Merit
) -> tuple[Newton | None, Step | None]:
    """Factor (2.10), mended to (4.6) if need be. Also a direction of negative curvature, if any."""
    hessian, kkt = problem.hessian(iterate.point, iterate.y), problem.kkt
    misfit = merit.misfit(iterate.point, iterate.y)
    newton = Newton(problem, iterate, hessian, merit.dual_diagonal(), residual=misfit)
    # Section 3.3: such a direction is needed only near a stationary point.
    seeks_curvature = problem.curvature.is_exact and iterate.dual_error < NEARLY_STATIONARY
    is_convex, mended = kkt.factor(), None
    if is_convex and not (seeks_curvature and hessian.operator):
        return newton, None
    if not is_convex:
        matrix = kkt.small_matrix()
        mended = None if matrix is None else mend(matrix, problem.n)
        if mended is not None:
            own = 0.0 if hessian.matrix is None else to_dense(hessian.matrix)
            convex = Hessian(own + mended.addition)
            kkt.load(convex, iterate.point.jacobian, newton.sigma, merit.dual_diagonal())
        if not kkt.factor_convex():
            return None, None
    if not seeks_curvature:
        return newton, None
    least, forcing = mended.curvature if mended else probe_curvature(kkt)
    if least > -NEGLIGIBLE_CURVATURE:
        return newton, None
    top = np.concatenate((forcing, np.zeros(problem.slacks)))
    return newton, newton.complete(*kkt.solve(top, np.zeros(problem.m)))  # (4.9)
