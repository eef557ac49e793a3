"""The covariance of estimates: the inverse of their curvature, along the equalities.

A bound or an inequality never shrinks it, since the truth may lie inside one that is active. The
matrix is infinite in the rows and columns of the variables that the curvature leaves undetermined.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from .._linalg.krylov import generic_direction
from .._linalg.matrices import to_dense
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest
from .record import Solution, own_matrix

DEPENDENT = 1e-6  # A singular value of the equalities' unit normals, which may be differenced.
SURELY_KNOWN = 1e-2  # An error relative to the curvature, in a mixture of directions.
SPOILED = 1e-2  # The share of a variance that directions lost in error may add.
# A variable's size counts as at least this many times its error. One that is all error then makes
# a small direction of its own, and does not mix with the others.
ERROR_WEIGHT = 1e4
MOST_RANKED = 10**5  # Entries of the equalities' Jacobian, up to which its rank is numerical.


class Curvature(NamedTuple):
    """A quadratic model along conjugate directions, which are the columns."""

    directions: Array
    values: Array
    errors: Array
    """A curvature is known to be positive only if it exceeds its error."""

    @classmethod
    def of_jacobian(
        cls, jacobian: Array, error: Array, normals: Array, scales: Array
    ) -> "Curvature":
        """Diagonalise J'J without forming it. `scales` serve where a column of J is zero."""
        sizes = np.linalg.norm(jacobian, axis=0) + ERROR_WEIGHT * np.linalg.norm(error, axis=0)
        basis = _tangents(normals, np.where(sizes > 0, 1 / sizes, scales))
        triangle = np.linalg.qr(jacobian @ basis, "r")
        _, values, vectors = np.linalg.svd(triangle)
        directions = basis @ vectors.T
        errors = ROUNDING_MARGIN * np.linalg.norm(error @ directions, axis=0)
        values = np.append(values, np.zeros(len(errors) - len(values)))
        return cls(directions, values**2, (errors + EPS * max(jacobian.shape)) ** 2)

    @classmethod
    def of_hessian(cls, hessian: Array, normals: Array, sizes: Array) -> "Curvature":
        """Diagonalise a Hessian, whose only error is rounding. `sizes` are like its diagonal's."""
        basis = _tangents(normals, sizes**-0.5)
        values, vectors = np.linalg.eigh(basis.T @ (hessian + hessian.T) @ basis / 2)
        rounding = ROUNDING_MARGIN * EPS * max(largest(values), 1.0)
        return cls(basis @ vectors, values, np.full(len(values), rounding))

    def with_error(self, error: Any) -> "Curvature":
        """Products with the Hessian's error may be costly, so they start at the weakest direction.

        They end once a mixture of the remaining directions shows that all of those are known.
        """
        directions, values, errors = self.directions, self.values, self.errors.copy()
        for k in range(len(values)):
            if values[k] > errors[k]:
                rest = directions[:, k:] / np.sqrt(values[k:])
                mixture = rest @ generic_direction(len(values) - k)
                if largest((error @ mixture) @ rest) < SURELY_KNOWN:
                    break
            column = np.abs((error @ directions[:, k]) @ directions) + EPS**2
            # An error that couples two directions changes their curvatures to second order.
            coupled = largest(column**2 / np.maximum(np.abs(values), column))
            errors[k] += ROUNDING_MARGIN * max(column[k], coupled)
        return self._replace(errors=errors)

    def inverse(self) -> Array:
        is_known = self.values > self.errors
        root = self.directions[:, is_known] / np.sqrt(self.values[is_known])
        matrix = root @ root.T
        # The other directions add at least this much, with the most curvature that they can have.
        least = self.directions[:, ~is_known] ** 2 @ (1 / self.errors[~is_known])
        is_open = ~(least <= SPOILED * matrix.diagonal())
        is_free = self.directions.any(axis=1)
        matrix[np.outer(is_open, is_free) | np.outer(is_free, is_open)] = np.inf
        return np.asarray(matrix)


def equality_normals(solution: Solution) -> Array:
    """Return a row for each equality, and for each variable that its bounds fix."""
    rows = np.flatnonzero(solution.lower == solution.upper)
    return to_dense(own_matrix(solution.normals()[rows]))


def free_directions(solution: Solution) -> int:
    """Count the directions that the equalities leave. A large rank is judged by structure."""
    is_equal, m = solution.lower == solution.upper, solution.m
    normals = csr_array(solution.normals()[:m])[is_equal[:m]]
    involved = np.setdiff1d(normals.indices, np.flatnonzero(is_equal[m:]))
    normals = normals[:, involved] * solution.magnitudes[involved]
    is_small = np.prod(normals.shape) <= MOST_RANKED
    rank = _row_space(normals.toarray(), False)[0] if is_small else structural_rank(normals.tocsr())
    return int(np.count_nonzero(~is_equal[m:]) - rank)


def _row_space(normals: Array, is_whole: bool) -> tuple[int, Array]:
    """Return the rank and the right singular vectors."""
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(normals / np.where(lengths > 0, lengths, 1.0), is_whole)
    return int(np.count_nonzero(values > DEPENDENT)), vectors


def _tangents(normals: Array, scales: Array) -> Array:
    """Return a basis of the directions along the equalities, orthonormal in these scales."""
    if not normals.any():
        return np.diag(scales)
    rank, vectors = _row_space(normals * scales, True)
    # A variable that is fixed gets no variance at all, not that of rounding.
    is_free = np.linalg.norm(vectors[rank:], axis=0) > ROUNDING_MARGIN * len(scales) * EPS
    return np.asarray((scales * is_free)[:, None] * vectors[rank:].T)
