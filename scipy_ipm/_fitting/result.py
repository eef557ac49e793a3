"""Showing a `Solution` with the fields and statuses of SciPy's `least_squares`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from .._interface.messages import MESSAGES
from .._linalg.matrices import SparseMatrix, scale_rows
from .._solution.active_set import active_sides
from .._solution.record import Solution, names
from .._solution.result import as_result
from .._statuses import Status
from .linearised import Linearised, Operator
from .objective import FitObjective

STATUSES = {
    Status.LIMIT_REACHED: 0,
    Status.CONVERGED: 1,
    Status.PRECISION_REACHED: 2,
    Status.CALLBACK: -2,
    Status.INFEASIBLE: -3,
    Status.STALLED: -4,
    Status.NOT_FINITE: -5,
    Status.UNBOUNDED: -6,
}
FTOL_MESSAGE = "`ftol` termination condition is satisfied, as far as rounding and differences show."
SUCCESS_MESSAGES = {
    Status.CONVERGED: MESSAGES[Status.CONVERGED],
    Status.PRECISION_REACHED: FTOL_MESSAGE,
}
LEAST_EFFECT = 1e-12  # Of the residuals: what a variable changes them by, over its own size.


def blame_start(solution: Solution, name: Callable[[int], str] = "x[{}]".format) -> str:
    """Return a sentence if the fit has ended where some variables have no effect."""
    fit = solution.fit
    if solution.sizes or not isinstance(fit, Linearised) or isinstance(fit.jacobian, Operator):
        return ""
    effects = np.ones(len(fit.residuals)) @ abs(fit.jacobian) * solution.magnitudes
    is_free = solution.lower < solution.upper
    if not (is_idle := is_free & (effects < LEAST_EFFECT * np.abs(fit.residuals).sum())).any():
        return ""
    return (
        f" The residuals do not change with {names(is_idle, (), name)} here. If they should, the "
        "likely cause is `x0`: start where every parameter has an effect."
    )


def as_fit(source: FitObjective, solution: Solution) -> OptimizeResult:
    """Make the result of a fit from a final solution, or from a state that a callback sees."""
    result, objective, n = as_result(solution), source.objective, len(solution.x)
    fit = solution.fit if isinstance(solution.fit, Linearised) else None
    first = objective.first if objective else None
    if fit is None and first is not None and np.array_equal(first.x, solution.x):
        fit = first  # The run has not started, but its derivatives are known.
        result.update(grad=fit.gradient.copy(), optimality=np.abs(fit.gradient).max())
    residuals = fit.residuals if fit else objective.first_residuals if objective else None
    result.pop("hess_inv", None)
    result.update(
        active_mask=active_sides(solution)[-n:] if solution.has_bounds else np.zeros(n, int),
        cost=solution.fun,
        fun=np.zeros(0) if residuals is None else residuals.copy(),
        jac=None if fit is None else _scaled_jacobian(fit),
        nhev=0,
        ncalls=solution.nfev,
        nfev=objective.trials if objective else 0,
    )
    if (status := solution.status) is not None:
        if solution.success and source.gtol is not None:
            is_met = result.optimality <= source.gtol
            status = Status.CONVERGED if is_met else Status.PRECISION_REACHED
        if solution.success and not solution.cause:
            result.message = SUCCESS_MESSAGES[status]
        result.update(status=STATUSES[status], message=result.message + blame_start(solution))
    return result


def _scaled_jacobian(fit: Linearised) -> Any:
    """Weight the Jacobian so that J'J allows for the loss, and keep the user's form."""
    jacobian, roots = fit.given, np.ones(len(fit.residuals)) if fit.roots is None else fit.roots
    if isinstance(jacobian, Operator):
        weights = aslinearoperator(sparse.diags_array(roots))
        return jacobian.given if fit.roots is None else weights @ jacobian.given
    scaled = scale_rows(jacobian, roots)
    return scaled.to_scipy() if isinstance(scaled, SparseMatrix) else scaled
