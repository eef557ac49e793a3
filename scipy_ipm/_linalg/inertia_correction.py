"""Inertia correction: the shifts that give a KKT matrix the inertia of a minimiser."""

from collections.abc import Callable
from typing import TypeAlias

from .._numbers import largest
from .factorization import Factorization
from .kkt import KKTMatrix
from .matrices import entries

FIRST_SHIFT = 1e-4
SMALLEST_SHIFT = 1e-20
LARGEST_SHIFT = 1e30
SHIFT_DECAY = 3.0
SHIFT_GROWTH = 4.0
FAST_SHIFT_GROWTH = 10.0  # With no earlier shift to go by.
DUAL_SHIFTS = (1e-11, 1e-8, 1e-5)  # Added to D in turn, while constraints seem dependent.
DUAL_SHIFT_PERIOD = 8  # Matrices that get the first of those without a trial.
COSTLY_VARIABLES = 100  # Variables, above which a factorisation that will probably fail is skipped.

# Factors a matrix with a shift and a dual shift. None means singular.
Factor: TypeAlias = Callable[[KKTMatrix, float, float], Factorization | None]


def factor_full_rank(
    factor: Factor, matrix: KKTMatrix, shift: float, dual_shift: float
) -> Factorization | None:
    """Raise the dual shift while K is singular or has too few negative eigenvalues.

    Both come from dependent constraints, and a small shift can be lost in rounding.
    """
    found = factor(matrix, shift, dual_shift)
    for larger in DUAL_SHIFTS if matrix.rows else ():
        if (found is None or found.excess_negative < 0) and larger > dual_shift:
            found = factor(matrix, shift, larger)
    return found


class InertiaCorrection:
    """Searches for λ, starting from what the last matrices needed."""

    def __init__(self) -> None:
        self._last_shift = 0.0
        self._is_shift_expected = False
        """Whether the last search found its first guess too small."""
        self._dual_shift_left = 0

    def __call__(
        self, factor: Factor, matrix: KKTMatrix, least_shift: float, dual_shift: float
    ) -> Factorization | None:
        self._dual_shift_left -= 1
        if self._dual_shift_left > 0:
            dual_shift = max(dual_shift, DUAL_SHIFTS[0])
        has_hessian = matrix.hessian.matrix is not None
        found = None
        if not (self._is_shift_expected and has_hessian and matrix.variables > COSTLY_VARIABLES):
            found = factor_full_rank(factor, matrix, least_shift, dual_shift)
            dual_shift = 0.0 if found is None else found.dual_shift
        if found is None or found.excess_negative:
            found = self._search(factor, matrix, least_shift, dual_shift)
        if (
            found is not None
            and found.dual_shift
            and self._dual_shift_left <= 0
            and matrix.variables > COSTLY_VARIABLES
        ):
            self._dual_shift_left = DUAL_SHIFT_PERIOD
        return found

    def _search(
        self, factor: Factor, matrix: KKTMatrix, least_shift: float, dual_shift: float
    ) -> Factorization | None:
        last = self._last_shift
        shift = max(SMALLEST_SHIFT, last / SHIFT_DECAY) if last else FIRST_SHIFT
        if matrix.hessian.matrix is not None:  # Far more than H itself is never needed.
            shift = min(shift, max(largest(entries(matrix.hessian.matrix)), FIRST_SHIFT))
        shift = first = max(shift, SHIFT_GROWTH * least_shift)
        while shift <= LARGEST_SHIFT:
            found = factor_full_rank(factor, matrix, shift, dual_shift)
            if found is not None and not found.excess_negative:
                self._last_shift, self._is_shift_expected = shift, shift > first
                return found
            dual_shift = 0.0 if found is None else found.dual_shift
            shift *= SHIFT_GROWTH if shift < 1e5 * last else FAST_SHIFT_GROWTH
        return None
