"""The active set of a result, by the solver's own rule."""

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._interior.active_set import TOUCHING, is_active
from .._numbers import Array, largest

ON_BOUND = 1e-7  # Of a typical scale. A bound this near is active, whatever its multiplier.


def active_sides(result: OptimizeResult) -> list[Array]:
    """By block, -1 at a lower bound and 1 at an upper one. An equality goes by its sign in v."""
    if not result.v:
        return []
    # Results of releases before 0.4 have no scales.
    scales = np.maximum(np.abs(result.x), result.get("x_scale", 1.0))
    with np.errstate(all="ignore"):
        spans = [_spans(jacobian, scales) for jacobian in result.jac]
        weights = [np.nan_to_num(np.abs(v) * span) for v, span in zip(result.v, spans, strict=True)]
        slope = max(largest(np.nan_to_num(result.grad) * scales), *map(largest, weights)) or 1.0
        sides = []
        for k, (slack, span) in enumerate(zip(result.slacks, spans, strict=True)):
            lower, upper, value = result.constr_lb[k], result.constr_ub[k], result.constr[k]
            weight = np.clip(weights[k] / slope, ON_BOUND, TOUCHING)
            is_at = (slack <= 0) | is_active(weight, slack / span, 1.0)
            is_upper = np.where(lower == upper, result.v[k] > 0, upper - value < value - lower)
            sides.append(np.where(is_upper, 1, -1) * is_at)
    return sides


def _spans(jacobian: Array, scales: Array) -> Array:
    """How much each constraint changes over the scales."""
    if not sparse.issparse(jacobian):
        return np.abs(np.nan_to_num(jacobian)).dot(scales)
    sizes = abs(sparse.csr_array(jacobian))
    sizes.data = np.nan_to_num(sizes.data)
    return np.asarray(sizes @ scales)
