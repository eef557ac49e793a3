"""Grouping the columns of a sparse Jacobian that one evaluation can difference together."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._linalg.matrices import Pattern, SparseMatrix
from .._numbers import Array

CHECK_EVERY = 1000  # Columns.


def colour_columns(pattern: Pattern, check_budget: Callable[[], None] | None = None) -> Array:
    """Greedy colours, such that no row has two entries of one colour."""
    by_columns = SparseMatrix(pattern, np.ones(len(pattern.columns))).to_scipy().tocsc()
    starts, all_rows = by_columns.indptr.tolist(), by_columns.indices.tolist()
    used = [0] * pattern.shape[0]  # For each row, one bit for each colour it has.
    colours: list[int] = []
    for start, end in pairwise(starts):
        rows, taken = all_rows[start:end], 0
        for row in rows:
            taken |= used[row]
        lowest_unused = ~taken & (taken + 1)
        for row in rows:
            used[row] |= lowest_unused
        if check_budget is not None and len(colours) % CHECK_EVERY == CHECK_EVERY - 1:
            check_budget()
        colours.append(lowest_unused.bit_length() - 1)
    return np.array(colours, dtype=np.intp)


def symmetric_colours(
    pattern: Pattern, check_budget: Callable[[], None] | None = None
) -> tuple[Array, Array]:
    """Colours for a Hessian, and for each entry the one from which it is read.

    A dense row would give each column a colour of its own. So its column is differenced alone, and
    the row is read from that by symmetry.
    """
    n, counts, rows = pattern.shape[0], np.diff(pattern.indptr), pattern.rows()
    order = np.argsort(-counts, kind="stable")
    # With k rows set aside, it takes at least k colours, and as many as the next row has entries.
    dense = order[: (2 * np.arange(n) + counts[order]).argmin()]
    in_dense_row, in_dense_column = np.isin(rows, dense), np.isin(pattern.columns, dense)
    rest = Pattern.from_keys(pattern.shape, pattern.keys()[~in_dense_row & ~in_dense_column])
    colours = len(dense) + colour_columns(rest, check_budget)
    colours[dense] = np.arange(len(dense))
    return colours, np.where(in_dense_row & ~in_dense_column, pattern.mirror, np.arange(len(rows)))


def members(labels: Array, count: int) -> list[Array]:
    """For each label below `count`, the indices that carry it."""
    order = labels.argsort(kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count + 1)))[1:-1]
