"""What a solve found, in the user's units. Every result is a view of this record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._interface.sparse_arrays import as_sparse, sparse_identity
from .._linalg.matrices import Matrix, from_scipy
from .._numbers import Array, largest
from .._problem.function import LinearisedFit
from .._statuses import SUCCESSES, Status

MOST_NAMED = 8
MOST_DENSE_NORMALS = 10_000  # Up to here, NumPy is quicker than SciPy's sparse arrays.
NOTHING = partial(np.zeros, 0)


@dataclass
class Solution:
    """Constraints and bounds are treated alike, as rows: the constraints, then the variables.

    The fields up to `cause` are all that the derivatives of a solution need.
    """

    x: Array
    fun: float
    residual: Array
    """The Lagrangian's gradient."""
    v: Array
    """Each row's multiplier, which is positive at an upper bound."""
    slacks: Array
    """Each row's distance from its nearer bound, which is negative beyond it."""
    sizes: list[int]
    """The number of rows of each constraint."""
    scales: Array | None = None
    """The typical scales in which the run ended."""
    cause: str = ""
    """The detail of the status: the limit that was reached, or a cause such as a kink."""
    status: Status | None = None
    """It is None while the run is under way."""
    message: str = ""
    has_bounds: bool = False
    values: Array = field(default_factory=NOTHING)
    lower: Array = field(default_factory=NOTHING)
    upper: Array = field(default_factory=NOTHING)
    gradient: Array = field(default_factory=NOTHING)
    jacobians: list[Any] = field(default_factory=list)
    """The Jacobian of each constraint, and of any bounds, as NumPy's or SciPy's arrays."""
    hess_diag: Array = field(default_factory=NOTHING)
    """The sizes of the diagonal of the Lagrangian's Hessian, as well as the run knew them."""
    fit: LinearisedFit | None = None
    nfev: int = 0
    details: dict[str, Any] = field(default_factory=dict)
    """The result's other fields, by their names there."""

    @property
    def success(self) -> bool:
        return self.status in SUCCESSES

    @property
    def m(self) -> int:
        """The number of rows that belong to constraints."""
        return len(self.v) - len(self.x)

    @property
    def violation(self) -> float:
        return largest(np.minimum(self.slacks[: self.m], 0.0))

    @property
    def magnitudes(self) -> Array:
        """Each variable's size or typical scale, whichever is larger."""
        return np.maximum(np.abs(self.x), 1.0 if self.scales is None else self.scales)

    def rank(self, tolerance: float) -> tuple[float, float]:
        """Lower is better: a success, then the less infeasible, and then the lower objective."""
        if np.isnan(self.violation + self.fun):
            return np.inf, np.inf
        return -1.0 if self.success else max(self.violation, tolerance), self.fun

    def terms(self) -> Array:
        """Return the size of the terms that make up each constraint's value."""
        return np.asarray((abs(self.normals()) @ np.abs(self.x))[: self.m])

    def normals(self) -> Any:
        """Stack the rows' gradients, as a sparse matrix unless it is small. NaN becomes zero."""
        blocks, n = self.jacobians[: len(self.sizes)], len(self.x)
        if len(self.v) * n <= MOST_DENSE_NORMALS:
            dense = [block.toarray() if sparse.issparse(block) else block for block in blocks]
            return np.nan_to_num(np.concatenate([*dense, np.eye(n)]))
        normals = sparse.vstack([*map(as_sparse, blocks), sparse_identity(n)], format="csr")
        normals.data = np.nan_to_num(normals.data)
        return normals

    def blocks(self, rows: Array) -> list[Array]:
        """Copy out each constraint's rows, and then the variables' if bounds were given."""
        ends = accumulate(self.sizes + [len(self.x)] * self.has_bounds, initial=0)
        return [rows[start:end].copy() for start, end in pairwise(ends)]


def own_matrix(matrix: Any) -> Matrix:
    return from_scipy(matrix) if sparse.issparse(matrix) else matrix


def names(
    marks: Array, sizes: Sequence[int] = (), variable: Callable[[int], str] = "x[{}]".format
) -> str:
    """List the marked rows, of constraints that have these sizes and then of variables."""
    found, ends = np.flatnonzero(marks), np.cumsum([0, *sizes])

    def name(i: int) -> str:
        k = int(np.searchsorted(ends, i, side="right")) - 1
        if k == len(sizes):
            return variable(i - ends[k])
        return f"constraints[{k}] row {i - ends[k]}" if sizes[k] > 1 else f"constraints[{k}]"

    rest = f" and {len(found) - MOST_NAMED} more" * (len(found) > MOST_NAMED)
    return ", ".join(map(name, found[:MOST_NAMED])) + rest
