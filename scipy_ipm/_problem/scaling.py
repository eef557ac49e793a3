"""Factors that bring the objective and each row to a moderate size, whatever the user's units."""

import numpy as np

from .._linalg.matrices import Matrix, SparseMatrix, row_sizes
from .._numbers import EPS, Array
from .differences import Box, Interior
from .function import Function
from .noise import WIDE_STEP, wide_probe

LARGEST_SLOPE = 100.0
SMALLEST_OBJECTIVE_SLOPE = 1.0
SMALLEST_ROW_SLOPE = 0.01


def scale_factors(
    function: Function,
    x: Array,
    value: Array,
    jacobian: Matrix,
    box: Box,
    interior: Interior | None,
    smallest: float,
) -> Array:
    """For each row, the factor nearest 1 that puts its slope in [smallest, LARGEST_SLOPE].

    A small slope can mean small units, or only that x is near a stationary point. One more
    value tells them apart: near a stationary point the curvature is not small.
    """
    is_free = box.lower < box.upper
    if np.count_nonzero(is_free) < len(x):
        jacobian = _without_columns(jacobian, is_free)
    slopes = row_sizes(jacobian)
    if not function.is_linear and np.count_nonzero(slopes < smallest):
        probe = wide_probe(function.values, x, box, interior)
        if probe is not None:
            step, probed = probe
            bend = 2 * np.abs(probed - value - jacobian @ step) / (step @ step)
            reach = np.abs(step).max() / WIDE_STEP
            slopes = np.fmax(slopes, np.fmin(bend * reach, smallest))
        slopes[slopes * box.sizes(x).max() < EPS * np.abs(value)] = 0.0  # A plateau shows no units.
    slopes[slopes == 0] = 1.0
    return np.minimum(np.maximum(slopes, smallest), LARGEST_SLOPE) / slopes


def _without_columns(matrix: Matrix, keep: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.where(keep, matrix, 0.0)
    return SparseMatrix(matrix.pattern, np.where(keep[matrix.pattern.columns], matrix.values, 0.0))
