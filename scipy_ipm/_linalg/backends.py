"""Three factorisations of the symmetric matrix K = [H + diag, J'; J, diag], each with inertia."""

from collections.abc import Callable
from typing import Any, Protocol

import feral
import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._numbers import Array
from .assembly import Assembler
from .matrices import Matrix, Pattern, SparseMatrix, is_finite, to_dense

LAPACK_BLOCK = 64
# qdldl does not pivot, so no diagonal entry may be zero. Refinement removes these again.
WEAK_REGULARISATION = (1e-11, -1e-13)  # For the variables, and for the rows.
STRONG_REGULARISATION = (1e-7, -1e-10)
HIGH_FILL_OPERATIONS = 1e9  # From here on feral's dense kernels repay its overheads.
NEVER_HIGH_FILL_SIZE = 1400  # Even a full matrix of this size stays below that.
SMALLEST_THREADED_SIZE = 4000  # Below it, feral's threads cost more than they save.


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
        is_negative = np.signbit(factors.diagonal())
        if min(order.tolist(), default=1) > 0:
            self.negative = _count(is_negative)
        else:
            in_pairs = order < 0  # Each 2 by 2 pivot has one eigenvalue of either sign.
            self.negative = _count(is_negative | in_pairs) - _count(in_pairs) // 2

    def solve(self, rhs: Array) -> Array:
        return lapack.dsytrs(self._factors, self._order, rhs, 1)[0]

    def multiply(self, vector: Array) -> Array:
        return self._blocks.dot(vector) + self._diagonal * vector


def _count(flags: Array) -> int:
    return flags.tobytes().count(1)  # Far quicker than NumPy on short vectors.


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


class SparseFactors:
    """They live in the back-end's storage, so they expire when it loads or factors again."""

    needs_refinement = True

    def __init__(
        self, lower: SparseMatrix, diagonal: Array, solve: Callable[[Array], Array], negative: int
    ) -> None:
        self._parts: tuple[SparseMatrix, Array, Callable[[Array], Array]] | None
        self._parts, self.negative = (lower, diagonal, solve), negative

    def expire(self) -> None:
        self._parts = None

    def solve(self, rhs: Array) -> Array:
        return self._current()[2](rhs)

    def multiply(self, vector: Array) -> Array:
        lower, diagonal, _ = self._current()
        product = lower @ vector
        product += vector @ lower
        product -= diagonal * vector
        return product

    def _current(self) -> tuple[SparseMatrix, Array, Callable[[Array], Array]]:
        if self._parts is None:
            raise RuntimeError("These factors were overwritten by a later factorisation")
        return self._parts


class _SparseBackend:
    """Holds the lower triangle of K by rows, which is also its upper triangle by columns."""

    def __init__(self, variables: int, rows: int) -> None:
        size = variables + rows
        self._assemble = Assembler(
            (size, size),
            [
                lambda i, j: (i, j),
                lambda i, j: (np.where(j <= i, i, -1), j),
                lambda i, j: (i + variables, j),
            ],
        )
        identity = Pattern.from_keys((size, size), np.arange(size) * (size + 1))
        self._empty_diagonal = SparseMatrix(identity, np.zeros(size))
        self._analysed: Pattern | None = None
        self._factors: SparseFactors | None = None

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._expire_factors()
        self.lower = self._assemble([self._empty_diagonal, hessian, jacobian])
        self._diagonal_entries = self.lower.pattern.indptr[1:] - 1
        self._own_diagonal = self.lower.values[self._diagonal_entries]

    def _expire_factors(self) -> None:
        if self._factors is not None:
            self._factors.expire()

    def _set_diagonal(self, added: Array) -> None:
        self._expire_factors()
        self._diagonal = self._own_diagonal + added
        self.lower.values[self._diagonal_entries] = self._diagonal

    def _factored(self, solve: Callable[[Array], Array], negative: int) -> Factors:
        self._factors = SparseFactors(self.lower, self._diagonal, solve, negative)
        return self._factors

    def _feral_matrix(self) -> tuple[Any, Array]:
        """K's pattern in feral's layout, and the order in which that wants the values."""
        pattern = self.lower.pattern
        numbered = SparseMatrix(pattern, np.arange(len(pattern.columns))).to_scipy().tocsc()
        indptr, rows = numbered.indptr.astype(np.int64), numbered.indices.astype(np.int64)
        return feral.CscMatrix(pattern.shape[0], indptr, rows, np.ones(len(rows))), numbered.data


class Qdldl(_SparseBackend):
    """Sparse LDL' without pivoting, of a slightly regularised K. Quickest when fill is low."""

    def __init__(self, variables: int, rows: int) -> None:
        super().__init__(variables, rows)
        self._counts = variables, rows
        self.regularise(WEAK_REGULARISATION)

    def regularise(self, shifts: tuple[float, float]) -> None:
        self.regularisation, self._static_shift = shifts, np.repeat(shifts, self._counts)

    def factor(self, diagonal: Array) -> Factors | None:
        self._set_diagonal(diagonal + self._static_shift)
        pattern = self.lower.pattern
        upper = pattern.transposed
        upper.data = self.lower.values
        try:
            if pattern is self._analysed:
                self._solver.update(upper, upper=True)
            else:
                self._solver: Any = None  # Frees the old factors before the new are made.
                self._analysed = None
                self._solver = qdldl.Solver(upper, upper=True)
                self._analysed = pattern
        except RuntimeError:  # The constructor reports a zero pivot; `update` does not.
            return None
        self._set_diagonal(diagonal)
        pivots = self._solver.factors()[1]
        if not is_finite(pivots) or np.count_nonzero(pivots) < len(pivots):
            return None
        return self._factored(self._solver.solve, int(np.count_nonzero(pivots < 0)))

    def fill_is_high(self) -> bool:
        """Whether the loaded pattern is better left to feral."""
        pattern = self.lower.pattern
        if pattern is self._analysed or pattern.shape[0] <= NEVER_HIGH_FILL_SIZE:
            return False
        if _envelope_operations(pattern) < HIGH_FILL_OPERATIONS:  # A cheap upper bound.
            return False
        analysis = feral.analyze(self._feral_matrix()[0], ordering="amd")
        counts = np.asarray(analysis.col_counts, dtype=float)
        return bool(counts @ counts > HIGH_FILL_OPERATIONS)


def _envelope_operations(lower: Pattern) -> float:
    """The work of factoring within a narrow envelope, dense rows and columns set aside."""
    size = lower.shape[0]
    rows, columns = lower.rows(), lower.columns
    degree = np.diff(lower.indptr) + np.bincount(columns, minlength=size)
    is_dense = degree > 10 * degree.mean()
    kept = ~(is_dense[rows] | is_dense[columns])
    rows, columns = rows[kept], columns[kept]
    graph = sparse.csr_array((np.ones(len(rows), dtype=np.int8), (rows, columns)), lower.shape)
    rank = np.empty(size, dtype=np.intp)
    rank[reverse_cuthill_mckee(graph)] = np.arange(size)
    rows, columns = rank[rows], rank[columns]
    first = np.arange(size)
    np.minimum.at(first, np.maximum(rows, columns), np.minimum(rows, columns))
    counts = np.cumsum(np.bincount(first, minlength=size) - 1.0) + np.count_nonzero(is_dense)
    return float(counts @ counts)


class Feral(_SparseBackend):
    """Sparse multifrontal LBL' with pivoting."""

    def __init__(self, variables: int, rows: int) -> None:
        super().__init__(variables, rows)
        is_large = variables + rows > SMALLEST_THREADED_SIZE
        self._solver = feral.Solver(parallel=is_large, partial_singular_warning=False)

    def factor(self, diagonal: Array) -> Factors | None:
        self._set_diagonal(diagonal)
        if self.lower.pattern is not self._analysed:
            self._matrix, self._order = self._feral_matrix()
            self._analysed = self.lower.pattern
        self._matrix.set_values(self.lower.values[self._order])
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            return None
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return None
        return self._factored(self._solver.solve, int(inertia.n_neg))


BACKENDS: dict[str, type[Lapack | Qdldl | Feral]] = {
    "lapack": Lapack,
    "qdldl": Qdldl,
    "feral": Feral,
}
