"""How small the residuals at a point can be made, given rounding and differencing errors."""

import numpy as np

from .._interior.iterate import Iterate
from .._linalg.hessian import Hessian
from .._linalg.matrices import entries, with_entries
from .._numbers import EPS, Array
from .._problem.model import Model


def row_error(model: Model, iterate: Iterate) -> Array:
    """For each of our rows, in the user's units."""
    point = iterate.point
    pieces = zip(model.constraints, model.blocks, point.user.jacobians, strict=True)
    noise = [c.rounding(point.user.x, point.user.rows[block], J) for c, block, J in pieces]
    return np.concatenate([np.zeros(0), *noise])[iterate.problem.layout.rows]


def rounding_error(iterate: Iterate, hessian: Hessian) -> Array:
    """For each entry of the Lagrangian's gradient: from adding its terms, and from rounding x."""
    problem, point, n = iterate.problem, iterate.point, iterate.problem.n
    terms = np.abs(point.gradient) + problem.bounds.total(iterate.z)
    terms[:n] += np.abs(iterate.y) @ abs(point.jacobian)
    if hessian.matrix is not None:
        terms[:n] += abs(hessian.matrix) @ np.abs(point.w[:n])
    return EPS * terms


def differencing_error(model: Model, iterate: Iterate, hessian: Hessian) -> Array:
    """For each entry of the Lagrangian's gradient."""
    problem, point = iterate.problem, iterate.point
    error = np.zeros(len(point.w))
    if not model.stencils:
        return error
    x, total = point.user.x, np.zeros(len(point.user.x))
    if (differences := model.objective.differences) is not None and differences.scheme != "cs":
        level = model.objective.rounding(x, point.user.fun, point.user.gradient[None])
        total += level / differences.steps
    multipliers = np.abs(problem.user_multipliers(iterate.y))
    for c, block, J in zip(model.constraints, model.blocks, point.user.jacobians, strict=True):
        if c.differences is not None and c.differences.scheme != "cs":
            level = c.rounding(x, point.user.rows[block], J)
            depends = with_entries(J, (entries(J) != 0).astype(float))
            total += (multipliers[block] * level) @ depends / c.differences.steps
    error[: problem.n] = problem.units.gradient(total[model.free])
    # The truncation error of forward steps, unless the user has chosen to accept it.
    if (forward := model.forward_differences()) is not None and not forward.has_given_steps:
        error[: problem.n] += problem.variables(forward.steps) * np.abs(hessian.diagonal()) / 2
    return error
