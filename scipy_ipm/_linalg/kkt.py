"""The KKT system of the slack form, behind one interface.

With w = (x, s), A = [J, -I] (slacks belong to the first rows) and positive diagonals Σ and D,

    [H + λI + Σ   A'] [Δw]   [top   ]
    [A           -D ] [Δy] = [bottom]

The slacks are eliminated, so the matrix that is factored has one row for each x and each y.
"""

from dataclasses import dataclass

import numpy as np

from .._numbers import Array, largest, rough_sum
from .backends import BACKENDS, Backend, Feral, Lapack, Qdldl
from .hessian import Hessian
from .krylov import projected_solve, refine, typical_curvature
from .matrices import Matrix, count_entries, entries, require_memory

ALWAYS_DENSE_SIZE = 110
DENSE_FRACTION = 0.2
FIRST_SPELL = 4  # Systems given to feral before qdldl is tried again.

FIRST_SHIFT = 1e-4
SMALLEST_SHIFT = 1e-20
LARGEST_SHIFT = 1e30
SHIFT_DECAY = 3.0
SHIFT_GROWTH = 4.0
BLIND_SHIFT_GROWTH = 10.0  # With no earlier shift to go by.
RANK_SHIFTS = (1e-11, 1e-8, 1e-5)  # Added to D in turn, while rows seem dependent.
HUGE_MULTIPLIERS = 1e11  # Relative to the right-hand side.

ACCURATE = 1e-9  # Relative residuals.
ROWS_ACCURATE = 1e-5
ROUNDING = 1e-13
UNTRUSTWORTHY = 1e4  # Times those.


@dataclass
class Tally:
    """Work done, shared by all the systems of one run."""

    factorizations: int = 0
    cg_iterations: int = 0


class KKTSystem:
    """Holds one factorisation at a time, and the pattern analysis between them."""

    def __init__(self, variables: int, slacks: int, rows: int, choice: str, tally: Tally) -> None:
        self.variables, self.slacks, self.rows = variables, slacks, rows
        self._choice, self.tally = choice, tally
        self._backend: Backend | None = None
        self._set_aside: Backend | None = None
        self._pivoting_turns, self._spell = 0, FIRST_SPELL
        self._last_shift = 0.0
        self.shift = 0.0
        """The λ of the current factorisation."""
        self.was_convex = False
        """Whether the last system that had a Hessian needed no λ."""

    def load(self, hessian: Hessian, jacobian: Matrix, sigma: Array, dual: Array | float) -> None:
        """Set H, J, Σ and D."""
        n = self.variables
        self._rank_shift = 0.0
        self._hessian, self._jacobian = hessian, jacobian
        if self._backend is None or (self._may_change_backend() and self._is_dense()):
            self._backend = self._choose_backend()
        self._pivoting_turns -= 1
        if self._pivoting_turns == 0 and self._set_aside is not None:
            self._backend, self._set_aside = self._set_aside, self._backend
        self._backend.load(hessian.matrix, jacobian)
        if self._may_change_backend() and self._backend.fill_is_high():  # type: ignore[attr-defined]
            self._change_to_pivoting()
            self._set_aside = None
        self.diagonal = diagonal = np.empty(n + self.rows)
        """What is added to the diagonal of [H, J'; J, 0] once the slacks are eliminated."""
        diagonal[:n] = sigma[:n]
        if self.rows:
            diagonal[n:] = -dual
        if self.slacks:
            self._slack_inverse = 1.0 / sigma[n:]
            diagonal[n : n + self.slacks] -= self._slack_inverse
        self._stand_in = 0.0
        if hessian.operator is not None:
            self._stand_in = typical_curvature(hessian.operator, n)
        if hessian.low_rank is not None:
            self._stand_in += hessian.low_rank.identity

    def factor(self, shift: float = 0.0) -> bool:
        """Factor with λ = `shift`. True if the inertia is that of a minimiser."""
        excess = self._factor(shift)
        for rank_shift in RANK_SHIFTS if self.rows else ():
            if (excess is None or excess < 0) and rank_shift > self._rank_shift:
                self._rank_shift = rank_shift
                excess = self._factor(shift)
            if excess is None:  # Singular even so, which is the Hessian's doing.
                self._rank_shift = 0.0
                break
        if self._hessian.matrix is not None or self._hessian.operator is not None:
            self.was_convex = excess == 0 and not shift
        return excess == 0

    def factor_convex(self, smallest_shift: float = 0.0) -> bool:
        """Factor with the least λ found that gives the right inertia. False if none does."""
        if self.factor(smallest_shift):
            return True
        last = self._last_shift
        shift = max(SMALLEST_SHIFT, last / SHIFT_DECAY) if last else FIRST_SHIFT
        if self._hessian.matrix is not None:  # Far more than H itself is never needed.
            shift = min(shift, max(largest(entries(self._hessian.matrix)), FIRST_SHIFT))
        shift = max(shift, SHIFT_GROWTH * smallest_shift)
        while not self.factor(shift):
            shift *= SHIFT_GROWTH if shift < 1e5 * last else BLIND_SHIFT_GROWTH
            if shift > LARGEST_SHIFT:
                return False
        self._last_shift = shift
        return True

    def solve(self, top: Array, bottom: Array, exactly: bool = True) -> tuple[Array, Array]:
        """Return (Δw, Δy)."""
        n, slacks = self.variables, self.slacks
        rhs = np.concatenate((top[:n], bottom)) if self.rows else top
        if slacks:
            rhs[n : n + slacks] += top[n:] * self._slack_inverse
        if self._hessian.operator is not None:
            solution = self._solve_by_products(rhs)
        elif exactly and self.needs_refinement:
            solution = self._solve_refined(rhs, bottom)
        else:
            solution = self._solve_once(rhs)
        dy = solution[n:]
        if self.rows and not self._rank_shift and rough_sum(dy) > HUGE_MULTIPLIERS * rough_sum(rhs):
            self._rank_shift = RANK_SHIFTS[0]  # Rounding hid the dependence from the inertia.
            if self.factor_convex(self.shift):
                return self.solve(top, bottom, exactly)
        if not slacks:
            return solution[:n], dy
        return np.concatenate((solution[:n], (top[n:] + dy[:slacks]) * self._slack_inverse)), dy

    @property
    def needs_refinement(self) -> bool:
        """Whether solving `exactly` does more. LAPACK is backward stable as it is."""
        is_stable = isinstance(self._backend, Lapack) and self._hessian.low_rank is None
        return not is_stable and self._hessian.operator is None

    def small_matrix(self) -> Array | None:
        """The matrix last factored, where that is the whole system, dense and small."""
        is_whole = self._hessian.low_rank is None and self._hessian.operator is None
        is_small = self.variables + self.rows <= ALWAYS_DENSE_SIZE
        if is_whole and is_small and isinstance(self._backend, Lapack):
            return self._backend.matrix
        return None

    def _choose_backend(self) -> Backend:
        size, choice = self.variables + self.rows, self._choice
        if choice == "auto":
            choice = "lapack" if size <= ALWAYS_DENSE_SIZE or self._is_dense() else "qdldl"
        if choice == "lapack" and size > ALWAYS_DENSE_SIZE:
            require_memory(size, size, "linear_solver='lapack'", "Choose a sparse one.")
        return BACKENDS[choice](self.variables, self.rows)

    def _is_dense(self) -> bool:
        filled = count_entries(self._hessian.matrix) + 2 * count_entries(self._jacobian)
        return filled >= DENSE_FRACTION * (self.variables + self.rows) ** 2

    def _may_change_backend(self) -> bool:
        return self._choice == "auto" and isinstance(self._backend, Qdldl)

    def _change_to_pivoting(self) -> None:
        """For a spell that doubles each time, since a hard stretch of a run often passes."""
        pivoting = self._set_aside or Feral(self.variables, self.rows)
        self._backend, self._set_aside = pivoting, self._backend
        self._pivoting_turns, self._spell = self._spell, 2 * self._spell
        self._backend.load(self._hessian.matrix, self._jacobian)

    def _factor(self, shift: float) -> int | None:
        """The number of negative eigenvalues beyond one a row; None if singular."""
        assert self._backend is not None
        self.shift, diagonal = shift, self.diagonal
        if shift or self._stand_in or self._rank_shift:
            diagonal = diagonal.copy()
            diagonal[: self.variables] += shift + self._stand_in
            diagonal[self.variables :] -= self._rank_shift
        self.tally.factorizations += 1
        negative = self._backend.factor(diagonal)
        if negative is None:
            return None
        if self._hessian.low_rank is not None:
            return self._prepare_low_rank(negative - self.rows)
        return negative - self.rows

    def _prepare_low_rank(self, excess: int) -> int | None:
        """Woodbury's identity: K = K0 - E' M^-1 E has inertia In(K0) + In(T) - In(M)."""
        assert self._backend is not None and self._hessian.low_rank is not None
        _, basis, middle = self._hessian.low_rank
        self._solved_basis = np.zeros((len(basis), self.variables + self.rows))
        self._solved_basis[:, : self.variables] = basis
        for row in self._solved_basis:
            row[:] = self._backend.solve(row)
        capacitance = middle - basis @ self._solved_basis[:, : self.variables].T
        try:
            self._capacitance = np.linalg.inv(capacitance)
            signs = np.linalg.eigvalsh(np.stack((capacitance, middle))) < 0
        except np.linalg.LinAlgError:
            return None
        return excess + int(np.count_nonzero(signs[0]) - np.count_nonzero(signs[1]))

    def _solve_once(self, rhs: Array) -> Array:
        assert self._backend is not None
        solution = self._backend.solve(rhs)
        if self._hessian.low_rank is not None:
            solution += (self._capacitance @ (self._solved_basis @ rhs)) @ self._solved_basis
        return solution

    def _multiply(self, vector: Array) -> Array:
        assert self._backend is not None
        product = self._backend.multiply(vector)
        if self._hessian.low_rank is not None:
            product[: self.variables] -= self._hessian.low_rank.correction(vector[: self.variables])
        return product

    def _solve_refined(self, rhs: Array, bottom: Array) -> Array:
        """Refine against the true matrix; give up on qdldl if that does not converge."""
        n, solution = self.variables, self._solve_once(rhs)
        residual = rhs - self._multiply(solution)
        # The rows must be met relative to their own residual, which can be far the smaller.
        rounding = ROUNDING * largest(solution[:n])
        for_x = ACCURATE * largest(rhs[:n]) + rounding + ROUNDING * largest(solution[n:]) + 1e-300
        for_rows = ROWS_ACCURATE * largest(bottom) + rounding + ROUNDING * (1 + largest(rhs[n:]))
        if largest(residual[:n]) <= for_x and largest(residual[n:]) <= for_rows:
            return solution
        weights = np.repeat([1 / for_x, 1 / for_rows], [n, self.rows])
        error = refine(solution, residual, weights, self._solve_once, self._multiply)
        if self._may_change_backend() and not error <= UNTRUSTWORTHY:
            self._change_to_pivoting()
            if self.factor_convex(self.shift):
                return self._solve_refined(rhs, bottom)
            return np.full(len(rhs), np.nan)
        return solution

    def _solve_by_products(self, rhs: Array) -> Array:
        """Conjugate gradients, preconditioned by the factors with a multiple of I for H."""
        operator, low_rank = self._hessian.operator, self._hessian.low_rank
        assert operator is not None
        stand_in = self._stand_in - (low_rank.identity if low_rank else 0.0)
        while True:
            solution, curvature, iterations = projected_solve(
                lambda x: operator(x) - stand_in * x,
                lambda residual: self._solve_refined(residual, residual[self.variables :]),
                rhs,
                self.variables,
            )
            self.tally.cg_iterations += iterations
            # The factors cannot show the operator's inertia, so it is corrected here.
            shift = max(FIRST_SHIFT * stand_in, 2 * (self.shift - curvature))
            if curvature > 0 or not shift < LARGEST_SHIFT or not self.factor_convex(shift):
                return solution
