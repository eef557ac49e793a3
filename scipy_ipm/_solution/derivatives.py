"""The derivatives at a solution, with their errors and the typical scales that they show."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from .._differences.box import Interior, TypicalScales
from .._differences.calibration import RESOLVED
from .._interface.sparse_arrays import as_sparse
from .._numbers import EPS, Array, largest
from .._problem.model import Model
from .._problem.scaling import power_of_two
from .._problem.sparsity import detect_patterns, grow_patterns
from .lagrangian import Lagrangian, values_at
from .problem import Problem, checked_bounds, mismatch
from .record import Solution
from .steps import FIRST_DIFFERENCE, STEP_RATIO, StepSearch, UndefinedError, extrapolated
from .system import Derivatives

LARGEST_FORMED = 200  # Variables. Above it a Hessian may be an operator, and steps are not tried.
INSIDE_STEPS = 5.0  # Steps between a centre of differences and a `keep_feasible` constraint.
WIDEST_STEP = 1 / 16  # Of the distance between a variable's bounds, for its step.
PROJECTIONS = 200
SHORTENINGS = 6


class Measured:
    """For a covariance, the Hessian is a matrix at any size, and leaves out the inequalities.

    `steps` are the longer of the two lengths that were compared, and the shorter give the answer.
    """

    def __init__(self, problem: Problem, record: Solution, for_covariance: bool) -> None:
        self.x = x = record.x
        self.model = model = _model_with_patterns(problem, record)
        is_counted = (model.constr_lower == model.constr_upper) | (not for_covariance)
        self.weights = np.append(1.0, record.v[: record.m] * is_counted)
        self.lagrangian = lagrangian = Lagrangian(model, self.weights)
        self.values, box = lagrangian.values(x), model.box
        known = (
            box.guess if record.scales is None else TypicalScales.around(box.start, record.scales)
        )
        self.scales = np.maximum(
            known.at(x), STEP_RATIO**2 * RESOLVED * EPS / FIRST_DIFFERENCE * np.abs(x)
        )
        widest = np.where(box.lower < box.upper, WIDEST_STEP * (box.upper - box.lower), np.inf)
        self.steps = power_of_two(np.minimum(FIRST_DIFFERENCE * self.scales, widest))
        self._keep_feasible = np.flatnonzero(model.keep_feasible)
        self._normals: Any = self._keep_feasible_normals() if model.has_keep_feasible else None
        if lagrangian.is_dense or (not lagrangian.is_exact and len(x) <= LARGEST_FORMED):
            self._choose_steps(widest)
        if self._inwards(self.steps).any():  # The extrapolation has an error of its own.
            self.steps /= STEP_RATIO
        for _ in range(SHORTENINGS):
            try:
                self._differentiate(len(x) if for_covariance else LARGEST_FORMED)
                return
            except UndefinedError:
                self.steps = self.steps / STEP_RATIO**2
        raise UndefinedError

    def at_centre(
        self, derivative: Callable[[Array, Array], Any], x: Array, is_coarse: bool = False
    ) -> Any:
        """Take a derivative. Beside a `keep_feasible` constraint, extrapolate from further in."""
        steps, shift = (
            (self.steps, STEP_RATIO * self.shift)
            if is_coarse
            else (self.steps / STEP_RATIO, self.shift)
        )
        if not shift.any():
            return derivative(x, steps)
        return derivative(x + shift, steps) * 2 - derivative(x + 2 * shift, steps)

    def errors(self, step: Array) -> Derivatives:
        """Estimate the errors as the derivatives' change over `step`, with coarser differences.

        The step is the one that is left to the exact solution. A curvature that is about to
        vanish, as that of x**4, or that only the gradient left lends a valley, changes over it.
        """
        lagrangian, x = self.lagrangian, self.model.box.clip(self.x + step)
        try:
            of_hessian = partial(lagrangian.hessian, largest_formed=0)
            hessian = self.at_centre(of_hessian, x, is_coarse=True)
            if self.model.has_linear_constraints:
                jacobian = sparse.csr_array(self.derivatives.jacobian.shape)
            else:
                jacobian = self.derivatives.jacobian - self.at_centre(lagrangian.jacobian, x)
        except UndefinedError:
            if not step.any():
                raise
            return self.errors(0 * step)
        known = self.derivatives.hessian
        if not (sparse.issparse(hessian) and sparse.issparse(known)):
            hessian, known = map(aslinearoperator, (hessian, known))
        return Derivatives(jacobian, known - hessian)

    def _choose_steps(self, widest: Array) -> None:
        """The run's typical scales are rough, and second differences need better."""
        x, model, weights = self.x, self.model, self.weights

        def parts(x: Array) -> Array:
            """The objective and the constraints' term stay apart, as their slopes would cancel."""
            values = self.lagrangian.values(x)
            return np.array([values[0], weights[1:].dot(values[1:])])

        centre = x + self._inwards(self.steps)
        modest = np.minimum(self.scales / 8, widest)
        longest = np.minimum(max(largest(x), largest(self.scales), 1.0), widest)
        search = StepSearch(parts, centre, model.box, bend=1 / FIRST_DIFFERENCE)
        self.steps = search.best(self.steps, modest, longest).steps
        self.scales[model.free] = self.steps[model.free] / FIRST_DIFFERENCE

    def _differentiate(self, largest_formed: int) -> None:
        lagrangian, x = self.lagrangian, self.x
        self.shift = self._inwards(self.steps / STEP_RATIO)
        of_hessian = partial(lagrangian.hessian, largest_formed=largest_formed)
        if lagrangian.is_exact:
            jacobian, hessian = lagrangian.jacobian(x, self.steps), of_hessian(x, self.steps)
        else:
            jacobian, hessian = (self.at_centre(f, x) for f in (lagrangian.jacobian, of_hessian))
        self.known_errors: list[Derivatives] = []
        """This holds the error of the Jacobian, if that is differenced."""
        if self.model.stencils:
            coarse = self.at_centre(lagrangian.jacobian, x, is_coarse=True)
            jacobian, error = extrapolated(coarse, jacobian)
            self.known_errors.append(Derivatives(error, sparse.csr_array((len(x), len(x)))))
        self.derivatives = Derivatives(jacobian, hessian)

    def _keep_feasible_normals(self) -> Any:
        model = self.model
        model.interior = Interior(model.is_inside, model.box.start)
        calibration = model.first_calibration()._replace(scales=TypicalScales(self.scales, self.x))
        model.differentiate(sample := model.evaluate(self.x), calibration)
        blocks = [as_sparse(jacobian) for jacobian in sample.jacobians]
        normals = sparse.vstack(blocks, format="csr")[self._keep_feasible]
        normals.data = np.nan_to_num(normals.data)
        return normals

    def _inwards(self, steps: Array) -> Array:
        """Find a shift that leaves room for these steps within the `keep_feasible` constraints."""
        model, x, normals, chosen = self.model, self.x, self._normals, self._keep_feasible
        shift = np.zeros(len(x))
        if not chosen.size:
            return shift
        least, most = (model.box.lower - x) / STEP_RATIO**2, (model.box.upper - x) / STEP_RATIO**2
        values, margin = self.values[1:][chosen], INSIDE_STEPS * (abs(normals) @ steps)
        lower = model.constr_lower[chosen] - values + margin
        upper = model.constr_upper[chosen] - values - margin
        metric = self.scales**2 * (least < most)
        # Dividing by this, constraints that share variables cannot together overshoot.
        overlap = abs(normals) @ (metric * (abs(normals).T @ (1 / (margin + 1e-150)))) * margin
        for _ in range(PROJECTIONS):
            change = normals @ shift
            missing = np.clip(change, lower, upper) - change
            if (np.abs(missing) <= margin / (2 * INSIDE_STEPS)).all():
                break
            pull = np.divide(missing, overlap, out=np.zeros(len(chosen)), where=overlap > 0)
            shift = np.clip(shift + metric * (pull @ normals), least, most)
        return shift


def _model_with_patterns(problem: Problem, record: Solution) -> Model:
    """Make the model. `detect_sparsity` looks for its patterns at the user's start and at x."""
    x, x0 = record.x, problem.given.x0
    checked_bounds(problem.given, x)
    model = problem.model(x0, is_exact=np.array_equal(x0, x)) or problem.model(x)
    if model is None or not model.is_inside(x):
        raise mismatch("x is outside the constraints that have keep_feasible")
    if (sizes := [constraint.size for constraint in model.constraints]) != record.sizes:
        raise mismatch(f"it has constraints of sizes {record.sizes}, not {sizes}")
    try:
        values_at(model, x)
    except UndefinedError:
        raise mismatch("the functions are not finite at x") from None
    if problem.extra.detect_sparsity:
        model.find_constraints_reading_objective(model.box.start)
        detect_patterns(model, model.box.start)
        grow_patterns(model, x, of_hessians=True)
    return model
