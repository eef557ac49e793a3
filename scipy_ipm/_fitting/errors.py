"""The covariance of a fit's estimates, from a Jacobian whose error is known."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._linalg.matrices import is_finite, to_dense
from .._linalg.memory import require_memory
from .._numbers import Array
from .._problem.budget import LimitError
from .._problem.model import Model
from .._problem.scaling import power_of_two
from .._solution.covariance import Curvature, equality_normals
from .._solution.record import Solution, names
from .._solution.steps import StepSearch, UndefinedError
from .linearised import Linearised, Operator
from .objective import ResidualDifferences, SumOfSquares
from .result import blame_start

ACCURATE_CURVATURE = 1e-3  # A relative error below this needs no better steps.
LONGEST_DIFFERENCE = 1 / 16  # Of a typical scale.
NOT_ESTIMATED = "Covariance of the parameters could not be estimated"


class Covariance:
    """`doubt` says why, if any entry of the `matrix` is infinite. `name` names an estimate."""

    matrix: Array

    def __init__(self, is_absolute: bool, name: Callable[[int], str] = "popt[{}]".format) -> None:
        self._is_absolute, self._name, self.doubt = is_absolute, name, ""

    def measure(self, solution: Solution, model: Model) -> None:
        """Measure the covariance of a success, and give that the more accurate Jacobian."""
        if not (solution.success and isinstance(fit := solution.fit, Linearised)):
            return
        m, n = fit.given.shape
        require_memory(max(m, n), n, "The covariance of a fit", "Use `least_squares` alone.")
        self.matrix = np.full((n, n), np.inf)
        self.doubt = f"{NOT_ESTIMATED}: the Jacobian is not finite, or a limit was reached first"
        with suppress(LimitError, np.linalg.LinAlgError):
            curvature = _curvature(solution, fit, model)
            spare, inverse = m - len(curvature.values), curvature.inverse()
            if spare > 0 or self._is_absolute:
                variance = 1.0 if self._is_absolute else 2 * solution.fun / spare
                self.matrix = np.where(inverse < np.inf, variance * inverse, np.inf)
            is_open = np.isinf(self.matrix.diagonal())
            cause = f"the data do not determine {names(is_open, (), self._name)}"
            if spare < 1 - self._is_absolute:
                cause = f"{m} points are too few for {m - spare} free parameters"
            blame = blame_start(solution, self._name)
            self.doubt = (
                f"{NOT_ESTIMATED}: {cause}{'.' * bool(blame)}" * bool(is_open.any()) + blame
            ).strip()


def _curvature(solution: Solution, fit: Linearised, model: Model) -> Curvature:
    """Central differences are checked against the run's. If that leaves doubt, steps are sought."""
    objective, x, normals = model.objective, solution.x, equality_normals(solution)
    assert isinstance(objective, SumOfSquares)

    def along_equalities(error: Array) -> Curvature:
        assert isinstance(solution.fit, Linearised)
        return Curvature.of_jacobian(_weighted(solution.fit), error, normals, solution.magnitudes)

    differences = objective.differences
    if not isinstance(differences, ResidualDifferences) or differences.scheme == "cs":
        return along_equalities(np.zeros((1, len(x))))
    evaluate, calibration, interior = differences.latest
    differences.share = 0.5  # The run's own may have been central, and the two must differ.
    calibration = calibration._replace(order=max(calibration.order, 2))
    found = differences.estimate(evaluate, x, fit.residuals, calibration, interior)
    solution.fit = better = objective.linearise(x, fit.residuals, found.jacobian)
    error = _weighted(better) - _weighted(fit)
    if is_finite(error):
        curvature = along_equalities(error)
        if (curvature.errors <= ACCURATE_CURVATURE * curvature.values).all():
            return curvature

    def residuals(x: Array) -> Array:
        if not (model.is_inside(x) and is_finite(values := next(evaluate([x])))):
            raise UndefinedError
        return values

    longest = LONGEST_DIFFERENCE * np.maximum(calibration.scales.at(x), np.abs(x))
    search = StepSearch(residuals, x, model.box, bend=1.0)
    best = search.best(power_of_two(found.steps), longest, longest)
    is_defined, roots = best.errors < np.inf, 1.0 if fit.roots is None else fit.roots[:, None]
    jacobian = np.where(is_defined, best.slopes, to_dense(found.jacobian))
    solution.fit = objective.linearise(x, fit.residuals, jacobian)
    return along_equalities(np.where(is_defined, roots * best.misses, error))


def _weighted(fit: Linearised) -> Array:
    """Return the Jacobian as an array, with the loss's factor on each row."""
    return fit.weighted.to_dense() if isinstance(fit.weighted, Operator) else to_dense(fit.weighted)
