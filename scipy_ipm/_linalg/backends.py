"""What a back-end does with K = [H + diag, J'; J, diag], and the dense one."""

from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from .._numbers import Array
from .matrices import Matrix, to_dense

LAPACK_BLOCK = 64


class Factors(Protocol):
    """A factored matrix. Using it changes nothing."""

    negative: int
    """The number of negative eigenvalues."""
    needs_refinement: bool

    def solve(self, rhs: Array) -> Array: ...

    def multiply(self, vector: Array) -> Array:
        """The product with the true matrix, for refinement."""


class Backend(Protocol):
    """Keeps the analysis of K's pattern from one factorisation to the next."""

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        """Take new blocks H and J."""

    def factor(self, diagonal: Array) -> Factors | None:
        """Factor K with `diagonal` added. None if it is singular."""


def dense_blocks(hessian: Matrix | None, jacobian: Matrix) -> Array:
    """[H, J'; J, 0], which may be H itself."""
    rows, n = jacobian.shape
    if not rows and hessian is not None:
        return to_dense(hessian)
    matrix = np.zeros((n + rows, n + rows))
    if hessian is not None:
        matrix[:n, :n] = to_dense(hessian)
    matrix[n:, :n] = jacobian = to_dense(jacobian)
    matrix[:n, n:] = jacobian.T
    return matrix


class DenseFactors:
    needs_refinement = False  # Bunch-Kaufman is backward stable.

    def __init__(self, blocks: Array, diagonal: Array, factors: Array, order: Array) -> None:
        self._blocks, self._diagonal, self._factors, self._order = blocks, diagonal, factors, order
        self.negative = in_pairs = 0
        for pivot, row in zip(factors.diagonal().tolist(), order.tolist(), strict=True):
            if row < 0:
                in_pairs += 1
            elif pivot < 0:
                self.negative += 1
        self.negative += in_pairs // 2  # Each 2 by 2 pivot has one eigenvalue of either sign.

    def solve(self, rhs: Array) -> Array:
        return lapack.dsytrs(self._factors, self._order, rhs, 1)[0]

    def multiply(self, vector: Array) -> Array:
        return self._blocks.dot(vector) + self._diagonal * vector


class Lapack:
    """Dense Bunch-Kaufman."""

    def __init__(self, variables: int, rows: int) -> None:
        self._size = variables + rows

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._blocks = dense_blocks(hessian, jacobian)

    def factor(self, diagonal: Array) -> Factors | None:
        matrix = self._blocks.copy()
        matrix.ravel()[:: self._size + 1] += diagonal
        factors, order, info = lapack.dsytrf(matrix.T, 1, LAPACK_BLOCK * self._size, 1)
        return None if info else DenseFactors(self._blocks, diagonal, factors, order)
