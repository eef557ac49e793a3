"""The primal-dual penalty-barrier method of Forsgren and Gill (1998), which seeks minimisers."""

from collections.abc import Iterator

import numpy as np

from .._interior.barrier import Barrier
from .._interior.iterate import Iterate, Step, boundary_fraction, near_centre, to_boundary
from .._interior.newton import Newton
from .._interior.start import checked
from .._linalg.hessian import Hessian
from .._linalg.inertia_control import inverse_iteration, modify
from .._linalg.matrices import to_dense
from .._numbers import Array, largest
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._tune import T

PROXIMITY = 1.0  # ν
ARMIJO = 1e-4  # τ
TRIALS = 30
NEGLIGIBLE_CURVATURE = 1e-6


def pdpb(problem: SlackProblem, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    barrier, merit = Barrier(problem, iterate, options), Merit(problem, iterate, options)
    while True:
        merit.update_shifts(iterate)
        newton, downhill = factor(problem, iterate, merit)
        iterate.is_saddle = downhill is not None
        iterate.penalty, iterate.barrier_tolerance = 1 / merit.softness, barrier.tolerance
        yield iterate
        if newton is None:
            return
        corrected = barrier.choose(newton)
        following = None
        if corrected is not None and downhill is None:
            following = line_search(newton, corrected, None, merit, barrier.mu, trials=1)
        following = following or line_search(newton, newton.step(barrier.mu), downhill, merit, barrier.mu)
        if following is None and barrier.is_free:
            barrier.hold(iterate)
            following = line_search(newton, newton.step(barrier.mu), downhill, merit, barrier.mu)
        if following is None:
            return
        iterate = checked(problem, following)


class Merit:
    """M of (3.1), with the rows shifted by multiplier estimates and a μ of their own, `softness`."""

    def __init__(self, problem: SlackProblem, start: Iterate, options: Options) -> None:
        self._problem = problem
        self.softness = 1 / (options.initial_constr_penalty or T.get("pen0", 1e4))
        self.estimate = start.y
        self._errors = [start.error()]
        self._inner = 0.1
        self._age = 0
        self.cut = 1.0

    def update_shifts(self, iterate: Iterate) -> None:
        """The outer iteration."""
        error = iterate.error()
        self._age += 1
        mode = T.get("om", 0)
        if mode == 0:
            self.estimate = iterate.y
            primal = iterate.primal_error
            lag = self.softness * largest(iterate.y - self._last_y) if hasattr(self, "_last_y") else 0
            if self.cut < T.get("cut", 0.3) and self.cut_by_rows:
                self.softness = min(self.softness * T.get("up", 10), T.get("smax", 1e4))
            elif lag > T.get("lagf", 0.25) * primal > 0 and primal > T.get("lagp", 0.1) * self._last_primal:
                self.softness = max(self.softness / 10, 1e-14)
            self.softness = max(min(self.softness, T.get("sf", 1) * error), 1e-14) if error < T.get("sfe", 1e-2) and self.cut > 0.5 else self.softness
            self._last_y, self._last_primal = iterate.y, primal

    def stiffness(self) -> Array | float:
        """D of (2.11). A kept row has no residual to penalise."""
        if not self._problem.kept.size:
            return self.softness
        dual = np.full(self._problem.m, self.softness)
        dual[self._problem.kept] = 0.0
        return dual

    def misfit(self, point: Point, y: Array) -> Array:
        """D (π - y), where π is the multiplier that the penalty implies, (2.1)."""
        return point.residual - self.stiffness() * (y - self.estimate)

    def at(self, point: Point, y: Array, z: Array, mu: float) -> float:
        misfit, residual, products = self.misfit(point, y), point.residual, point.distance * z / mu
        penalty = (residual.dot(residual) + PROXIMITY * misfit.dot(misfit)) / (2 * self.softness)
        off_centre = mu * (products - 1 - np.log(products)).sum()
        return float(point.barrier_objective(mu) + self.estimate.dot(residual) + penalty + PROXIMITY * off_centre)

    def slope(self, iterate: Iterate, step: Step, mu: float) -> float:
        """The gradient (3.2a) times a step."""
        point, z, bounds = iterate.point, iterate.z, self._problem.bounds
        misfit, central = self.misfit(point, iterate.y), mu / point.distance
        rows = self.estimate + (point.residual + PROXIMITY * misfit) / self.softness
        rows[self._problem.kept] = 0.0
        by_distance = mu * bounds.damping - central + PROXIMITY * (z - central)
        return float(
            point.gradient.dot(step.w)
            + rows.dot(point.row_change(step.w))
            + by_distance.dot(step.distance)
            + PROXIMITY * ((point.distance - mu / z).dot(step.z) - misfit.dot(step.y))
        )


def factor(problem: SlackProblem, iterate: Iterate, merit: Merit) -> tuple[Newton | None, Step | None]:
    """Factor (2.10), mended to (4.6) if need be. Also the direction of negative curvature, if any."""
    hessian, kkt = problem.hessian(iterate.point, iterate.y), problem.kkt
    newton = Newton(problem, iterate, hessian, merit.stiffness())
    newton.residual = merit.misfit(iterate.point, iterate.y)
    if kkt.factor():
        return newton, None
    matrix = kkt.small_matrix()
    mend = None if matrix is None else modify(matrix, problem.n)
    if mend is not None:
        own = 0.0 if hessian.matrix is None else to_dense(hessian.matrix)
        kkt.load(Hessian(own + mend.addition), iterate.point.jacobian, newton.sigma, merit.stiffness())
    if not kkt.factor_convex():
        return None, None
    if not problem.curvature.is_exact or iterate.dual_error > T.get("near", 1e-2):
        return newton, None
    if mend is not None:
        least, forcing = mend.least_eigenvalue, mend.forcing
    else:
        least, forcing = inverse_iteration(kkt, problem.n, problem.slacks, problem.m)
    if least > -NEGLIGIBLE_CURVATURE:
        return newton, None
    top = np.concatenate((forcing, np.zeros(problem.slacks)))
    return newton, newton.complete(*kkt.solve(top, np.zeros(problem.m)))  # (4.9)


def line_search(
    newton: Newton, step: Step, downhill: Step | None, merit: Merit, mu: float, trials: int = TRIALS
) -> Iterate | None:
    """Algorithm 3.1's backtracking, in the primal and dual variables together."""
    problem, iterate = newton.problem, newton.iterate
    curvature = 0.0
    if downhill is not None:
        sign = -1.0 if merit.slope(iterate, downhill, mu) > 0 else 1.0
        step = Step(*(s + sign * d for s, d in zip(step, downhill, strict=True)))
        curvature = min(newton.curvature(step.w), 0.0)
    slope = min(merit.slope(iterate, step, mu), 0.0)
    noise, row_noise = problem.noise(iterate.point)
    noise += row_noise * (largest(iterate.y) + (iterate.point.infeasibility + row_noise) / merit.softness)
    before = merit.at(iterate.point, iterate.y, iterate.z, mu) + noise
    first = None
    for (point, taken, length), alpha in newton.trials(step, mu, trials, T.get("pfollow", 0.1)):
        wanted = before + ARMIJO * alpha * (slope + alpha * curvature / 2)
        longest = to_boundary(iterate.z, taken.z, boundary_fraction(mu))
        y = iterate.y + max(length, longest) * taken.y if T.get("pay", 1) else iterate.y + length * taken.y
        z = near_centre(iterate.z + longest * taken.z, point, mu)
        ok = merit.at(point, y, z, mu) <= wanted
        if not ok and T.get("pcommon", 1):
            y = iterate.y + length * taken.y
            z = near_centre(iterate.z + min(length, longest) * taken.z, point, mu)
            ok = merit.at(point, y, z, mu) <= wanted
        if not ok and T.get("flex", 0):
            soft = merit.softness
            merit.softness = max(soft, T["flex"])
            ok = point.infeasibility <= max(10 * iterate.point.infeasibility, 1.0) and merit.at(point, y, z, mu) <= merit.at(iterate.point, iterate.y, iterate.z, mu) + ARMIJO * alpha * slope * 0
            merit.softness = soft
        if first is None:
            first = alpha
            merit.cut_by_rows = point.infeasibility > iterate.point.infeasibility
        merit.cut = alpha / first
        if ok and problem.differentiate(point):
            if T.get("dbg"):
                print(f"      a={length:.1e} az={longest:.0e} sh={newton.kkt.shift:.0e} soft={merit.softness:.0e} neg={downhill is not None} y={largest(y):.0e}")
            return Iterate(problem, point, y, z, mu)
    return None
