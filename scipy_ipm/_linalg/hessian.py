"""A symmetric matrix that may come in pieces: stored, low-rank, and known only by products."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._numbers import Array
from .matrices import Matrix


class LowRank(NamedTuple):
    """The compact quasi-Newton form `identity * I - basis' middle^-1 basis`."""

    identity: float
    basis: Array  # One vector a row.
    middle: Array

    def correction(self, vector: Array) -> Array:
        return np.asarray(np.linalg.solve(self.middle, self.basis @ vector) @ self.basis)


class Unformed(Protocol):
    """R'R, which the KKT matrix takes as further rows."""

    def __matmul__(self, vector: Array) -> Array: ...

    def augment(self, jacobian: Matrix, dual: Array | float) -> tuple[Matrix, Array]: ...


@dataclass(slots=True)
class Hessian:
    """The sum of whichever pieces are present."""

    matrix: Matrix | None = None
    low_rank: LowRank | None = None
    operator: Callable[[Array], Array] | None = None
    factor: Unformed | None = None
    """A fit's J'J, left unformed since that would square the condition number and fill in."""
    damping: Array | float = 0.0
    """Added to the diagonal."""

    def diagonal(self) -> Array | float:
        """Return the diagonal, leaving out a low-rank correction and an operator."""
        stored = 0.0 if self.matrix is None else self.matrix.diagonal()
        return (
            self.damping
            + getattr(self.factor, "diagonal", 0.0)
            + stored
            + (self.low_rank.identity if self.low_rank else 0.0)
        )

    def __matmul__(self, vector: Array) -> Array:
        product = np.zeros(len(vector)) if self.matrix is None else self.matrix @ vector
        if self.low_rank is not None:
            product += self.low_rank.identity * vector - self.low_rank.correction(vector)
        if self.operator is not None:
            product += self.operator(vector)
        product += self.damping * vector
        return product + self.factor @ vector if self.factor else product
