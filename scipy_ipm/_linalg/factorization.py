"""A factored KKT matrix, as a value: solving with it changes nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numbers import Array, largest, rough_sum
from .backends import Factors
from .kkt import KKTMatrix
from .krylov import projected_solve, refine

HUGE_MULTIPLIERS = 1e11  # Relative to the right-hand side.
ACCURATE = 1e-9  # Relative residuals.
ROWS_ACCURATE = 1e-5
ROUNDING = 1e-13
INACCURATE = 1e4  # Times those.


class KKTSolution(NamedTuple):
    """(Δw, Δy), and what the solve showed about the factors."""

    dw: Array
    dy: Array
    is_accurate: bool
    is_rank_deficient: bool
    """Rounding can hide these from the inertia. They then show as huge multipliers."""
    curvature: float
    """Not positive if conjugate gradients met a direction with this curvature."""
    cg_iterations: int


class Factorization:
    """The factors of `matrix`, with `shift` added to the diagonal of H and `dual_shift` to D."""

    def __init__(
        self, matrix: KKTMatrix, factors: Factors, shift: float, dual_shift: float
    ) -> None:
        self.matrix, self._factors = matrix, factors
        self.shift, self.dual_shift = shift, dual_shift
        self.excess_negative = factors.negative - matrix.rows
        """The negative eigenvalues beyond one for each row. At a minimiser there are none."""
        self.needs_refinement = factors.needs_refinement and matrix.hessian.operator is None
        """Whether a `refined` solve does more than a plain one."""

    def solve(self, top: Array, bottom: Array, refined: bool = True) -> KKTSolution:
        matrix, error, curvature, iterations = self.matrix, 0.0, 1.0, 0
        rhs = matrix.eliminate_slacks(top, bottom)
        if (operator := matrix.hessian.operator) is not None:
            solution, error, curvature, iterations = self._solve_by_products(operator, rhs)
        elif refined and self.needs_refinement:
            solution, error = _solve_refined(self._factors, rhs, matrix.variables, bottom)
        else:
            solution = self._factors.solve(rhs)
        dw, dy = matrix.recover_slacks(solution, top)
        is_huge = matrix.rows > 0 and rough_sum(dy) > HUGE_MULTIPLIERS * rough_sum(rhs)
        return KKTSolution(dw, dy, error <= INACCURATE, is_huge, curvature, iterations)

    def solve_unchecked(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """Δw and Δy from the factors alone, for a matrix with no operator."""
        solution = self._factors.solve(self.matrix.eliminate_slacks(top, bottom))
        return self.matrix.recover_slacks(solution, top)

    def _solve_by_products(
        self, operator: Callable[[Array], Array], rhs: Array
    ) -> tuple[Array, float, float, int]:
        """Conjugate gradients, preconditioned by the factors, which have a multiple of I for H."""
        n, size, errors = self.matrix.variables, self.matrix.operator_size, [0.0]

        def precondition(residual: Array) -> Array:
            if not self._factors.needs_refinement:
                return self._factors.solve(residual)
            solution, error = _solve_refined(self._factors, residual, n, residual[n:])
            errors.append(error)
            return solution

        solution, curvature, iterations = projected_solve(
            lambda x: operator(x) - size * x, precondition, rhs, n
        )
        return solution, largest(np.array(errors)), curvature, iterations


def _solve_refined(factors: Factors, rhs: Array, n: int, bottom: Array) -> tuple[Array, float]:
    """The solution after refinement, and its residual as a multiple of the one wanted."""
    solution = factors.solve(rhs)
    residual = rhs - factors.multiply(solution)
    # The rows must be met relative to their own residual, which can be far the smaller.
    rounding = ROUNDING * largest(solution[:n])
    for_x = ACCURATE * largest(rhs[:n]) + rounding + ROUNDING * largest(solution[n:]) + 1e-300
    for_rows = ROWS_ACCURATE * largest(bottom) + rounding + ROUNDING * (1 + largest(rhs[n:]))
    if largest(residual[:n]) <= for_x and largest(residual[n:]) <= for_rows:
        return solution, 0.0
    weights = np.array([1 / for_x, 1 / for_rows]).repeat([n, len(rhs) - n])
    return solution, refine(solution, residual, weights, factors.solve, factors.multiply)
