"""SciPy's sparse arrays from our matrices, without the conversions that its constructor makes."""

import copy
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.matrices import Pattern, SparseMatrix


def as_sparse(matrix: Any) -> Any:
    """Convert to a CSR array, which shares no memory with a matrix of our own class."""
    if isinstance(matrix, np.ndarray):
        keys = matrix.ravel().nonzero()[0]
        rows, n = matrix.shape
        pattern = Pattern.from_keys((rows, n), keys)
        return sparse.csr_array((matrix.take(keys), pattern.columns, pattern.indptr), (rows, n))
    if not isinstance(matrix, SparseMatrix):
        return sparse.csr_array(matrix)
    own = copy.copy(matrix.pattern.by_rows)
    own.data, own.indices, own.indptr = matrix.values.copy(), own.indices.copy(), own.indptr.copy()
    return own


def sparse_identity(n: int) -> Any:
    return sparse.csr_array((np.ones(n), np.arange(n), np.arange(n + 1)), (n, n))
