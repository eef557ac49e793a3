"""The KKT equations of the active set, scaled so that their entries are near 1.

It needs nothing but matrices, so it serves wherever the derivatives come from.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.krylov import generic_direction
from .._linalg.linear_solver import FactorizationError, LinearSolver
from .._linalg.matrices import Matrix, from_scipy, row_sizes, scale_columns, scale_rows
from .._numbers import Array, largest

REGULARISATION = 1e-14  # So that a singular matrix has factors too. Refinement removes it.
REFINED_SOLVES = 5
SETTLED = 1e-10  # A residual, relative to the right-hand side.
NULL_SPACE_ROUNDS = 4  # Of the search for what the equations leave open.
DOUBTFUL = 1e-2  # The share of a vector that survives one of those.
INVOLVED = 1e-2  # Of the largest entry in what survives.


class Derivatives(NamedTuple):
    jacobian: Any
    """It is sparse, and has the objective's gradient as its first row."""
    hessian: Any
    """The Lagrangian's Hessian is sparse, or an operator."""


class System:
    """The matrix is factored once. `is_active` marks the constraints, then the variables.

    `curvature` is each variable's, roughly, and positive.
    """

    def __init__(
        self, derivatives: Derivatives, is_active: Array, curvature: Array, solver: LinearSolver
    ) -> None:
        self._derivatives, self._solver, n = derivatives, solver, len(curvature)
        self._is_at_bound, self._transposed = is_active[-n:], derivatives.jacobian.T
        self._rows, self._free = np.flatnonzero(is_active[:-n]), np.flatnonzero(~self._is_at_bound)
        self._scale = 1 / np.sqrt(curvature)
        self._generic = generic_direction(len(self._free) + len(self._rows))
        normals = derivatives.jacobian[1 + self._rows]
        sizes = row_sizes(scale_columns(from_scipy(normals), self._scale))
        self._row_scale = 1 / np.where(sizes > 0, sizes, 1.0)
        self._blocks = hessian, jacobian = (
            self._scaled_hessian(),
            self._free_columns(normals, self._row_scale),
        )
        if not len(self._free):
            return
        matrix = KKTMatrix(
            hessian, jacobian, np.full(len(self._free), REGULARISATION), REGULARISATION
        )
        if (factors := solver.factor_if_convex(matrix) or solver.factor_shifted(matrix)) is None:
            raise FactorizationError
        self._factors = factors

    def respond(self, gradient: Array, gaps: Array) -> tuple[Array, Array]:
        """Solve for the changes in x and v that cancel these changes in the gradient and gaps."""
        dx, dv = self.displace(gradient, gaps)
        rest = gradient + self._derivatives.hessian @ dx + self._transposed @ np.append(0.0, dv)
        return dx, np.concatenate((dv, np.where(self._is_at_bound, -rest, 0.0)))

    def displace(self, gradient: Array, gaps: Array) -> tuple[Array, Array]:
        """Respond as above, but leave out the multipliers of the bounds."""
        free, rows = self._free, self._rows
        rhs = -np.concatenate(((gradient * self._scale)[free], gaps[rows] * self._row_scale))
        solution, residual = np.zeros(len(rhs)), rhs
        for _ in range(REFINED_SOLVES):
            if largest(residual) <= SETTLED * largest(rhs):
                break
            solution += self._solve(residual)
            residual = rhs - self._times(solution)
        dx, dv = np.zeros(len(gradient)), np.zeros(len(gaps))
        dx[free] = solution[: len(free)] * self._scale[free]
        dv[rows] = solution[len(free) :] * self._row_scale
        return dx, dv

    def open_parts(self, *errors: Derivatives) -> tuple[Array, Array]:
        """Mark the variables in flat directions, and the dependent constraints and bounds.

        A vector is multiplied by the matrix, less its errors, and solved for again. What does not
        come back lies where the matrix is singular, or no larger than those errors.
        """
        free, rows, n = self._free, self._rows, len(self._scale)
        is_flat = np.zeros(n, dtype=bool)
        is_dependent = np.zeros(self._derivatives.jacobian.shape[0] - 1 + n, dtype=bool)
        vector = self._generic
        for count in range(NULL_SPACE_ROUNDS):
            image = self._times(vector) - sum(self._error_times(e, vector) for e in errors)
            vector = vector - self._solve(image)
            size = largest(vector)
            # The first round may only carry an error from one block into the other.
            if size <= (DOUBTFUL if count % 2 else SETTLED):
                return is_flat, is_dependent
            vector /= size if count % 2 else 1.0
        is_flat[free], is_dependent[rows] = np.split(np.abs(vector) > INVOLVED, [len(free)])
        normal = vector[len(free) :] * self._row_scale @ self._derivatives.jacobian[1 + rows]
        is_dependent[-n:] = self._is_at_bound & (np.abs(normal) * self._scale > INVOLVED)
        return is_flat, is_dependent

    def _free_columns(self, rows: Any, factors: Array) -> Matrix:
        part = scale_rows(from_scipy(rows[:, self._free]), factors)
        return scale_columns(part, self._scale[self._free])

    def _scaled_hessian(self) -> Hessian:
        hessian, free, scale = self._derivatives.hessian, self._free, self._scale[self._free]
        if sparse.issparse(hessian):
            return Hessian(self._free_columns(hessian.tocsr()[free], scale))
        spread = partial(_spread, free, len(self._scale))
        return Hessian(operator=lambda dx: (hessian @ spread(dx * scale))[free] * scale)

    def _times(self, vector: Array) -> Array:
        (hessian, jacobian), count = self._blocks, len(self._free)
        dx, dv = vector[:count], vector[count:]
        return np.concatenate((hessian @ dx + dv @ jacobian, jacobian @ dx))

    def _error_times(self, error: Derivatives, vector: Array) -> Array:
        """Multiply by the error's matrices, which are not worth scaling for so few products."""
        free, rows, scale = self._free, 1 + self._rows, self._scale[self._free]
        dx = _spread(free, len(self._scale), vector[: len(free)] * scale)
        dv = _spread(rows, error.jacobian.shape[0], vector[len(free) :] * self._row_scale)
        top, bottom = error.hessian @ dx + dv @ error.jacobian, error.jacobian @ dx
        return np.concatenate((top[free] * scale, bottom[rows] * self._row_scale))

    def _solve(self, rhs: Array) -> Array:
        if not len(self._free):
            return np.zeros(len(rhs))
        top, bottom = rhs[: len(self._free)], rhs[len(self._free) :]
        dx, dv, self._factors = self._solver.solve_or_refactor(self._factors, top, bottom)
        return np.concatenate((dx, dv))


def _spread(places: Array, size: int, values: Array) -> Array:
    spread = np.zeros(size)
    spread[places] = values
    return spread
