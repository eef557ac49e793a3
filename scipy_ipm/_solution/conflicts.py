"""Naming the constraints and bounds that make a problem infeasible."""

import numpy as np

from .._linalg.matrices import row_sizes
from .._numbers import Array
from .record import Solution, names, own_matrix

IN_CONFLICT = 1e-4  # Of the largest scaled multiplier. Above it, a constraint is in conflict.


def find_conflicts(solution: Solution) -> Array:
    """Mark the rows that hold up the violation at a point where it is least.

    There the gradients of the constraints and bounds, times their multipliers, sum to zero.
    """
    weights = np.nan_to_num(np.abs(solution.v) * row_sizes(own_matrix(solution.normals())))
    is_violated = solution.slacks < -IN_CONFLICT * solution.violation
    return (weights > IN_CONFLICT * weights.max()) | is_violated


def describe_conflicts(solution: Solution, marks: Array) -> str:
    def bound(j: int) -> str:
        return f"the {'upper' if solution.v[solution.m + j] > 0 else 'lower'} bound on x[{j}]"

    return f" In conflict: {names(marks, solution.sizes, bound)}." if marks.any() else ""
