"""LOQO."""

import math
from collections.abc import Iterator

import numpy as np

from .._interior.barrier import AdaptiveBarrier, boundary_fraction
from .._interior.iterate import Iterate, Step, near_centre, to_boundary
from .._interior.newton import Newton, barrier_gradient
from .._numbers import largest
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._tune import T


def loqo(problem: SlackProblem, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    barrier = AdaptiveBarrier(problem, iterate, options)
    search = LineSearch(problem, iterate, options)
    while True:
        yield iterate
        newton = Newton(problem, iterate, problem.hessian(iterate.point, iterate.y))
        if not newton.kkt.factor_convex():
            return
        step, is_corrected = barrier.step(newton)
        found = search.along(newton, step, barrier.mu, 1 if is_corrected else 40)
        if found is None and is_corrected:
            found = search.along(newton, newton.step(barrier.mu), barrier.mu, 40)
        if found is None and not barrier.is_monotone and len(iterate.z):
            barrier.fall_back(iterate)
            found = search.along(newton, newton.step(barrier.mu), barrier.mu, 40)
        if found is None:
            return
        point, step, alpha = found
        mu = barrier.mu
        dual = to_boundary(iterate.z, step.z, boundary_fraction(mu))
        if T.get("dbg"):
            print(f"      a={alpha:.1e} az={dual:.1e} shift={newton.kkt.shift:.1e} mono={barrier.is_monotone} corr={is_corrected} y={largest(iterate.y):.1e} th={point.infeasibility:.1e} rd={newton.kkt._rank_deficient} {type(newton.kkt._backend).__name__}")
        z = near_centre(iterate.z + dual * step.z, point, mu)
        ay = {0: alpha, 1: dual, 2: max(alpha, dual), 3: min(alpha, dual)}[T.get("ay", 0)]
        y = iterate.y + ay * step.y
        if T.get("shift", 1) and alpha < 1e-4:
            point = shift_slacks(problem, iterate.point, point, step) or point
        iterate = Iterate(problem, point, y, z, mu)
        iterate.penalty = search.beta


def shift_slacks(problem, before, point, step):
    bounds = problem.bounds
    jammed = (before.distance < 1e-4) & (-step.distance > 1e4 * before.distance)
    jammed &= bounds.index >= problem.n
    if not jammed.any():
        return None
    others = point.distance[~jammed]
    amount = len(others) / (1 / others).sum() if len(others) else 1.0
    room = (bounds.upper - bounds.lower)[bounds.index] / 2
    shifted = problem.evaluate(point.w + bounds.force(jammed * np.minimum(amount, room)))
    return shifted if shifted is not None and problem.differentiate(shifted) else None


class LineSearch:
    def __init__(self, problem, start, options):
        self._problem = problem
        self.beta = options.initial_constr_penalty or 0.0
        size = max(1.0, start.point.infeasibility)
        self._ceiling, self._small = T.get("thmax", 1e4) * size, 1e-4 * size
        self._filter = []
        self._mu = 0.0

    def along(self, newton, step, mu, trials):
        problem, point = self._problem, newton.iterate.point
        if mu != self._mu and T.get("freset", 1):
            self._filter, self._mu = [], mu
        tau = boundary_fraction(mu)
        alpha = to_boundary(point.distance, step.distance, tau)
        slope = float(barrier_gradient(problem, point, mu) @ step.w)
        if not math.isfinite(slope):
            return None
        theta = point.infeasibility
        noise = problem.noise(point)
        if theta > noise[1] and slope >= self.beta * theta**2:
            self.beta = 10 * slope / theta**2
        adjust = T.get("adj", 0)
        for attempt in range(trials):
            trial = problem.evaluate(point.w + alpha * step.w, adjust)
            if self._accepts(point, trial, mu, alpha, slope, noise):
                return trial, step, alpha
            if attempt == 0 and trial is not None and trial.infeasibility >= theta and trial.infeasibility > noise[1]:
                residual, length, last = point.residual, alpha, math.inf
                for _ in range(T.get("soc", 2)):
                    residual = length * residual + trial.residual
                    last = trial.infeasibility
                    second = newton.step(mu, residual=residual)
                    length = to_boundary(point.distance, second.distance, tau)
                    trial = problem.evaluate(point.w + length * second.w, adjust)
                    if self._accepts(point, trial, mu, alpha, slope, noise):
                        return trial, second, length
                    if trial is None or trial.infeasibility > 0.99 * last:
                        break
            alpha /= 2
            if theta > self._small and alpha < T.get("amin", 1e-6):
                break
        return None

    def _accepts(self, point, trial, mu, alpha, slope, noise):
        if trial is None or trial.infeasibility > self._ceiling:
            return False
        theta, phi = point.infeasibility, point.barrier_objective(mu)
        new_theta, new_phi = trial.infeasibility - noise[1], trial.barrier_objective(mu) - noise[0]
        for old_theta, f, b in self._filter:
            if new_theta >= old_theta and new_phi >= f + mu * b:
                return False
        armijo = new_phi <= phi + 1e-8 * alpha * slope
        is_f = slope < 0 and alpha * min(-slope, 1e100) ** 2.3 > theta**1.1
        if is_f and theta <= self._small:
            ok = armijo
        else:
            ok = (theta > noise[1] and new_theta <= (1 - 1e-5) * theta) or new_phi <= phi - 1e-8 * theta
            if ok and T.get("omax", 5) and new_phi > phi + 10 ** T.get("omax", 5) * max(1.0, abs(phi)):
                ok = False
            if ok and T.get("grow", 0) and new_theta > max(T["grow"] * theta, T.get("growfloor", 1.0)):
                ok = False
        if T.get("merit", 0) and not ok:
            merit_slope = slope - self.beta * theta**2
            ok = new_phi + self.beta / 2 * new_theta**2 <= phi + self.beta / 2 * theta**2 + 1e-4 * alpha * merit_slope
        if not ok or not self._problem.differentiate(trial):
            return False
        if not (is_f and armijo) and theta > noise[1]:
            self._filter.append((theta, point.objective, point.barrier))
        return True
