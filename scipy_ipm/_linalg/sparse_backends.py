"""The two sparse factorisations of K: qdldl, and feral where it is installed."""

import importlib.util
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._numbers import Array
from .assembly import Assembler
from .backends import Factors
from .matrices import Matrix, Pattern, SparseMatrix, is_finite
from .memory import fits, require_bytes

# qdldl does not pivot, so no diagonal entry may be zero. Refinement removes these again.
WEAK_REGULARISATION = (1e-11, -1e-13)  # For the variables, and for the rows.
STRONG_REGULARISATION = (1e-7, -1e-10)
HIGH_FILL_OPERATIONS = 1e9  # From here on feral's dense kernels repay its overheads.
DISSECTED_OPERATIONS = 3e9
NEVER_HIGH_FILL_SIZE = 1400  # Even a full matrix of this size stays below that.
SMALLEST_THREADED_SIZE = 4000  # Below it, feral's threads cost more than they save.
# Bytes for each entry of L, and for each of the square of its longest column.
FERAL_BYTES = (40.0, 48.0)
ANALYSIS_BYTES = 200.0  # For each entry of K.
QDLDL_BYTES = 48.0  # Its `factors` copies L twice over.
SMALLER = (
    "Use a coarser model, or give `hessp` in place of the Hessian, so that it is not factored."
)


@cache
def has_feral() -> bool:
    """feral has no wheels for some platforms, and is imported only when it is needed."""
    try:
        return importlib.util.find_spec("feral") is not None
    except (ImportError, ValueError):
        return False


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
        self._counted: tuple[Pattern | None, Array] = (None, np.zeros(0))
        self._solver: Any = None
        self._matrix: Any = None

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._expire_factors()
        self.lower = self._assemble([self._empty_diagonal, hessian, jacobian])
        self._diagonal_entries = self.lower.pattern.indptr[1:].astype(np.intp) - 1
        self._own_diagonal = self.lower.values[self._diagonal_entries]

    def release(self) -> None:
        """Drop the native objects now, since feral's may not be dropped by another thread."""
        self._expire_factors()
        self._solver = self._matrix = self._analysed = None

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

    def _column_counts(self) -> Array:
        """Estimate the entries in each column of L, unless the factors are surely small."""
        pattern = self.lower.pattern
        if pattern is not self._counted[0]:
            counts = np.zeros(0)
            if pattern.shape[0] > NEVER_HIGH_FILL_SIZE:
                counts = _envelope_counts(pattern)  # A cheap upper bound.
            is_large = counts @ counts > HIGH_FILL_OPERATIONS or not fits(
                QDLDL_BYTES * counts.sum()
            )
            if is_large and has_feral():
                import feral

                require_bytes(ANALYSIS_BYTES * len(pattern.columns), "The sparse analysis", SMALLER)
                analysis = feral.analyze(self._feral_matrix()[0], ordering="amd")
                counts = np.asarray(analysis.col_counts, dtype=float)
            elif is_large:  # The bound is too loose to refuse a problem by.
                counts = np.zeros(0)
            self._counted = pattern, counts
        return self._counted[1]

    def _feral_matrix(self) -> tuple[Any, Array]:
        """K's pattern in feral's layout, and the order in which that wants the values."""
        import feral

        pattern = self.lower.pattern
        numbered = SparseMatrix(pattern, np.arange(len(pattern.columns))).to_scipy().tocsc()
        indptr, rows = numbered.indptr.astype(np.int64), numbered.indices.astype(np.int64)
        return feral.CscMatrix(pattern.shape[0], indptr, rows, np.ones(len(rows))), numbered.data


class Qdldl(_SparseBackend):
    """Sparse LDL' without pivoting, of a slightly regularised K. Quickest when fill is low."""

    def __init__(self, variables: int, rows: int) -> None:
        super().__init__(variables, rows)
        self.counts = variables, rows
        self.regularise(WEAK_REGULARISATION)

    def regularise(self, shifts: tuple[float, float]) -> None:
        self.regularisation, self._static_shift = shifts, np.array(shifts).repeat(self.counts)

    def factor(self, diagonal: Array) -> Factors | None:
        self._set_diagonal(diagonal + self._static_shift)
        pattern = self.lower.pattern
        upper = pattern.transposed
        if pattern is not self._analysed:
            self._analyse()
        upper.data = self.lower.values
        self._solver.update(upper, upper=True)  # A zero pivot shows only in the factors.
        self._set_diagonal(diagonal)
        pivots = self._solver.factors()[1]
        if not is_finite(pivots) or np.count_nonzero(pivots) < len(pivots):
            return None
        return self._factored(self._solver.solve, int(np.count_nonzero(pivots < 0)))

    def _analyse(self) -> None:
        """Analyse the pattern on the identity, since qdldl leaks its memory at a zero pivot."""
        self.release()  # Frees the old factors before the new are made.
        require_bytes(
            QDLDL_BYTES * self._column_counts().sum(), "The sparse factorisation", SMALLER
        )
        upper = self.lower.pattern.transposed
        upper.data = np.zeros(len(self.lower.values))
        upper.data[self._diagonal_entries] = 1.0
        self._solver, self._analysed = qdldl.Solver(upper, upper=True), self.lower.pattern

    def fill_is_high(self) -> bool:
        """Whether the loaded pattern is better left to feral."""
        if self.lower.pattern is self._analysed:
            return False
        counts = self._column_counts()
        return bool(counts @ counts > HIGH_FILL_OPERATIONS)


def _envelope_counts(lower: Pattern) -> Array:
    """The column counts of factors within a narrow envelope, dense rows and columns set aside."""
    size = lower.shape[0]
    rows, columns = lower.rows(), lower.columns
    degree = lower.row_lengths() + np.bincount(columns, minlength=size)
    is_dense = degree > 10 * degree.mean()
    kept = ~(is_dense[rows] | is_dense[columns])
    rows, columns = rows[kept], columns[kept]
    graph = sparse.csr_array((np.ones(len(rows), dtype=np.int8), (rows, columns)), lower.shape)
    rank = np.empty(size, dtype=np.intp)
    rank[reverse_cuthill_mckee(graph)] = np.arange(size)
    rows, columns = rank[rows], rank[columns]
    first = np.arange(size)
    np.minimum.at(first, np.maximum(rows, columns), np.minimum(rows, columns))
    return np.cumsum(np.bincount(first, minlength=size) - 1.0) + np.count_nonzero(is_dense)


class Feral(_SparseBackend):
    """Sparse multifrontal LBL' with pivoting."""

    def factor(self, diagonal: Array) -> Factors | None:
        import feral

        self._set_diagonal(diagonal)
        if not is_finite(self.lower):  # feral would raise.
            return None
        if self.lower.pattern is not self._analysed:
            self.release()
            self._require_memory()
            is_large = self.lower.shape[0] > SMALLEST_THREADED_SIZE
            counts = self._column_counts()
            # Nested dissection repays its analysis where fill is highest, as on a 3-D mesh.
            ordering = "scotch" if counts @ counts > DISSECTED_OPERATIONS else None
            self._solver = feral.Solver(
                parallel=is_large, ordering=ordering, partial_singular_warning=False
            )
            self._matrix, self._order = self._feral_matrix()
            self._analysed = self.lower.pattern
        self._matrix.set_values(self.lower.values[self._order])
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            return None
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return None
        return self._factored(self._solve, int(inertia.n_neg))

    def _solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs) if is_finite(rhs) else np.full(len(rhs), np.nan)

    def _require_memory(self) -> None:
        """feral ends the process when an allocation fails."""
        counts = self._column_counts()
        size = FERAL_BYTES[0] * counts.sum() + FERAL_BYTES[1] * counts.max(initial=0.0) ** 2
        require_bytes(size, "The sparse factorisation", SMALLER)

    def take_over(self, other: _SparseBackend) -> None:
        """Keep the assembly and the analysis of a back-end that has been loaded."""
        self._assemble = other._assemble
        self._empty_diagonal = other._empty_diagonal
        self._counted = other._counted
