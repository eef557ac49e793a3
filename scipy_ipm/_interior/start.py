"""The first iterate: from nothing, or from the multipliers of an earlier run."""

from typing import NamedTuple

import numpy as np

from .._linalg.hessian import Hessian
from .._numbers import Array, largest
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._tune import T
from .iterate import Iterate

LARGEST_FIRST_PRODUCT = 1e3
LARGEST_FIRST_MULTIPLIER = 1e3
SMALLEST_WARM_BARRIER = 1e-12


class WarmStart(NamedTuple):
    """In the user's units."""

    row_multipliers: Array
    bound_multipliers: Array
    """Positive at an upper bound, negative at a lower."""
    mu: float


def cold_start(problem: SlackProblem, point: Point, mu: float) -> Iterate:
    z = np.minimum(T.get("z0", 10) * mu, T.get("dz0", 1e3) * mu / point.distance)
    return with_fitted_multipliers(problem, point, z, mu)


def with_fitted_multipliers(problem: SlackProblem, point: Point, z: Array, mu: float, limit=LARGEST_FIRST_MULTIPLIER) -> Iterate:
    """Take the least-squares y for these z, unless it is too large to believe."""
    y, unbalanced = np.zeros(problem.m), problem.bounds.force(z) - point.gradient
    y[: problem.slacks] = -unbalanced[problem.n :]
    if problem.m and (limit == np.inf or not all(constraint.is_linear for constraint in problem.model.constraints)):
        kkt = problem.kkt
        kkt.load(Hessian(), point.jacobian, 1 + T.get("lsw", 0) * problem.bounds.total(z / point.distance), 0.0)
        if kkt.factor():
            fitted = kkt.solve(unbalanced, np.zeros(problem.m), exactly=False)[1]
            if largest(fitted) <= limit:
                y = fitted
    return Iterate(problem, point, y, z, mu)


def checked(problem: SlackProblem, iterate: Iterate) -> Iterate:
    """Refit y if it has run away: a large y makes a large Hessian, which makes y larger."""
    if problem.m and iterate.dual_error > (k := T.get("yreset", 1e3)):
        if iterate.dual_error > k * max(largest(iterate.point.gradient), largest(iterate.z) * T.get("yz", 1)):
            return with_fitted_multipliers(problem, iterate.point, iterate.z, iterate.mu, np.inf)
    return iterate


def warm_start(problem: SlackProblem, earlier: WarmStart) -> Iterate:
    """Resume, with μ raised only as far as the problem has changed since."""
    point, bounds = problem.start, problem.bounds
    y = earlier.row_multipliers[problem.rows] * problem.objective_scale / problem.row_scale
    on_x = earlier.bound_multipliers[problem.free] * problem.objective_scale
    z = np.maximum(-bounds.sign * np.concatenate((on_x, y[: problem.slacks]))[bounds.index], 0.0)
    mu = max(earlier.mu * problem.objective_scale, SMALLEST_WARM_BARRIER)
    return Iterate(problem, point, y, np.maximum(z, mu / point.distance), mu)
