"""What each ending means, and what to try next."""

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._linalg.matrices import from_scipy, row_sizes
from .._numbers import Array
from .._status import Status

SIGNIFICANT = 1e-4  # Share of the largest multiplier from which a row takes part in a conflict.
NAMED_AT_MOST = 8

MESSAGES = {
    Status.CONVERGED: "`gtol` termination condition is satisfied.",
    Status.PRECISION_REACHED: (
        "The point is feasible, and as stationary as rounding and differencing allow."
    ),
    Status.CALLBACK: "`callback` raised `StopIteration`.",
    Status.LIMIT_REACHED: (
        "The limit `{detail}` was reached; this is the best point seen. Raise the limit, or go on "
        "from here with the option `warm_start`."
    ),
    Status.INFEASIBLE: (
        "The constraints could not be satisfied: the problem appears infeasible, at least near "
        "this point of least violation.{detail} Check those limits, or try another `x0`."
    ),
    Status.STALLED: (
        "Stalled: no step makes progress, yet the point is not stationary. The commonest cause "
        "is a wrong derivative, so run `scipy_ipm.check_derivatives`. Others are a function that "
        "is noisy or not smooth, badly scaled variables, and active constraints whose gradients "
        "are dependent."
    ),
    Status.NOT_FINITE: (
        "NaN or infinity came from {detail}. Start from an `x0` where it is finite, and use "
        "bounds or `keep_feasible` to keep the solver there."
    ),
    Status.UNBOUNDED: (
        "The problem appears unbounded: the objective keeps falling as the variables grow. "
        "Check its sign, and look for a missing bound or constraint."
    ),
}


def message(status: Status, detail: str = "") -> str:
    return MESSAGES[status].format(detail=detail)


def find_conflicts(result: OptimizeResult) -> list[Array]:
    """By block, the rows that hold up the violation at a point where it is least.

    There the forces of the rows and bounds, multiplier times slope, balance among themselves.
    """
    slopes = [row_sizes(from_scipy(J) if sparse.issparse(J) else np.nan_to_num(J)) for J in result.jac]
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
