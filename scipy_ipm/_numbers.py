"""Array types, machine constants and a few measures of a vector."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dasum, idamax

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)
ROUNDING_MARGIN = 10.0  # Times an estimate of a rounding error, to bound it.
NEGLIGIBLE = 1e-50  # It is smaller than any quantity in any unit.
ARMIJO = 1e-4  # The share of the promised decrease that a step must achieve.
SHORT = 4096  # Up to here a direct BLAS call costs far less than NumPy's, and starts no threads.


def largest(vector: Array) -> float:
    """The maximum norm: 0 for an empty vector, NaN if any entry is."""
    if not 0 < len(vector) <= SHORT:
        return float(abs(max(vector.max(), -vector.min()))) if len(vector) else 0.0
    total = dasum(vector)  # Unlike idamax, it never passes over a NaN.
    return abs(vector.item(idamax(vector))) if total < math.inf else total


def largest_finite(vector: Array) -> float:
    """The maximum norm at half the cost, for a vector whose NaN would show elsewhere."""
    return abs(vector.item(idamax(vector))) if 0 < len(vector) <= SHORT else largest(vector)


def rough_sum(vector: Array) -> float:
    """The sum norm, roughly: in BLAS its last digits depend on where the vector lies in memory."""
    return dasum(vector) if 0 < len(vector) <= SHORT else float(np.abs(vector).sum())


def scaled(factor: float, vector: Array) -> Array:
    """Multiply the vector by the factor. For a full step it is not even copied."""
    return vector if factor == 1 else factor * vector


def is_single(values: Array) -> bool:
    """Whether every value could have come from single precision."""
    return bool((values.astype(np.float32) == values).all())


def length(vector: Array) -> float:
    """The Euclidean norm."""
    return math.sqrt(vector.dot(vector))
