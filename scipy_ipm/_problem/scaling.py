"""The one place that converts between the user's units and the solver's."""

from typing import TypeVar

import numpy as np

from .._linalg.matrices import Matrix, scale_columns, scale_rows
from .._numbers import Array, largest

Quantity = TypeVar("Quantity", float, Array)


class Scaling:
    """The sizes, in the user's units, of what the solver calls 1: for f, each row and each x.

    They are powers of two, so that converting loses nothing and a bound stays a bound. Methods
    named `user_...` convert to the user's units, and the others to ours.
    """

    def __init__(self, objective: float, constr: Array, variables: Array) -> None:
        self.of_objective, self.of_constraints, self.of_variables = objective, constr, variables
        self._constraint_factors, self._gradient_factors = 1 / constr, variables / objective
        self._are_constraints_scaled = bool(largest(constr - 1))
        self._are_variables_scaled = bool(largest(variables - 1))
        self._multipliers = objective / constr

    def variables(self, x: Array) -> Array:
        return x / self.of_variables if self._are_variables_scaled else x

    def user_variables(self, x: Array) -> Array:
        return x * self.of_variables if self._are_variables_scaled else x

    def objective(self, value: Quantity) -> Quantity:
        """Scale the objective, or μ or the complementarity, which have its unit."""
        return value / self.of_objective

    def user_objective(self, value: Quantity) -> Quantity:
        return value * self.of_objective

    def gradient(self, values: Array | float) -> Array:
        """Scale a gradient, or the multipliers of the variables' bounds."""
        return values * self._gradient_factors

    def user_gradient(self, values: Array) -> Array:
        return values / self._gradient_factors

    def hessian(self, matrix: Matrix) -> Matrix:
        if self._are_variables_scaled:
            return scale_rows(scale_columns(matrix, self.of_variables), self._gradient_factors)
        return matrix if self.of_objective == 1 else matrix * (1 / self.of_objective)

    def user_hessian(self, matrix: Array) -> Array:
        return matrix / self.of_variables / self._gradient_factors[:, None]

    def constraints(self, values: Array) -> Array:
        return values * self._constraint_factors if self._are_constraints_scaled else values

    def jacobian(self, matrix: Matrix) -> Matrix:
        if self._are_variables_scaled:
            matrix = scale_columns(matrix, self.of_variables)
        return (
            scale_rows(matrix, self._constraint_factors) if self._are_constraints_scaled else matrix
        )

    def multipliers(self, values: Array) -> Array:
        return values / self._multipliers

    def user_multipliers(self, y: Array) -> Array:
        return y * self._multipliers

    def with_finer_constraints(self, other: "Scaling") -> "Scaling":
        return Scaling(
            self.of_objective,
            np.minimum(self.of_constraints, other.of_constraints),
            self.of_variables,
        )

    def distance(self, other: "Scaling") -> float:
        """The logarithm of the largest ratio between a factor and the other's."""
        ratios = self.of_constraints / other.of_constraints, self.of_variables / other.of_variables
        return largest(np.log(np.concatenate(([self.of_objective / other.of_objective], *ratios))))


def power_of_two(values: Array) -> Array:
    """The nearest, within a range whose products cannot overflow."""
    return np.exp2(np.minimum(np.maximum(np.rint(np.log2(values)), -300), 300))
