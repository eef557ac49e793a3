"""Choosing the barrier parameter μ afresh at each iteration, with a monotone safety net."""

import math
from collections import deque

from .._numbers import largest
from .._options import Options
from .._problem.slack_form import SlackProblem
from .._tune import T
from .iterate import Iterate, Step, to_boundary
from .newton import Newton


def smallest_mu(problem: SlackProblem, options: Options) -> float:
    return max(options.gtol, 1e-14) * min(1.0, problem.objective_scale) / T.get("mufloor", 100)


def boundary_fraction(mu: float) -> float:
    return max(T.get("tau", 0.99), 1.0 - max(mu, 1e-8))


def centrality_rule(iterate: Iterate) -> float:
    gap = iterate.gap
    xi = iterate.products.item(iterate.products.argmin()) / gap
    return 0.1 * min(0.05 * (1 - xi) / xi, 2.0) ** 3 * gap


class AdaptiveBarrier:
    def __init__(self, problem: SlackProblem, start: Iterate, options: Options) -> None:
        self._floor = smallest_mu(problem, options)
        self._ceiling = 1e3 * max(start.gap, start.mu)
        self.mu = start.mu
        self._errors: deque[float] = deque(maxlen=T.get("nref", 4))
        self.is_monotone = False
        self._problem = problem

    def fall_back(self, iterate: Iterate) -> None:
        self.is_monotone = True
        self.mu = min(max(T.get("fb", 0.8) * iterate.gap, self._floor), self._ceiling)

    def step(self, newton: Newton) -> tuple[Step, bool]:
        iterate = newton.iterate
        z, d = iterate.z, iterate.point.distance
        if not len(z):
            self.mu = self._floor
            return newton.step(0.0), False
        error = iterate.dual_error + iterate.primal_error + iterate.gap
        errors = self._errors
        if len(errors) < errors.maxlen or error <= T.get("kred", 0.9999) * max(errors):
            errors.append(error)
            self.is_monotone = False
        elif not self.is_monotone:
            self.fall_back(iterate)
        if self.is_monotone:
            scale = max(1.0, (largest(iterate.y) + largest(z)) / 1000)
            while self.mu > self._floor and iterate.error(self.mu) <= 10 * self.mu * scale:
                self.mu = max(self._floor, min(0.2 * self.mu, self.mu**1.5))
            return newton.step(self.mu), False
        gap = iterate.gap
        affine = newton.step(0.0, refine=False)
        primal, dual = to_boundary(d, affine.distance, 1.0), to_boundary(z, affine.z, 1.0)
        reached = float((d + primal * affine.distance) @ (z + dual * affine.z)) / len(z)
        sigma = min(max(reached / gap, 0.0) ** T.get("pow", 3), T.get("smax", 1))
        mu = sigma * gap
        rule = T.get("rule", 0)
        if rule == 1:
            mu = centrality_rule(iterate)
        if rule == 2:
            mu = max(mu, centrality_rule(iterate))
        if rule == 3:
            mu = max(mu, min(gap, 1.0) ** 0.5 * centrality_rule(iterate))
        infeas = max(iterate.dual_error * T.get("sd", 1), iterate.primal_error)
        mu = max(mu, min(T.get("smin", 0.1) * gap, T.get("sg", 0.01) * min(infeas, infeas ** T.get("sp", 1))))
        self.mu = mu = min(max(mu, self._floor), self._ceiling)
        corr = T.get("corr", 1)
        if not corr or (T.get("cshift", 1) and newton.kkt.shift):
            return newton.step(mu), False
        weight = 1.0 if corr == 1 else primal * dual if corr == 2 else min(primal, dual)
        step = newton.step(mu, weight * affine.distance * affine.z)
        if T.get("ccheck", 1):
            p2, d2 = to_boundary(d, step.distance, 1.0), to_boundary(z, step.z, 1.0)
            if min(p2, d2) < T.get("cc", 0.9) * min(primal, dual):
                return newton.step(mu), False
        return step, True
