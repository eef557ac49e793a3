"""Sparse derivatives: asdex finds the pattern, and groups the columns that can share a product."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.memory import require_memory
from .._numbers import Array
from .compiling import BATCH, compiled
from .functions import imported

CROSSED_REMEDY = "It has both full rows and full columns: give those rows their own constraint."


def sparse_derivative(
    function: Callable[..., Any], sample: tuple[Array, ...], name: str, is_symmetric: bool
) -> Callable[..., Any] | None:
    """That of `function(x, *rest)` in x, as a CSR array. None if asdex cannot find the pattern."""
    asdex = imported("asdex", name)
    try:
        found = asdex.jacobian_sparsity(function, *sample)
    except NotImplementedError:  # It has no rule for one of the operations.
        return None
    marks = sparse.csr_array((np.ones(found.nnz), (found.rows, found.cols)), shape=found.shape)
    if not marks.nnz:
        return lambda *point: marks
    if is_symmetric:
        marks = marks + marks.T
    colouring = _coloured(asdex, marks, name, is_symmetric)

    def entries(x: Any, *rest: Any) -> Any:
        compressed = asdex.compressed_jacobian_from_coloring(
            lambda x: function(x, *rest), colouring, chunk_size=BATCH
        )
        return asdex.decompress_data(compressed(x), colouring)

    values, positions = compiled([entries], sample), (marks.indices, marks.indptr)
    return lambda *point: sparse.csr_array((values(*point), *positions), shape=marks.shape)


def _coloured(asdex: Any, marks: Any, name: str, is_symmetric: bool) -> Any:
    """Left to itself, asdex colours both rows and columns, and one full line makes that slow."""
    stored = marks.tocoo()
    pattern = asdex.SparsityPattern.from_coo(stored.row, stored.col, marks.shape)
    if is_symmetric:
        colours, count, stars = asdex.color_symmetric(pattern)
        return asdex.ColoredPattern(pattern, colours, count, True, "fwd", stars)
    in_a_row, in_a_column = (int(np.bincount(index).max()) for index in (stored.row, stored.col))
    fewest = min(in_a_row, in_a_column)
    require_memory(fewest, max(marks.shape), f"The Jacobian of {name}", CROSSED_REMEDY)
    if in_a_row <= in_a_column:
        return asdex.ColoredPattern(pattern, *asdex.color_cols(pattern), False, "fwd")
    return asdex.ColoredPattern(pattern, *asdex.color_rows(pattern), False, "rev")
