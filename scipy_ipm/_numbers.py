"""Array types, machine constants and a few measures of a vector."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)


def largest(vector: Array) -> float:
    """The maximum norm: 0 for an empty vector, NaN if any entry is."""
    if not vector.size:
        return 0.0
    sizes = np.abs(vector)
    return sizes.item(sizes.argmax())  # A third of the cost of `max` on short vectors.


def is_single(values: Array) -> bool:
    """Whether every value could have come from single precision."""
    return bool((values.astype(np.float32) == values).all())


def length(vector: Array) -> float:
    """The Euclidean norm."""
    return math.sqrt(vector.dot(vector))
