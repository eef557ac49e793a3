"""The active set of a solution, from what is measured at its point.

An interior-point method leaves each bound both a multiplier and a slack, and no comparison of the
two is free of units. So a bound is active if Newton's step to the exact solution would keep its
multiplier, as in the indicator of Tapia. A result holds the diagonal of the Hessian for that step,
and the local model takes it with the whole Hessian.
"""

from typing import Any

import numpy as np

from .._interior.active_set import TOUCHING
from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.linear_solver import LinearSolver, Tally
from .._linalg.matrices import row_sizes, scale_columns, scale_rows
from .._numbers import Array
from .record import Solution, own_matrix

SIGNIFICANT_MULTIPLIER = 1e-4  # A multiplier must make up this share of a gradient's terms.
ON_ITS_BOUND = 1e-12  # Of a value's terms. A bound this near is active, whatever its multiplier.
LEAST_DIVISOR = 1e-150  # It stands for zero as a divisor, and its square does not underflow.
DUAL_REGULARISATION = 1e-13


def stiffness(diagonal: Array, terms: Array, x: Array) -> Array:
    """Return each variable's curvature. A linear one gets a little from its gradient's terms."""
    return np.maximum(
        diagonal + SIGNIFICANT_MULTIPLIER * terms / np.where(x, np.abs(x), np.inf), LEAST_DIVISOR
    )


def is_pressed(v: Array, slacks: Array, normals: Any, stiffness: Array) -> Array:
    """Whether each row would cross its bound if the variables gave way to its multiplier."""
    return np.asarray(np.abs(v) * (normals**2 @ (1 / stiffness)) > slacks)


def active_sides(solution: Solution) -> Array:
    """Mark a row -1 at its lower bound and 1 at its upper. An equality goes by its sign in v."""
    x, v, slacks, normals = solution.x, solution.v, solution.slacks, solution.normals()
    is_upper = solution.upper - solution.values < solution.values - solution.lower
    sides = np.where(np.where(solution.lower == solution.upper, v > 0, is_upper), 1, -1)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(np.abs(solution.gradient) + np.abs(v) @ abs(normals))
        diagonal = stiffness(solution.hess_diag, terms, x)
        is_held = (sides * v > 0) & is_pressed(v, slacks, normals, diagonal)
        if not solution.success:  # Away from a solution, the multipliers mean little.
            is_held &= slacks < TOUCHING * (abs(normals) @ solution.magnitudes)
        elif v[: solution.m].any() and (is_held & (slacks > 0)).any():
            is_held &= _kept_shares(solution, normals, diagonal) > 1 / 2
        # A variable at zero has the rounding of the others, as far as curvature can compare them.
        others = np.sqrt(np.sum(solution.hess_diag * x**2) / solution.hess_diag)
        sizes = np.maximum(np.abs(x), np.nan_to_num(others, posinf=0.0))
        return sides * (is_held | (slacks <= ON_ITS_BOUND * (abs(normals) @ sizes)))


def _kept_shares(solution: Solution, normals: Any, diagonal: Array) -> Array:
    """Return the share of each multiplier that is left after Newton's step with no barrier."""
    m, v, slacks = solution.m, solution.v, np.maximum(solution.slacks, 0.0)
    rows, on_x = np.flatnonzero((v[:m] != 0) | (slacks[:m] == 0)), v[m:]
    sigma = np.abs(on_x) / np.maximum(slacks[m:], LEAST_DIVISOR)
    scales = np.where(slacks[m:] > 0, 1 / np.sqrt(diagonal + sigma), 0.0)
    jacobian = scale_columns(own_matrix(normals[rows]), scales)
    factors = 1 / np.maximum(row_sizes(jacobian), LEAST_DIVISOR)
    dual = np.nan_to_num(slacks / np.abs(v))[rows] * factors**2 + DUAL_REGULARISATION
    matrix = KKTMatrix(Hessian(), scale_rows(jacobian, factors), np.ones(len(scales)), dual)
    top, bottom = np.nan_to_num(on_x - solution.residual), (np.sign(v) * slacks)[rows]
    shares, tally = np.ones(len(v)), Tally()
    if (factored := LinearSolver("auto", tally).factor_shifted(matrix)) is not None:
        step = factored.solve(top * scales, bottom * factors)
        shares[rows] += step.dy * factors / v[rows]
        shares[m:] = sigma * step.dw * scales / on_x
    tally.release()
    return shares
