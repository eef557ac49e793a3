"""The back-end for far more inequalities than variables: most rows are folded into H."""

import numpy as np

from .._numbers import Array
from .backends import Factors, Lapack
from .matrices import Matrix, to_dense

KEPT_ROWS = 2  # Times the number of variables: enough for every row that can be active.
CHUNK = 4096  # Rows at a time, so that the work stays in the cache and needs no copy of J.


class Condensed:
    """A row with diagonal -δ adds J'J / δ to H, which would drown H if δ were tiny.

    So the equalities and the stiffest inequalities stay rows of a small dense matrix.
    """

    def __init__(self, variables: int, rows: int, inequalities: int) -> None:
        self._n, self._rows = variables, rows
        self._kept = min(rows - inequalities + KEPT_ROWS * variables, rows - 1)

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._hessian = np.zeros((self._n, self._n)) if hessian is None else to_dense(hessian)
        self._jacobian = to_dense(jacobian)

    def factor(self, diagonal: Array) -> Factors | None:
        n, jacobian = self._n, self._jacobian
        kept = np.argpartition(-diagonal[n:], self._kept)[: self._kept]
        weights = -1 / diagonal[n:]
        weights[kept] = 0.0
        roots, folded = np.sqrt(weights), self._hessian.copy()
        for start in range(0, self._rows, CHUNK):
            block = jacobian[start : start + CHUNK] * roots[start : start + CHUNK, None]
            folded += block.T @ block
        small = Lapack(n, len(kept))
        small.load(folded, jacobian[kept])
        factors = small.factor(np.concatenate((diagonal[:n], diagonal[n:][kept])))
        if factors is None:
            return None
        return CondensedFactors(self._hessian, jacobian, diagonal, kept, weights, factors)


class CondensedFactors:
    needs_refinement = True

    def __init__(
        self,
        hessian: Array,
        jacobian: Array,
        diagonal: Array,
        kept: Array,
        weights: Array,
        small: Factors,
    ) -> None:
        self._hessian, self._jacobian, self._diagonal = hessian, jacobian, diagonal
        self._kept, self._weights, self._small = kept, weights, small
        self.negative = small.negative + len(weights) - len(kept)

    def solve(self, rhs: Array) -> Array:
        n = len(self._hessian)
        top, bottom = rhs[:n] + (self._weights * rhs[n:]) @ self._jacobian, rhs[n:]
        solved = self._small.solve(np.concatenate((top, bottom[self._kept])))
        dy = self._weights * (self._jacobian @ solved[:n] - bottom)
        dy[self._kept] = solved[n:]
        return np.concatenate((solved[:n], dy))

    def multiply(self, vector: Array) -> Array:
        dx, dy = np.split(vector, [len(self._hessian)])
        top = self._hessian @ dx + dy @ self._jacobian
        return np.concatenate((top, self._jacobian @ dx)) + self._diagonal * vector
