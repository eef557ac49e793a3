"""The result's `hess_inv`. People take standard errors from it, so it is measured or refused."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._curvature.probes import ALIKE, RELATIVE_ERROR, LagrangianProbe, Measurement, by_values
from .._interface.functions import UserStop
from .._linalg.matrices import is_finite
from .._linalg.memory import fits
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest
from .._problem.roughness import diagnose
from .._statuses import Status
from .._stopping.outcome import Outcome
from .._stored import UnavailableError
from .covariance import Curvature

PASSES = 4
COPIES = 8  # Of the dense matrix, alive at once.
CLEAR_OF_ERROR = 100.0  # Times its error: a curvature that needs no further pass.
# These count free variables, which take n gradients or n²/2 values.
CHEAP_BY_GRADIENTS, CHEAP_BY_VALUES = 200, 30
UNCHANGED = 1e-6
UNDEFINED = "the objective or its derivatives are not finite around x"
CHANGED = (
    "the objective no longer has the values that it had in the run. Read it before the data change"
)


@dataclass
class PendingHessian:
    """The Hessian where a run ended, which may take more calls of the user's functions."""

    outcome: Outcome
    start: Array
    diagonal: Array
    """An estimate of the scaled Hessian's diagonal, which sets the first probes."""
    size: float
    """The size of the scaled objective."""

    @property
    def is_cheap(self) -> bool:
        """Whether it may be measured unasked: it is small, or costs no more than the run did."""
        problem = self.outcome.iterate.problem
        most = CHEAP_BY_VALUES if problem.has_differences else CHEAP_BY_GRADIENTS
        most = max(most, problem.model.objective.njev * (1 + problem.has_differences))
        return problem.n <= most and self.outcome.status not in (
            Status.CALLBACK,
            Status.LIMIT_REACHED,
        )

    def inverse(self, is_late: bool) -> Array:
        """Measure and invert the Hessian. With `is_late`, the call and its limits have ended."""
        problem, n = self.outcome.iterate.problem, len(self.start)
        if not fits(8.0 * COPIES * n**2):
            raise UnavailableError(f"its {n} by {n} matrix is more than memory allows")
        try:
            with np.errstate(all="ignore"):
                found = self._from_stopping_test() or self._measured(is_late)
        except UserStop as carrier:
            raise (carrier.unwrap() if is_late else carrier) from None
        directions = np.zeros((n, problem.n))
        directions[problem.model.free] = problem.scaling.user_variables(found.directions).T
        directions /= problem.scaling.of_objective**0.5
        return Curvature(directions, found.curvatures, ROUNDING_MARGIN * found.errors).inverse()

    def _from_stopping_test(self) -> Measurement | None:
        """The test's measurement serves if it is whole, and too well conditioned to hide noise."""
        problem, evidence = self.outcome.iterate.problem, self.outcome.evidence
        found = evidence.measurement if evidence else None
        if not problem.n:
            return Measurement.of_nothing(0)
        if found is None or len(found.curvatures) < problem.n or not found.is_resolved:
            return None
        diagonal = np.linalg.inv(found.directions) ** 2 @ found.curvatures
        inflation = largest(diagonal * (1 / found.curvatures @ found.directions**2))
        return (
            None
            if problem.has_differences and RELATIVE_ERROR * inflation * problem.n > 1
            else found
        )

    def _measured(self, is_late: bool) -> Measurement:
        """Each pass goes along the directions that the last one found."""
        problem, point = self.outcome.iterate.problem, self.outcome.iterate.point
        if is_late:
            self._require_unchanged()
            problem.model.budget.lift()
        units = np.where(self.diagonal > 0, self.diagonal, 1.0) ** -0.5
        steps, given, rounding = np.diag(units), self._given_product(), 0.0
        for count in range(PASSES):
            probe = LagrangianProbe(
                problem, point, np.zeros(0), np.zeros(problem.n, bool), self.size
            )
            is_by_values = problem.has_differences and given is None
            found = (
                by_values(probe, steps)
                if is_by_values
                else _by_products(given or probe.product, steps)
            )
            if found is None:
                raise UnavailableError(UNDEFINED)
            sizes, lengths = np.abs(found.curvatures), ((found.directions / units) ** 2).sum(axis=1)
            # No pass can tell a curvature from zero that is lost in the rounding of the largest.
            rounding = rounding or EPS * largest(sizes)
            is_lost = sizes <= ROUNDING_MARGIN * rounding * lengths
            least = ALIKE * largest(sizes) if is_by_values else CLEAR_OF_ERROR * found.errors
            found = found._replace(errors=found.errors + rounding * lengths)
            if given or (sizes > least)[~(is_lost & (count > 0))].all() or not sizes.all():
                break
            if is_by_values and not count:  # Terms that cancel leave more noise than rounding does.
                noisy = diagnose(problem.model, point.user, problem.calibration, is_brief=True)
                problem = problem.recalibrated(noisy.calibration)
            steps = found.directions / np.sqrt(sizes)[:, None]
        assert found is not None
        return found

    def _given_product(self) -> Callable[[Array], Array] | None:
        problem, sample = self.outcome.iterate.problem, self.outcome.iterate.point.user
        model, scaling = problem.model, problem.scaling
        if not callable(model.objective.hessian):
            return None
        model.return_to(sample)
        hessian = model.objective.hessian(sample.x, np.ones(1))

        def product(step: Array) -> Array:
            full = np.zeros(len(sample.x))
            full[model.free] = scaling.user_variables(step)
            return scaling.gradient((hessian @ full)[model.free])

        return product

    def _require_unchanged(self) -> None:
        """Raise if the data have changed. The start is checked too, since fun may be 0 at x."""
        problem, sample = self.outcome.iterate.problem, self.outcome.iterate.point.user
        objective, noise = problem.model.objective, ROUNDING_MARGIN * problem.errors(sample).item(0)
        for x, value in ((self.start, objective.first_value.item()), (sample.x, sample.fun)):
            share = UNCHANGED if x is sample.x else UNCHANGED**0.5
            if abs(objective.uncounted(x).item() - value) > share * abs(value) + noise:
                raise UnavailableError(CHANGED)


def _by_products(product: Callable[[Array], Array | None], steps: Array) -> Measurement | None:
    """Measure the Hessian along the steps by products. Its asymmetry shows its error."""
    images = list(map(product, steps))
    if any(image is None for image in images) or not is_finite(
        matrix := steps @ np.array(images).T
    ):
        return None
    curvatures, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    errors = np.abs(vectors.T @ (matrix - matrix.T) @ vectors).max(axis=0) / 2
    return Measurement(vectors.T @ steps, curvatures, errors, None, True)
