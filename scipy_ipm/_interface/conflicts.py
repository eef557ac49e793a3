"""Naming the rows and bounds that make a problem infeasible."""

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._linalg.matrices import from_scipy, row_sizes
from .._numbers import Array

SIGNIFICANT = 1e-4  # Share of the largest force from which a row takes part in a conflict.
NAMED_AT_MOST = 8


def row_slopes(result: OptimizeResult) -> list[Array]:
    """By block, the largest entry in each row of the Jacobian."""
    return [
        row_sizes(from_scipy(J) if sparse.issparse(J) else np.nan_to_num(J)) for J in result.jac
    ]


def find_conflicts(result: OptimizeResult) -> list[Array]:
    """By block, the rows that hold up the violation at a point where it is least.

    There the forces of the rows and bounds, multiplier times slope, balance among themselves.
    """
    slopes = row_slopes(result)
    forces = [np.nan_to_num(np.abs(v) * slope) for v, slope in zip(result.v, slopes, strict=True)]
    threshold = SIGNIFICANT * max((force.max(initial=0.0) for force in forces), default=0.0)
    return [
        np.flatnonzero((force > threshold) | (slack < -SIGNIFICANT * result.constr_violation))
        for force, slack in zip(forces, result.slacks, strict=True)
    ]


def describe_conflicts(result: OptimizeResult) -> str:
    names = []
    for block, rows in enumerate(result.conflicts):
        is_bounds = result.has_bounds and block == len(result.conflicts) - 1
        for row in rows[:NAMED_AT_MOST]:
            if is_bounds:
                side = "upper" if result.v[block][row] > 0 else "lower"
                names.append(f"the {side} bound on x[{row}]")
            else:
                is_alone = len(result.constr[block]) == 1
                names.append(f"constraints[{block}]" + ("" if is_alone else f" row {row}"))
    more = sum(map(len, result.conflicts)) - NAMED_AT_MOST
    listed = ", ".join(names[:NAMED_AT_MOST]) + (f" and {more} more" if more > 0 else "")
    return f" In conflict: {listed}." if names else ""
