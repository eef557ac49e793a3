"""Naming the constraints and bounds that make a problem infeasible."""

import numpy as np

from .._linalg.matrices import row_sizes
from .._numbers import Array
from .record import MOST_NAMED, Solution, own_matrix

IN_CONFLICT = 1e-4  # Of the largest scaled multiplier. Above it, a constraint is in conflict.


def find_conflicts(solution: Solution) -> Array:
    """Mark the rows that hold up the violation at a point where it is least.

    There the gradients of the constraints and bounds, times their multipliers, sum to zero.
    """
    weights = np.nan_to_num(np.abs(solution.v) * row_sizes(own_matrix(solution.normals())))
    is_violated = solution.slacks < -IN_CONFLICT * solution.violation
    return (weights > IN_CONFLICT * weights.max()) | is_violated


def describe_conflicts(solution: Solution, marks: Array) -> str:
    names = []
    for k, block in enumerate(solution.blocks(marks)):
        for i in np.flatnonzero(block)[:MOST_NAMED]:
            if k < len(solution.sizes):
                names.append(f"constraints[{k}]" + f" row {i}" * (len(block) > 1))
            else:
                side = "upper" if solution.v[solution.m + i] > 0 else "lower"
                names.append(f"the {side} bound on x[{i}]")
    more = int(marks.sum()) - MOST_NAMED
    listed = ", ".join(names[:MOST_NAMED]) + f" and {more} more" * (more > 0)
    return f" In conflict: {listed}." if names else ""
