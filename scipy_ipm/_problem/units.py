"""The one place that converts between the user's units and the solver's."""

from typing import TypeVar

from .._linalg.matrices import Matrix, scale_rows
from .._numbers import Array, largest

Quantity = TypeVar("Quantity", float, Array)


class Units:
    """Our objective and rows are the user's times these factors.

    Methods named `user_...` convert to the user's units, and the others to ours.
    """

    def __init__(self, objective: float, rows: Array) -> None:
        self._objective, self._rows = objective, rows
        self._are_rows_scaled = bool(largest(rows - 1))
        self._multipliers = rows / objective

    def objective(self, value: Quantity) -> Quantity:
        """Also for whatever has its unit: μ, gradients, and the bounds' multipliers."""
        return value if self._objective == 1 else self._objective * value

    def user_objective(self, value: Quantity) -> Quantity:
        return value / self._objective

    def hessian(self, matrix: Matrix) -> Matrix:
        return matrix if self._objective == 1 else matrix * self._objective

    def rows(self, values: Array) -> Array:
        return values * self._rows if self._are_rows_scaled else values

    def user_rows(self, values: Array) -> Array:
        return values / self._rows

    def jacobian(self, matrix: Matrix) -> Matrix:
        return scale_rows(matrix, self._rows) if self._are_rows_scaled else matrix

    def multipliers(self, values: Array) -> Array:
        return values / self._multipliers

    def user_multipliers(self, y: Array) -> Array:
        return y * self._multipliers
