"""How small the residuals at a point can be made, given rounding and differencing errors."""

import numpy as np

from .._linalg.matrices import entries, with_entries
from .._numbers import EPS, Array
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate


def row_noise(problem: SlackProblem, point: Point) -> Array:
    """For each of our rows, in the user's units."""
    model = problem.model
    pieces = zip(model.constraints, model.blocks, point.user_jacobians, strict=True)
    noise = [c.rounding(point.user_x, point.user_rows[block], J) for c, block, J in pieces]
    return np.concatenate([np.zeros(0), *noise])[problem.rows]


def gradient_rounding(problem: SlackProblem, iterate: Iterate) -> Array:
    """For each entry of the Lagrangian's gradient: from adding its terms, and from rounding x."""
    point, n = iterate.point, problem.n
    terms = np.abs(point.gradient) + problem.bounds.total(iterate.z)
    terms[:n] += np.abs(iterate.y) @ abs(point.jacobian)
    hessian = problem.curvature.latest.matrix
    if hessian is not None:
        terms[:n] += abs(hessian) @ np.abs(point.w[:n])
    return EPS * terms


def gradient_noise(problem: SlackProblem, iterate: Iterate) -> Array:
    """The same for the errors of differenced derivatives."""
    point, model = iterate.point, problem.model
    noise = np.zeros(len(point.w))
    if not model.differences:
        return noise
    x, total = point.user_x, np.zeros(len(point.user_x))
    if (differences := model.objective.differences) is not None and differences.scheme != "cs":
        level = model.objective.rounding(x, point.user_fun, point.user_gradient[None])
        total += level / differences.steps
    multipliers = np.abs(problem.user_multipliers(iterate.y))
    for c, block, J in zip(model.constraints, model.blocks, point.user_jacobians, strict=True):
        if c.differences is not None and c.differences.scheme != "cs":
            level = c.rounding(x, point.user_rows[block], J)
            depends = with_entries(J, (entries(J) != 0).astype(float))
            total += (multipliers[block] * level) @ depends / c.differences.steps
    noise[: problem.n] = problem.objective_scale * total[problem.free]
    if (forward := model.forward_differences()) is not None:  # Their truncation error.
        curvature = np.abs(problem.curvature.latest.diagonal())
        noise[: problem.n] += forward.steps[problem.free] * curvature / 2
    return noise
