"""Explaining a result: the status, the residuals, and the active set."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._numbers import Array
from .._solution.active_set import active_sides
from .._solution.record import Solution
from .._solution.result import read_result, require_our_result
from .._statuses import Status
from .document import LISTED_AT_MOST, Document, Table
from .estimates import describe_estimates
from .runs import compare_runs

HEADLINES = {
    Status.CONVERGED: "Solved",
    Status.PRECISION_REACHED: "Solved to the precision available",
    Status.LIMIT_REACHED: "Not solved: stopped at a limit",
    Status.CALLBACK: "Not solved: stopped by the callback",
    Status.INFEASIBLE: "Not solved: infeasible",
    Status.STALLED: "Not solved: stalled",
    Status.NOT_FINITE: "Not solved: a function is not finite",
    Status.UNBOUNDED: "Not solved: unbounded",
}
ADVICE = {
    Status.CONVERGED: "Unless the problem is convex, another x0 may lead to a lower minimum.",
    Status.PRECISION_REACHED: "For more digits, give exact derivatives.",
    Status.CALLBACK: "To go on from here, pass its last_x as x0, and the result as warm_start.",
}
CHECKS = {
    "exact": "The given Hessian shows no way down along the active constraints.",
    "measured": "The curvature along the active constraints was measured, and shows no way down.",
    "probed": "Probes of the curvature found no way down, but could not try every direction.",
}
SHADOW_PRICES = (
    "A shadow price is the change in the optimal objective for each unit by which that bound is "
    "raised, while the active set stays the same. It is minus the multiplier in result.v."
)


def report(
    result: OptimizeResult | Sequence[Any] | Mapping[str, OptimizeResult],
    variable_names: Sequence[str] | None = None,
    constraint_names: Sequence[str | Sequence[str]] | None = None,
) -> Document:
    """Explain a result, as text in a terminal and as HTML in a notebook.

    Gives the status and what to try next, the residuals of the optimality conditions, and the
    active constraints and bounds with their shadow prices; for an infeasible problem, those in
    conflict. For a fit it gives the estimates with their standard errors and correlations, and the
    reduced χ². Several runs are compared in one table. Long lists show their main entries.

    Parameters
    ----------
    result : OptimizeResult, or a list or a dict of them
        From one of this package's methods, or all that `curve_fit` returns with `full_output`. The
        runs in a list, or in a dict by their names, may be SciPy's too.
    variable_names : sequence of str, optional
        One for each variable. After `curve_fit`, they are by default those in the model.
    constraint_names : sequence, optional
        For each constraint passed to `minimize`, a name or a list of names for its components. One
        flat list that names every component also works.

    Returns
    -------
    object
        Print it, or leave it as the last line of a notebook cell.

    Examples
    --------
    >>> from scipy_ipm import minimize, report
    >>> budget = {"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]}
    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2, [0, 0], constraints=budget)
    >>> print(report(result, constraint_names=["budget"]))  # doctest: +ELLIPSIS
    Solved...
    """
    if isinstance(result, tuple) and result[2:] and isinstance(result[0], np.ndarray):
        result = result[2]["result"]
    if isinstance(result, list | tuple | Mapping) and not isinstance(result, OptimizeResult):
        return compare_runs(result)
    return _explained(result, variable_names, constraint_names)


def _explained(result: Any, variable_names: Any, constraint_names: Any) -> Document:
    require_our_result(result, "result")
    variable_names = result.get("parameter_names") if variable_names is None else variable_names
    solution, is_fit = read_result(result), "cost" in result
    names, status = _Names(solution, variable_names, constraint_names), solution.status
    assert status is not None
    effort = (
        f"{'Cost' if is_fit else 'Objective'} {solution.fun:.10g} after {result.nit} iterations of "
        f"{' then '.join(result.methods)}, with {solution.nfev} function evaluations, "
        f"in {result.execution_time:.2g} s."
    )
    residuals = [
        ("optimality", result.optimality, "largest entry of the Lagrangian's gradient"),
        ("violation", result.constr_violation, "furthest that a constraint is from its bounds"),
        ("complementarity", result.complementarity, "largest multiplier times its slack"),
    ]
    rounded = [(name, float(f"{size:.2g}"), meaning) for name, size, meaning in residuals]
    parts: list[str | Table] = [
        _status(solution, status),
        effort,
        Table("KKT residuals", ("residual", "size", "meaning"), rounded),
    ]
    estimates = describe_estimates(result, solution, names.variable) if is_fit else []
    if is_fit and len(result.fun):
        parts[2:2] = [*estimates, _misfit(result.fun, len(result.x))]
    if status is Status.INFEASIBLE:
        parts.append(_conflicts(solution, names))
    else:
        parts += [_variables(solution.x, names)] * (not estimates) + _active(solution, names)
    if "minima" in result:
        parts += _minima(result)
    return Document(HEADLINES[status], parts)


def _status(solution: Solution, status: Status) -> str:
    message, reduction = solution.message.replace("`", ""), solution.details["remaining_gain"]
    if not solution.success:
        return ADVICE.get(status, message)
    check = CHECKS.get(solution.details["curvature_check"], "The curvature was not checked.")
    left = "" if reduction is None else f" The predicted reduction is {reduction:.0e}."
    return f"{message} {check}{left} {ADVICE[status]}"


def _misfit(residuals: Array, n: int) -> str:
    """Sum up the residuals of a fit."""
    worst, m = int(np.abs(residuals).argmax()), len(residuals)
    typical = (
        np.linalg.norm(residuals / (abs(residuals[worst]) or 1.0)) * abs(residuals[worst]) / m**0.5
    )
    few = " With fewer residuals than variables, the data alone do not determine them." * (m < n)
    return (
        f"The {m} residuals have a root mean square of {typical:.4g}. The largest is "
        f"fun[{worst}] = {residuals[worst]:.4g}.{few}"
    )


def _minima(result: OptimizeResult) -> list[str | Table]:
    """List the minima and the failures of a result from `multistart`."""
    listed = [
        (k + 1, found.fun, found.hits, np.array2string(found.x, precision=4, threshold=6))
        for k, found in enumerate(result.minima[:LISTED_AT_MOST])
    ]
    title = f"Local minima ({len(result.minima)} found)"
    failed = [f"{count} {Status(status).name}" for status, count in result.failures.items()]
    parts: list[str | Table] = [Table(title, ("", "objective", "starts", "x"), listed)]
    return parts + [f"Starts that failed: {', '.join(failed)}."] * bool(failed)


def _row(solution: Solution, names: "_Names", k: int) -> tuple[Any, ...]:
    """The name and the value of a constraint or a variable, with its nearest bound."""
    lower, value, upper = solution.lower[k], solution.values[k], solution.upper[k]
    side = (">=", lower) if value - lower < upper - value else ("<=", upper)
    return names.constraint(k), value, *(("=", lower) if lower == upper else side)


class _Names:
    """Names are made on demand, since only a few of many constraints are shown."""

    def __init__(self, solution: Solution, variables: Any, constraints: Any) -> None:
        n, blocks, self._sizes = len(solution.x), len(solution.sizes), solution.sizes
        self.starts = np.cumsum([0, *self._sizes])
        self.first_bound = int(self.starts[-1])
        self._variables = None if variables is None else _listed(variables)
        if self._variables is not None and len(self._variables) != n:
            raise ValueError(f"variable_names must have {n} entries, not {len(self._variables)}")
        defaults = [f"constraints[{k}]" for k in range(blocks)]
        given = defaults if constraints is None else _listed(constraints)
        if len(given) == self.first_bound != blocks:
            given = [
                given[start:end] for start, end in zip(self.starts, self.starts[1:], strict=False)
            ]
        if len(given) != blocks:
            raise ValueError(
                f"constraint_names must have one entry for each of the {blocks} constraints or "
                f"for each of their {self.first_bound} components, not {len(given)}"
            )
        self._constraints = [list(name) if np.ndim(name) else str(name) for name in given]
        for k, (name, size) in enumerate(zip(self._constraints, self._sizes, strict=True)):
            if isinstance(name, list) and len(name) != size:
                raise ValueError(
                    f"constraint_names[{k}] must name {size} components, not {len(name)}"
                )

    def variable(self, j: int) -> str:
        return f"x[{j}]" if self._variables is None else str(self._variables[j])

    def constraint(self, k: int) -> str:
        if k >= self.first_bound:
            return self.variable(k - self.first_bound)
        block = int(np.searchsorted(self.starts, k, side="right")) - 1
        name, index = self._constraints[block], k - self.starts[block]
        if isinstance(name, list):
            return str(name[index])
        return name if self._sizes[block] == 1 else f"{name} row {index}"


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else list(names)


def _leading(chosen: Array, importance: Array) -> tuple[list[int], int]:
    """Pick the most important of the chosen indices, and count those that are left out."""
    if len(chosen) > LISTED_AT_MOST:
        chosen = chosen[np.argsort(-importance[chosen], kind="stable")]
    return chosen[:LISTED_AT_MOST].tolist(), max(len(chosen) - LISTED_AT_MOST, 0)


def _variables(x: Array, names: _Names) -> Table:
    shown, omitted = _leading(np.arange(len(x)), np.abs(x))
    title = "Variables, largest first" if omitted else "Variables"
    return Table(title, ("name", "value"), [(names.variable(j), x[j]) for j in shown], omitted)


def _conflicts(solution: Solution, names: _Names) -> Table:
    blocks = zip(names.starts, solution.details["conflicts"], strict=False)
    chosen = np.concatenate([np.zeros(0, dtype=int), *(start + found for start, found in blocks)])
    shown, omitted = _leading(chosen, -solution.slacks)
    lines = [(*_row(solution, names, k), max(-solution.slacks[k], 0.0)) for k in shown]
    return Table("In conflict", ("name", "value", "", "bound", "missed by"), lines, omitted)


def _active(solution: Solution, names: _Names) -> list[str | Table]:
    is_active = active_sides(solution) != 0
    has_bound = np.isfinite(solution.lower) | np.isfinite(solution.upper)
    is_bound = np.arange(len(is_active)) >= names.first_bound
    parts: list[str | Table] = []
    for kind, is_kind in (("constraints", ~is_bound), ("bounds", is_bound)):
        shown, omitted = _leading(np.flatnonzero(is_active & is_kind), np.abs(solution.v))
        total = np.count_nonzero(has_bound & is_kind)
        title = f"Active {kind}: {len(shown) + omitted} of {total}"
        lines = [(*_row(solution, names, k), -solution.v[k]) for k in shown]
        if lines:
            title += ", dearest first" if omitted else ""
            parts.append(
                Table(title, ("name", "value", "", "bound", "shadow price"), lines, omitted)
            )
        elif total:
            parts.append(title)
    if is_active.any():
        caution = "" if solution.success else " Away from a solution these are only estimates."
        parts.append(SHADOW_PRICES + caution)
    return parts
