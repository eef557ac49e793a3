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


def members(labels: Array, count: int) -> list[Array]:
    """For each label below `count`, the indices that carry it."""
    order = labels.argsort(kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count + 1)))[1:-1]
