"""Judging the rank of a differenced Jacobian against its error.

Redundant equalities look independent by the size of that error. They would then pin a direction
that is free, and huge multipliers would explain any gradient.
"""

import numpy as np

from .._numbers import ROUNDING_MARGIN, Array, length
from .point import Point

CONSISTENT = 1e-5  # The share of the residual that an error in the dependence may leave.


def without_false_rank(point: Point, first: int, errors: Array, steps: Array) -> None:
    """Make exactly dependent the point's rows from `first` on that are so within their error.

    `errors` are those of the constraints' values, and `steps` the difference steps.
    """
    if not isinstance(point.jacobian, np.ndarray):
        return
    rows, errors = point.jacobian[first:], errors[first:] + 1e-300
    # Each entry of this matrix has an error of about 1. A row with no more is left as it is.
    weighted = rows * steps / errors[:, None]
    resolved = np.flatnonzero(np.abs(weighted).max(axis=1, initial=0.0) > ROUNDING_MARGIN**2)
    vectors, values, _ = np.linalg.svd(weighted[resolved], full_matrices=len(resolved) > len(steps))
    null = vectors.T[np.count_nonzero(values > ROUNDING_MARGIN * len(steps) ** 0.5) :]
    if not len(null):
        return
    errors, residual = errors[resolved], point.residual[first + resolved] / errors[resolved]
    point.jacobian = point.jacobian.copy()  # It may be the user's own.
    point.jacobian[first + resolved] -= (
        errors[:, None] * (null.T @ (null @ weighted[resolved])) / steps
    )
    if length(null @ residual) < CONSISTENT * length(residual) + ROUNDING_MARGIN:
        point.residual = point.residual.copy()
        point.residual[first + resolved] -= errors * (null @ residual @ null)
        basis = np.zeros((2, len(null), len(point.residual)))
        basis[:, :, first + resolved] = null * errors, null / errors
        point.redundancy = basis[0], basis[1]
