"""Factoring one KKT matrix after another, with the back-end and the shifts that each needs."""

from dataclasses import dataclass, field

import numpy as np

from .._numbers import Array, largest
from .backend_choice import BackendChoice, Spares
from .backends import Backend
from .factorization import Factorization, KKTSolution
from .inertia_correction import (
    DUAL_SHIFTS,
    FIRST_SHIFT,
    LARGEST_SHIFT,
    InertiaCorrection,
    factor_full_rank,
)
from .kkt import KKTMatrix
from .woodbury import LowRankFactors


@dataclass
class Tally:
    """Work done, shared by all the linear solvers of one run."""

    factorizations: int = 0
    cg_iterations: int = 0
    backends: list[BackendChoice] = field(default_factory=list)
    spares: Spares | None = None
    """A series of runs on one problem passes these on, and so analyses its patterns only once."""

    def release(self) -> None:
        """Free the factors in this thread, whatever may still refer to the run."""
        while self.backends:
            self.backends.pop().release()


class FactorizationError(Exception):
    """No shift makes a matrix fit to solve with, so there is no step."""


class LinearSolver:
    """Makes factorisations. A sparse one can be used until this solver makes the next."""

    def __init__(self, backend: str, tally: Tally) -> None:
        self.tally = tally
        self._choice = BackendChoice(backend, tally.spares)
        self._correct_inertia = InertiaCorrection()
        tally.backends.append(self._choice)
        self._loaded: tuple[KKTMatrix, Backend] | None = None
        self.latest: Factorization | None = None

    def factor_if_convex(self, matrix: KKTMatrix) -> Factorization | None:
        """Factor with no shift of H. None unless the inertia is that of a minimiser."""
        found = factor_full_rank(self._factor, matrix, 0.0, 0.0)
        return None if found is None or found.excess_negative else found

    def factor_shifted(self, matrix: KKTMatrix, least_shift: float = 0.0) -> Factorization | None:
        """Factor with the least λ found that gives the inertia of a minimiser, if any does."""
        return self._correct_inertia(self._factor, matrix, least_shift, 0.0)

    def is_latest(self, factorization: Factorization) -> bool:
        return self._loaded is not None and self._loaded[0] is factorization.matrix

    def solve_or_refactor(
        self, factorization: Factorization, top: Array, bottom: Array, refined: bool = True
    ) -> tuple[Array, Array, Factorization]:
        """Δw, Δy and the factorisation behind them, which is new if the given one proved unfit."""
        while True:
            solution = factorization.solve(top, bottom, refined)
            self.tally.cg_iterations += solution.cg_iterations
            shifts = self._remedy(factorization, solution, bottom)
            if shifts is None:
                return solution.dw, solution.dy, factorization
            better = self._correct_inertia(self._factor, factorization.matrix, *shifts)
            if better is None:
                raise FactorizationError
            factorization = better

    def _remedy(
        self, used: Factorization, solution: KKTSolution, bottom: Array
    ) -> tuple[float, float] | None:
        """The shift and dual shift with which to factor again, if the solution shows a need."""
        matrix = used.matrix
        if not solution.is_accurate and self._choice.weaken():
            return used.shift, used.dual_shift
        # Without pivoting, rounding can force a dual shift that leaves most of the residual.
        is_swamped = used.dual_shift > DUAL_SHIFTS[0] and (
            0 < largest(bottom) < 2 * used.dual_shift * largest(solution.dy)
        )
        if (is_swamped or not solution.is_accurate) and self._choice.can_start_pivoting:
            backend = self._choice.start_pivoting(matrix.hessian.matrix, matrix.jacobian)
            self._loaded = matrix, backend
            return used.shift, used.dual_shift
        if solution.curvature <= 0:  # The factors cannot show an operator's inertia.
            shift = max(FIRST_SHIFT * matrix.operator_size, 2 * (used.shift - solution.curvature))
            if shift < LARGEST_SHIFT:
                return shift, used.dual_shift
        if solution.is_rank_deficient and not used.dual_shift:
            return used.shift, DUAL_SHIFTS[0]
        return None

    def _factor(self, matrix: KKTMatrix, shift: float, dual_shift: float) -> Factorization | None:
        if self._loaded is None or self._loaded[0] is not matrix:
            self._loaded = (
                matrix,
                self._choice.load(matrix.hessian.matrix, matrix.jacobian, matrix.slacks),
            )
        self.tally.factorizations += 1
        self.latest = None
        diagonal = matrix.diagonal(shift, dual_shift)
        factors = self._loaded[1].factor(diagonal)
        if (factors is None or factors.negative != matrix.rows) and self._choice.strengthen():
            return self._factor(matrix, shift, dual_shift)
        if factors is None:
            return None
        if matrix.hessian.low_rank is not None:
            try:
                factors = LowRankFactors(factors, matrix.hessian.low_rank, len(diagonal))
            except np.linalg.LinAlgError:
                return None
        self.latest = Factorization(matrix, factors, shift, dual_shift)
        return self.latest
