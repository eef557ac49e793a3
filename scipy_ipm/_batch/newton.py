"""Newton's system of each member, with all its rows condensed into the Hessian."""

import numpy as np

from .._numbers import Array
from .model import Quadratics, Scales

HOLDING_WEIGHT = 1e8  # The weight that holds a row at its bound, over the usual curvature.


def cholesky(matrix: Array) -> Array:
    """Factor into the lower triangle, whose last entry is NaN if a member is not definite.

    NumPy's stacked factorisation would raise for all the members if one of them failed.
    """
    factor = matrix.copy()
    for j in range(len(factor)):
        column = factor[j:, j]
        if j:
            column -= np.einsum("ipk,pk->ik", factor[j:, :j], factor[j, :j])
        column /= np.sqrt(column[0])
    return factor


def substitute(factor: Array, right: Array) -> Array:
    """Solve L L' x = `right`."""
    x = right.copy()
    for j in range(len(x)):
        x[j] /= factor[j, j]
        x[j + 1 :] -= factor[j + 1 :, j] * x[j]
    for j in reversed(range(len(x))):
        x[j] /= factor[j, j]
        x[:j] -= factor[j, :j] * x[j]
    return x


def with_diagonal(matrix: Array, diagonal: Array) -> Array:
    total = matrix.copy()
    np.einsum("iik->ik", total)[...] += diagonal
    return total


def stiffness(model: Quadratics, scales: Scales, is_held: Array) -> Array:
    """Return the weights that hold these rows. Their multipliers take up what that leaves."""
    return np.where(
        is_held, HOLDING_WEIGHT * model.size(scales) / model.spans(scales.lengths) ** 2, 0.0
    )


def condensed(model: Quadratics, multipliers: Array, weights: Array) -> Array:
    """Form H + B'WB, where B is the Jacobian of the rows."""
    jacobian, m = model.slopes[:, 1:], len(model.values) - 1
    penalty = np.einsum("ifk,jfk->ijk", jacobian * weights[:m], jacobian)
    return with_diagonal(model.hessian(multipliers) + penalty, weights[m:])


def newton_step(model: Quadratics, factor: Array, forces: Array) -> Array:
    """Solve (H + B'WB) dx = -g - B' `forces`, and return the change in each row, with dx last."""
    jacobian, m = model.slopes[:, 1:], len(model.values) - 1
    gradient = model.slopes[:, 0] + np.einsum("ifk,fk->ik", jacobian, forces[:m]) + forces[m:]
    step = substitute(factor, -gradient)
    return np.concatenate((np.einsum("ifk,ik->fk", jacobian, step), step))
