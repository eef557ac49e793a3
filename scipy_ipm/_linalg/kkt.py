"""The KKT matrix of the slack form.

With w = (x, s), A = [J, -I] (slacks belong to the first rows) and positive diagonals Σ and D,

    [H + λI + Σ   A'] [Δw]   [top   ]
    [A           -D ] [Δy] = [bottom]

The slacks are eliminated, so the matrix that is factored has one row for each x and each y.
A part R'R of H, from a fit, adds R to the rows of A, with 1 in D and nothing on the right.
"""

import numpy as np

from .._numbers import Array
from .backend_choice import ALWAYS_DENSE_SIZE
from .backends import dense_blocks
from .hessian import Hessian
from .krylov import typical_curvature
from .matrices import Matrix


class KKTMatrix:
    """H, J, Σ and D, with the slacks eliminated. It never changes."""

    def __init__(
        self, hessian: Hessian, jacobian: Matrix, sigma: Array, dual: Array | float = 0.0
    ) -> None:
        self._constraints = jacobian.shape[0]
        if hessian.factor:
            jacobian, dual = hessian.factor.augment(jacobian, dual)
        self.hessian, self.jacobian, self.sigma = hessian, jacobian, sigma
        self.rows, self.variables = rows, n = jacobian.shape
        self.slacks = slacks = len(sigma) - n
        self._diagonal = diagonal = np.empty(n + rows)
        diagonal[:n], diagonal[n:] = sigma[:n] + hessian.damping, -dual
        if slacks:
            self._slack_inverse = 1.0 / sigma[n:]
            diagonal[n : n + slacks] -= self._slack_inverse
        self.operator_size = typical_curvature(hessian.operator, n) if hessian.operator else 0.0
        """The multiple of I that is factored in place of an operator."""

    def diagonal(self, shift: float = 0.0, dual_shift: float = 0.0) -> Array:
        """What is added to the diagonal of [H, J'; J, 0], with λ = `shift`."""
        low_rank = self.hessian.low_rank
        shift += self.operator_size + (low_rank.identity if low_rank else 0.0)
        if not shift and not dual_shift:
            return self._diagonal
        diagonal = self._diagonal.copy()
        diagonal[: self.variables] += shift
        diagonal[self.variables :][: self._constraints] -= dual_shift
        return diagonal

    def eliminate_slacks(self, top: Array, bottom: Array) -> Array:
        """The right-hand side for (Δx, Δy)."""
        n, slacks = self.variables, self.slacks
        if self.rows > len(bottom):
            bottom = np.concatenate((bottom, np.zeros(self.rows - len(bottom))))
        rhs = np.concatenate((top[:n], bottom)) if self.rows else top
        if slacks:
            rhs[n : n + slacks] += top[n:] * self._slack_inverse
        return rhs

    def recover_slacks(self, solution: Array, top: Array) -> tuple[Array, Array]:
        """Δw and the constraints' Δy, from (Δx, Δy)."""
        n, slacks = self.variables, self.slacks
        dx, dy = solution[:n], solution[n : n + self._constraints]
        if not slacks:
            return dx, dy
        ds = (top[n:] + dy[:slacks]) * self._slack_inverse
        return np.concatenate((dx, ds)), dy

    def to_small_array(self) -> Array | None:
        """The matrix for (Δx, Δy), if it is small and H is stored whole."""
        is_stored = not any((self.hessian.low_rank, self.hessian.operator, self.hessian.factor))
        if not is_stored or self.variables + self.rows > ALWAYS_DENSE_SIZE:
            return None
        return dense_blocks(self.hessian.matrix, self.jacobian) + np.diag(self._diagonal)
