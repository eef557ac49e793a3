"""The sizes and errors at one iterate, against which its residuals are judged."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from .._curvature.curvature import Curvature
from .._interior.iterate import Iterate
from .._linalg.matrices import Matrix, magnitudes, row_sizes, scale_columns
from .._numbers import ROUNDING_MARGIN, Array, largest, largest_finite
from .._problem.model import Model
from .error_bounds import differencing_error, rounding_error, row_error

NOISE_MARGIN = 5.0
HELD_FIRMLY = 100.0  # A bound's force, times the noise, at which that noise cannot matter.
EXCUSABLE_VIOLATION = 5e-6  # By rounding, relative to a row's size.
# A guessed size may be far too large, so sizes are taken from x itself down to these shares.
OBJECTIVE_SHARE = 1e-4
ROW_SHARE = 1e-2
VALUE_SHARE = 0.1  # Of |f|, much of which may be a constant.


Value = TypeVar("Value")


class cached_property(Generic[Value]):
    """As in `functools`, but without the lock that costs more than most measures in Python 3.11."""

    def __init__(self, find: Callable[[Any], Value]) -> None:
        self._find, self._name = find, find.__name__

    def __get__(self, owner: Any, _: Any = None) -> Value:
        value = self._find(owner)
        setattr(owner, self._name, value)
        return value


def excess(iterate: Iterate) -> Array:
    """How far each row is beyond its limits, in the user's units."""
    problem = iterate.problem
    rows, (lower, upper) = iterate.point.user.rows[problem.layout.rows], problem.user_limits
    return rows - (np.minimum(np.maximum(rows, lower), upper) if problem.slacks else lower)


def _finite(values: Array) -> Array:
    return values if largest(values) < np.inf else np.where(values < np.inf, values, 0.0)


class Measures:
    """Each is worked out when it is first needed. They are in our units unless they say not."""

    def __init__(
        self, iterate: Iterate, first: Iterate, model: Model, curvature: Curvature
    ) -> None:
        self.iterate, self.problem, self.point = iterate, iterate.problem, iterate.point
        self.first, self._model, self._curvature = first, model, curvature
        self.x = np.abs(iterate.point.w[: self.problem.n])
        self.sizes = np.maximum(self.x, self.problem.typical)

    @cached_property
    def objective_size(self) -> float:
        """What changes in the objective are measured against."""
        point, sizes = self.point, np.maximum(self.x, self._least_sizes)
        slope = largest_finite(point.gradient[: self.problem.n] * sizes)
        return max(VALUE_SHARE * abs(point.objective), slope)

    @cached_property
    def objective_fall(self) -> float:
        return self.problem.units.objective(abs(self.first.point.user.fun - self.point.user.fun))

    @cached_property
    def objective_curvature(self) -> Array:
        """For each variable, the change in the gradient as the variables change by their sizes."""
        return _finite(self._curvature.of_objective(self.problem, self.sizes))

    @cached_property
    def lagrangian_curvature(self) -> Array:
        return _finite(self._curvature.evidence(self.problem, self.sizes))

    @cached_property
    def curvature_size(self) -> float:
        """The objective's quadratic term, as the variables change by their sizes."""
        return largest(self.objective_curvature * self.sizes)

    @cached_property
    def quadratic_term(self) -> float:
        """The same as they change by their present values."""
        sizes = np.maximum(self.x, ROW_SHARE * self.sizes)
        return largest(self.objective_curvature / self.sizes * sizes * sizes)

    @cached_property
    def row_sizes(self) -> Array:
        """Each row's largest term."""
        sizes = np.maximum(self.x, np.maximum(ROW_SHARE * self.sizes, self._least_sizes))
        return row_sizes(scale_columns(self.jacobian, sizes))

    @cached_property
    def all_sizes(self) -> Array:
        """Of the variables, then of the slacks."""
        if not self.problem.slacks:
            return self.sizes
        slacks = np.maximum(self.row_sizes[: self.problem.slacks], OBJECTIVE_SHARE)
        return np.concatenate((self.sizes, slacks))

    @cached_property
    def jacobian(self) -> Matrix:
        """The magnitudes of its entries."""
        return magnitudes(self.point.jacobian)

    @cached_property
    def forces(self) -> Array:
        """On each variable, from the objective and the rows, with no cancellation."""
        gradient = np.abs(self.point.gradient[: self.problem.n])
        return gradient + np.abs(self.iterate.y) @ self.jacobian if self.problem.m else gradient

    @cached_property
    def user_violations(self) -> Array:
        return np.abs(excess(self.iterate))

    @cached_property
    def user_slope(self) -> float:
        """The user's largest derivative of the objective, or 1 if that is more."""
        return max(1.0, largest_finite(self.problem.layout.free_part(self.point.user.gradient)))

    @cached_property
    def user_row_error(self) -> Array:
        return row_error(self._model, self.iterate)

    @cached_property
    def user_row_excuse(self) -> Array:
        """The violation of each row that rounding and noise explain."""
        values = np.abs(self.point.user.rows[self.problem.layout.rows])
        sizes = np.maximum(self.first.problem.units.user_rows(np.ones(len(values))), values)
        return np.minimum(ROUNDING_MARGIN * self.user_row_error, EXCUSABLE_VIOLATION * sizes)

    @cached_property
    def noise(self) -> Array:
        """A bound on the error that differencing leaves in the Lagrangian's gradient."""
        return NOISE_MARGIN * differencing_error(self._model, self.iterate, self._curvature.latest)

    @cached_property
    def relevant_noise(self) -> Array:
        """The same, but none for a variable that a bound holds firmly."""
        force = self.problem.bounds.total(self.iterate.z)
        return np.where(force > HELD_FIRMLY * self.noise, 0.0, self.noise)

    @cached_property
    def rounding(self) -> Array:
        """A bound on the rounding error in the Lagrangian's gradient."""
        return ROUNDING_MARGIN * rounding_error(self.iterate, self._curvature.latest)

    @cached_property
    def products(self) -> Array:
        """d z, with the rows' own values for the slacks, and no blame for a distance's last bit."""
        problem, point, bounds = self.problem, self.point, self.problem.bounds
        if not bounds.count:
            return point.distance
        distance = point.distance
        if problem.slacks:
            w = point.w.copy()
            w[problem.n :] += point.residual[: problem.slacks]
            distance = np.minimum(bounds.distance(w), distance + 1.0)
        return np.maximum(distance - ROUNDING_MARGIN * bounds.gap, 0.0) * self.iterate.z

    @cached_property
    def _least_sizes(self) -> Array:
        """So that a problem whose solution and optimal value are both zero keeps a measure."""
        first, sizes = self.first.problem, self.sizes
        if first.units is not self.problem.units:
            at_start = self.problem.units.variables(first.units.user_variables(first.typical))
            sizes = np.maximum(sizes, at_start)
        return OBJECTIVE_SHARE * sizes
