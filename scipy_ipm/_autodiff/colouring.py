"""Sparse derivatives: asdex finds the pattern, and groups the columns that can share a product."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.memory import require_memory
from .compiling import BATCH, Compiler, NotDifferentiableError
from .packages import imported
from .rewriting import unshared

CROSSED_REMEDY = (
    "It has both dense rows and dense columns: give the constraints that depend on most variables "
    "as a separate object."
)


def sparse_derivative(
    compiler: Compiler, function: Callable[..., Any], sample: tuple[Any, ...], is_symmetric: bool
) -> Callable[..., Any] | None:
    """Compile the Jacobian of `function(x, *rest)` in x, as a CSR array. None if asdex fails.

    The pattern holds for any values of `rest`, since they are traced too.
    """
    asdex = imported("asdex", compiler.name)
    compiler.require_time()
    try:
        found = asdex.jacobian_sparsity(unshared(function), *sample)
    except Exception:
        return None
    pattern = sparse.csr_array((np.ones(found.nnz), (found.rows, found.cols)), shape=found.shape)
    if not pattern.nnz:
        return lambda *point: pattern
    if is_symmetric:
        pattern, mode = pattern + pattern.T, "symmetric"
    else:
        mode = _cheaper_mode(pattern, compiler.name)
    compiler.require_time()
    try:
        colouring = _coloured(asdex, pattern, mode)
    except Exception:
        return None

    def entries(x: Any, *rest: Any) -> Any:
        compressed = asdex.compressed_jacobian_from_coloring(
            lambda x: function(x, *rest), colouring, chunk_size=BATCH
        )
        return asdex.decompress_data(compressed(x), colouring)

    try:
        values = compiler.compiled([entries], sample)
    except NotDifferentiableError:
        return None

    def matrix(*point: Any) -> Any:
        filled = copy.copy(pattern)  # The constructor's checks would cost as much as the entries.
        filled.data = values(*point)
        return filled

    return matrix


def _cheaper_mode(pattern: Any, name: str) -> str:
    """Left to itself, asdex colours both rows and columns, and one dense line makes that slow."""
    in_a_row, in_a_column = (int(np.bincount(index).max()) for index in pattern.nonzero())
    fewest = min(in_a_row, in_a_column)
    require_memory(fewest, max(pattern.shape), f"The Jacobian of {name}", CROSSED_REMEDY)
    return "fwd" if in_a_row <= in_a_column else "rev"


def _coloured(asdex: Any, pattern: Any, mode: str) -> Any:
    entries = asdex.SparsityPattern.from_coo(*pattern.nonzero(), pattern.shape)
    if mode == "symmetric":
        colours, count, stars = asdex.color_symmetric(entries)
        return asdex.ColoredPattern(entries, colours, count, True, "fwd", stars)
    colour = asdex.color_cols if mode == "fwd" else asdex.color_rows
    return asdex.ColoredPattern(entries, *colour(entries), False, mode)
