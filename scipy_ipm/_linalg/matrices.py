"""Matrices as the solver holds them: a NumPy array, or values on a shared sparsity pattern.

Both kinds answer `A @ x` and `y @ A`. Building a `scipy.sparse` object costs more than a
whole product with a small one, so each pattern builds its two once and lends them values.
"""

import math
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .._numbers import SHORT, Array, rough_sum


class Pattern:
    """The positions of the stored entries, by compressed rows."""

    def __init__(self, shape: tuple[int, int], indptr: Array, columns: Array) -> None:
        self.shape, self.indptr, self.columns = shape, indptr, columns
        self.colourings: dict[bool, tuple[Array, Array | slice]] = {}
        """Differences keep their colourings here, by whether they rely on symmetry."""

    @classmethod
    def from_keys(cls, shape: tuple[int, int], keys: Array) -> "Pattern":
        """Build a pattern from the sorted, distinct indices of its entries in the flat matrix."""
        index_type = np.int32 if max(*shape, len(keys)) < 2**31 else np.int64
        rows, columns = np.divmod(keys, max(shape[1], 1))
        indptr = np.zeros(shape[0] + 1, dtype=index_type)
        np.cumsum(np.bincount(rows, minlength=shape[0]), out=indptr[1:])
        return cls(shape, indptr, columns.astype(index_type))

    def __eq__(self, other: object) -> bool:
        """Comparing costs far less than analysing a pattern again."""
        return (
            isinstance(other, Pattern)
            and self.shape == other.shape
            and self.columns.tobytes() == other.columns.tobytes()
            and self.indptr.tobytes() == other.indptr.tobytes()
        )

    def row_lengths(self) -> Array:
        return self.indptr[1:] - self.indptr[:-1]

    def rows(self) -> Array:
        return np.arange(self.shape[0]).repeat(self.row_lengths())

    def keys(self) -> Array:
        return self.rows() * self.shape[1] + self.columns

    @cached_property
    def diagonal(self) -> tuple[Array, Array]:
        """Which stored entries lie on the diagonal, and in which rows."""
        entries = np.flatnonzero(self.rows() == self.columns)
        return entries, self.columns[entries]

    @cached_property
    def mirror(self) -> Array:
        """In a symmetric pattern with sorted rows, the entry opposite each entry."""
        return self.columns.argsort(kind="stable")

    @cached_property
    def by_rows(self) -> Any:
        values = np.empty(len(self.columns))
        return sparse.csr_array((values, self.columns, self.indptr), shape=self.shape)

    @cached_property
    def transposed(self) -> Any:
        return self.by_rows.T


class SparseMatrix:
    __slots__ = ("pattern", "values")
    __array_ufunc__ = None  # Makes NumPy leave `y @ A` to `__rmatmul__`.

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.values = pattern, values

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def lent(self) -> Any:
        """The pattern's own SciPy matrix, which holds these values until it is next lent."""
        matrix = self.pattern.by_rows
        matrix.data = self.values
        return matrix

    def __matmul__(self, vector: Array) -> Array:
        return self.lent() @ vector

    def __rmatmul__(self, vector: Array) -> Array:
        matrix = self.pattern.transposed
        matrix.data = self.values
        return matrix @ vector

    dot = __matmul__  # On small arrays it is the quicker of the two.

    def __abs__(self) -> "SparseMatrix":
        return SparseMatrix(self.pattern, np.abs(self.values))

    def __mul__(self, factor: float) -> "SparseMatrix":
        return SparseMatrix(self.pattern, self.values * factor)

    def diagonal(self) -> Array:
        entries, rows = self.pattern.diagonal
        return np.bincount(rows, self.values[entries], self.shape[0]).astype(float)

    def to_scipy(self) -> Any:
        parts = (self.values, self.pattern.columns, self.pattern.indptr)
        return sparse.csr_array(parts, shape=self.shape, copy=True)


Matrix: TypeAlias = Array | SparseMatrix


def from_scipy(matrix: Any, known: Pattern | None = None) -> SparseMatrix:
    """Copy a SciPy sparse matrix, sharing the `known` pattern if that is still its pattern."""
    matrix = matrix.tocsr()
    if known is None or known != Pattern(matrix.shape, matrix.indptr, matrix.indices):
        known = Pattern(matrix.shape, matrix.indptr.copy(), matrix.indices.copy())
    return SparseMatrix(known, matrix.data.astype(np.promote_types(matrix.dtype, float)))


def to_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.lent().toarray()


def entries(matrix: Matrix) -> Array:
    """The stored values, flat."""
    return matrix.ravel() if isinstance(matrix, np.ndarray) else matrix.values


def with_entries(matrix: Matrix, values: Array) -> Matrix:
    """A matrix of the same kind and pattern, with other stored values."""
    if isinstance(matrix, np.ndarray):
        return values.reshape(matrix.shape)
    return SparseMatrix(matrix.pattern, values)


def nonzeros(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The row, column and value of each entry that is stored, or in an array is not zero."""
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    return matrix.pattern.rows(), matrix.pattern.columns, matrix.values


def count_entries(matrix: Matrix | None) -> int:
    if matrix is None:
        return 0
    return int(np.count_nonzero(matrix)) if isinstance(matrix, np.ndarray) else matrix.values.size


def is_finite(matrix: Matrix) -> bool:
    values = matrix.ravel() if isinstance(matrix, np.ndarray) else matrix.values
    has_finite_sum = len(values) <= SHORT and rough_sum(values) < math.inf  # The quicker test.
    return has_finite_sum or bool(np.isfinite(values).all())


def magnitudes(matrix: Matrix) -> Matrix:
    return np.abs(matrix) if isinstance(matrix, np.ndarray) else abs(matrix)


def row_sizes(matrix: Matrix) -> Array:
    """The largest magnitude in each row."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.abs(matrix).max(axis=1, initial=0.0))
    sizes, indptr = np.zeros(matrix.shape[0]), matrix.pattern.indptr
    filled = matrix.pattern.row_lengths().nonzero()[0]
    sizes[filled] = np.maximum.reduceat(np.abs(matrix.values), indptr[filled])
    return sizes


def column_sizes(matrix: Matrix) -> Array:
    """The largest magnitude in each column."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).max(axis=0, initial=0.0)
    sizes = np.zeros(matrix.shape[1])
    np.maximum.at(sizes, matrix.pattern.columns, np.abs(matrix.values))
    return sizes


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    return SparseMatrix(matrix.pattern, matrix.values * factors.take(matrix.pattern.columns))


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    spread = factors.repeat(matrix.pattern.row_lengths())
    return SparseMatrix(matrix.pattern, matrix.values * spread)
