"""Showing a `Solution` as SciPy's `OptimizeResult`, and reading such a result back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.functions import as_numbers
from .._migrations import upgraded
from .._numbers import Array, largest
from .._statuses import Status
from .._stored import Result
from .record import Solution

# The fields of a fit that hold what `minimize` has under other names.
OF_A_FIT = {"cost": "fun", "ncalls": "nfev"}


def as_result(solution: Solution) -> OptimizeResult:
    """Make the result of `minimize`, which shares only the record's details and Jacobians."""
    result = Result(
        x=solution.x.copy(),
        fun=solution.fun,
        grad=solution.gradient.copy(),
        jac=solution.gradient.copy(),
        constr_jac=solution.jacobians,
        lagrangian_grad=solution.residual.copy(),
        optimality=largest(solution.residual),
        constr_violation=solution.violation,
        constr=solution.blocks(solution.values),
        constr_lb=solution.blocks(solution.lower),
        constr_ub=solution.blocks(solution.upper),
        slacks=solution.blocks(solution.slacks),
        v=solution.blocks(solution.v),
        multipliers=_slsqp_multipliers(solution),
        has_bounds=solution.has_bounds,
        nfev=solution.nfev,
    )
    if solution.status is not None:
        result.update(
            success=solution.success,
            status=Status.CONVERGED if solution.success else solution.status,
            solver_status=solution.status,
            message=solution.message,
            cause=solution.cause,
            hess_diag=solution.hess_diag.copy(),
            x_scale=np.array(solution.scales),
        )
    result.update(solution.details)
    return result


def _slsqp_multipliers(solution: Solution) -> Array:
    """Order them as SLSQP does: equalities, inequalities, then those of mixed constraints."""
    equalities, inequalities, moved = lists = tuple([np.zeros(0)] for _ in range(3))
    end = 0
    for size in solution.sizes:
        rows, end = slice(end, end + size), end + size
        lower, upper, v = solution.lower[rows], solution.upper[rows], solution.v[rows]
        equalities.append(-v[lower == upper])
        if len(equalities[-1]) < size:
            is_range = lower < upper
            sides = -v[np.isfinite(lower) & is_range], v[np.isfinite(upper) & is_range]
            signed = np.maximum(np.concatenate(sides), 0.0)
            (moved if equalities[-1].size else inequalities).append(signed)
    return np.concatenate([part for parts in lists for part in parts])


def read_result(result: Mapping[str, Any], name: str = "result") -> Solution:
    """Read a result of any release, from `minimize` or a fit. A warm start needs only x and v."""
    fields = upgraded(result)
    fields |= {ours: fields[theirs] for theirs, ours in OF_A_FIT.items() if theirs in fields}
    x, has_bounds = as_numbers(fields["x"], name).ravel(), bool(fields.get("has_bounds"))

    def rows(field: str, without_bounds: Array | float) -> Array:
        blocks = [as_numbers(block, name).ravel() for block in fields.get(field, ())]
        return np.concatenate([*blocks, np.zeros(0) if has_bounds else 0 * x + without_bounds])

    return Solution(
        x,
        fields.get("fun", np.nan),
        np.nan_to_num(fields.get("lagrangian_grad", 0 * x)),
        np.nan_to_num(rows("v", 0.0)),
        rows("slacks", np.inf),
        [np.size(block) for block in fields["v"]][: -1 if has_bounds else None],
        fields.get("x_scale"),
        fields["cause"],
        fields.get("solver_status"),
        fields.get("message", ""),
        has_bounds,
        rows("constr", x),
        rows("constr_lb", -np.inf),
        rows("constr_ub", np.inf),
        fields.get("grad", 0 * x),
        fields["constr_jac"],
        0 * x + fields["hess_diag"],
        nfev=fields.get("nfev", 0),
        details=fields,
    )


def require_our_result(result: Any, name: str) -> None:
    if not isinstance(result, dict) or not {"history", "conflicts", "methods"} <= result.keys():
        raise TypeError(
            f"{name} must be a result of one of scipy_ipm's own methods. "
            "That of a batch, or in SciPy's form, has no history and no slacks"
        )


def read_success(result: Any) -> Solution:
    require_our_result(result, "result")
    if not result["success"]:
        raise ValueError(f"result is a failure, and no solution: {result['message']}")
    return read_result(result)
