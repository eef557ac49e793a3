"""Naming the constraints and bounds that make a problem infeasible."""

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._linalg.matrices import from_scipy, row_sizes
from .._numbers import Array

SIGNIFICANT = 1e-4  # Of the largest scaled multiplier. Above it, a constraint is in conflict.
NAMED_AT_MOST = 8


def constraint_slopes(result: OptimizeResult) -> list[Array]:
    """By block, the largest entry in each row of the Jacobian."""
    return [
        row_sizes(from_scipy(J) if sparse.issparse(J) else np.nan_to_num(J)) for J in result.jac
    ]


def find_conflicts(result: OptimizeResult) -> list[Array]:
    """By block, the constraints that hold up the violation at a point where it is least.

    There the gradients of the constraints and bounds, times their multipliers, sum to zero.
    """
    slopes = constraint_slopes(result)
    weights = [np.nan_to_num(np.abs(v) * slope) for v, slope in zip(result.v, slopes, strict=True)]
    threshold = SIGNIFICANT * max((weight.max(initial=0.0) for weight in weights), default=0.0)
    return [
        np.flatnonzero((weight > threshold) | (slack < -SIGNIFICANT * result.constr_violation))
        for weight, slack in zip(weights, result.slacks, strict=True)
    ]


def describe_conflicts(result: OptimizeResult) -> str:
    names = []
    for block, indices in enumerate(result.conflicts):
        is_bounds = result.has_bounds and block == len(result.conflicts) - 1
        for index in indices[:NAMED_AT_MOST]:
            if is_bounds:
                side = "upper" if result.v[block][index] > 0 else "lower"
                names.append(f"the {side} bound on x[{index}]")
            else:
                is_alone = len(result.constr[block]) == 1
                names.append(f"constraints[{block}]" + ("" if is_alone else f" row {index}"))
    more = sum(map(len, result.conflicts)) - NAMED_AT_MOST
    listed = ", ".join(names[:NAMED_AT_MOST]) + (f" and {more} more" if more > 0 else "")
    return f" In conflict: {listed}." if names else ""
