"""The active set of a solution."""

import numpy as np

from .._interior.active_set import TOUCHING, is_active
from .._numbers import Array, largest
from .record import Solution

ON_BOUND = 1e-7  # Of a typical scale. A bound this near is active, whatever its multiplier.


def active_sides(solution: Solution) -> Array:
    """By row, -1 at a lower bound and 1 at an upper one. An equality goes by its sign in v."""
    scales, lower, upper = solution.magnitudes, solution.lower, solution.upper
    with np.errstate(all="ignore"):
        spans = abs(solution.normals()) @ scales
        weights = np.nan_to_num(np.abs(solution.v) * spans)
        slope = max(largest(np.nan_to_num(solution.gradient) * scales), largest(weights)) or 1.0
        weights = np.clip(weights / slope, ON_BOUND, TOUCHING)
        is_at = (solution.slacks <= 0) | is_active(weights, solution.slacks / spans, 1.0)
        is_nearer = upper - solution.values < solution.values - lower
    return np.where(np.where(lower == upper, solution.v > 0, is_nearer), 1, -1) * is_at
