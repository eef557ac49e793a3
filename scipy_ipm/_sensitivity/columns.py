"""A sparse matrix from its products, with as few as its pattern allows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._differences.colouring import colour_columns
from .._linalg.matrices import Pattern, SparseMatrix, from_scipy
from .._numbers import Array


def as_sparse(matrix: Any) -> Any:
    return matrix.to_scipy() if isinstance(matrix, SparseMatrix) else sparse.csr_array(matrix)


def marks(pattern: Pattern) -> Any:
    return SparseMatrix(pattern, np.ones(len(pattern.columns))).to_scipy()


class Columns:
    """Those that share no row of the `pattern` are found together. With none, each is alone."""

    def __init__(self, pattern: Any = None) -> None:
        self._pattern = None if pattern is None else from_scipy(pattern).pattern
        self._colours = np.zeros(0) if self._pattern is None else colour_columns(self._pattern)

    def matrix(self, product: Callable[[Array], Array], rows: int, steps: Array) -> Any:
        """A column whose step is zero is left empty."""
        n, pattern = len(steps), self._pattern
        if pattern is None:
            return _one_by_one(product, rows, steps)
        values, in_rows, columns = np.zeros(len(pattern.columns)), pattern.rows(), pattern.columns
        for colour in np.unique(self._colours[steps > 0]):
            group = steps * (self._colours == colour)
            found = np.flatnonzero(group[columns])
            values[found] = product(group)[in_rows[found]] / steps[columns[found]]
        return sparse.csr_array((values, columns, pattern.indptr), (rows, n), copy=True)


def _one_by_one(product: Callable[[Array], Array], rows: int, steps: Array) -> Any:
    n = len(steps)
    places: list[Array] = [np.zeros(0, dtype=int)] * n
    values: list[Array] = [np.zeros(0)] * n
    for j in np.flatnonzero(steps):
        column = product(alone(steps, j))
        places[j] = column.nonzero()[0]
        values[j] = column[places[j]] / steps[j]
    starts = np.cumsum([0, *map(len, places)])
    return sparse.csc_array((np.concatenate(values), np.concatenate(places), starts), (rows, n))


def alone(steps: Array, group: Any) -> Array:
    """With all entries zero but those of the group."""
    step = np.zeros(len(steps))
    step[group] = steps[group]
    return step
