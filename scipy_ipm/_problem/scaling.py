"""Factors that bring the objective and each row to a moderate size, whatever the user's units."""

import numpy as np

from .._linalg.matrices import Matrix, SparseMatrix, is_finite, row_sizes
from .._numbers import EPS, Array
from .differences import Box, Interior
from .function import Function, NoDerivativeError, NotFiniteError
from .layout import Layout
from .model import Model
from .noise import WIDE_STEP, wide_probe
from .units import Units

LARGEST_SLOPE = 100.0
SMALLEST_OBJECTIVE_SLOPE = 1.0
SMALLEST_ROW_SLOPE = 0.01


def choose_units(model: Model, layout: Layout, x: Array, interior: Interior | None) -> Units:
    factors = []
    for function in (*model.constraints, model.objective):
        is_objective = function is model.objective
        allowed = interior if is_objective else None
        value = function.value(x)
        if not is_finite(value):
            raise NotFiniteError(function.name)
        jacobian = function.first_jacobian(x, value, allowed)
        smallest = SMALLEST_OBJECTIVE_SLOPE if is_objective else SMALLEST_ROW_SLOPE
        factors.append(scale_factors(function, x, value, jacobian, model.box, allowed, smallest))
        if not is_finite(np.log(factors[-1])):
            raise NoDerivativeError(f"the derivative of {function.name}")
    return Units(factors.pop().item(), np.concatenate([np.zeros(0), *factors])[layout.rows])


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
            distance = np.abs(step).max() / WIDE_STEP
            slopes = np.fmax(slopes, np.fmin(bend * distance, smallest))
        slopes[slopes * box.sizes(x).max() < EPS * np.abs(value)] = 0.0  # A plateau shows no units.
    slopes[slopes == 0] = 1.0
    return np.minimum(np.maximum(slopes, smallest), LARGEST_SLOPE) / slopes


def _without_columns(matrix: Matrix, keep: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.where(keep, matrix, 0.0)
    return SparseMatrix(matrix.pattern, np.where(keep[matrix.pattern.columns], matrix.values, 0.0))
