"""What an experimenter publishes of a fit: estimates, standard errors, correlations and χ²."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._linalg.krylov import generic_direction
from .._numbers import EPS, Array
from .._solution.covariance import Curvature, equality_normals, free_directions
from .._solution.record import Solution
from .document import LISTED_AT_MOST, Table

MOST_ESTIMATES, MOST_ENTRIES = 200, 10**7  # Of a Jacobian whose covariance a report works out.
DIFFERENCED = EPS**0.5  # The relative error of a Jacobian, which may be a forward difference.


def describe_estimates(
    result: OptimizeResult, solution: Solution, name: Callable[[int], str]
) -> list[str | Table]:
    """Tabulate the estimates, unless the fit failed or is too large for a dense covariance."""
    m, n = len(result.fun), len(result.x)
    is_matrix = isinstance(result.jac, np.ndarray) or sparse.issparse(result.jac)
    is_small = is_matrix and n <= MOST_ESTIMATES and m * n <= MOST_ENTRIES
    if not (result.success and (is_small or "pcov" in result)):
        return []
    spare = m - free_directions(solution)
    reduced = 2 * result.cost / spare if spare > 0 else np.nan
    with np.errstate(all="ignore"):
        pcov = result.pcov if "pcov" in result else _covariance(result, solution, reduced)
        errors = np.sqrt(pcov.diagonal())
        correlations = np.round(pcov / errors / errors[:, None], 3)
    shown = range(min(n, LISTED_AT_MOST))
    estimates = [(name(j), result.x[j], float(f"{errors[j]:.3g}")) for j in shown]
    varied = [j for j in shown if 0 < errors[j] < np.inf]
    rows = [
        (name(i), *(correlations[i, j] if j < i else "" for j in varied[:-1])) for i in varied[1:]
    ]
    scaled = " The standard errors are scaled to make that 1." * ("pcov" not in result)
    is_robust = not np.isclose(2 * result.cost, result.fun @ result.fun, atol=0)
    robust = " Here χ² stands for twice the cost, with its robust loss." * is_robust
    return [
        Table("Estimates", ("name", "estimate", "standard error"), estimates, n - len(shown)),
        Table("Correlations", ("", *map(name, varied[:-1])), rows),
        f"χ² is {2 * result.cost:.5g} with {spare} degrees of freedom, so the reduced χ² is "
        f"{reduced:.4g}.{scaled}{robust}",
    ]


def _covariance(result: OptimizeResult, solution: Solution, variance: float) -> Array:
    """Work out `curve_fit`'s default covariance from the Jacobian that the result holds."""
    jacobian = result.jac.toarray() if sparse.issparse(result.jac) else result.jac
    error = DIFFERENCED * jacobian * generic_direction(jacobian.size).reshape(jacobian.shape)
    normals = equality_normals(solution)
    inverse = Curvature.of_jacobian(jacobian, error, normals, solution.magnitudes).inverse()
    return np.where(np.isfinite(variance * inverse), variance * inverse, np.inf)
