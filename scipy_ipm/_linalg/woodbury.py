"""Solving with a factored matrix plus a low-rank term, by Woodbury's identity."""

import numpy as np

from .._numbers import Array
from .backends import Factors
from .hessian import LowRank


class LowRankFactors:
    """This factors K = K0 - E' M^-1 E. With T = M - E K0^-1 E', In(K) = In(K0) + In(T) - In(M)."""

    needs_refinement = True

    def __init__(self, factors: Factors, term: LowRank, size: int) -> None:
        """Raises `LinAlgError` if K is singular."""
        self._factors, self._term = factors, term
        self._n = n = term.basis.shape[1]
        self._solved_basis = np.zeros((len(term.basis), size))
        self._solved_basis[:, :n] = term.basis
        for row in self._solved_basis:
            row[:] = factors.solve(row)
        capacitance = term.middle - term.basis @ self._solved_basis[:, :n].T
        self._inverse = np.linalg.inv(capacitance)
        gained, lost = (np.linalg.eigvalsh(np.stack((capacitance, term.middle))) < 0).sum(axis=1)
        self.negative = factors.negative + int(gained - lost)

    def solve(self, rhs: Array) -> Array:
        solution = self._factors.solve(rhs)
        solution += (self._inverse @ (self._solved_basis @ rhs)) @ self._solved_basis
        return solution

    def multiply(self, vector: Array) -> Array:
        product = self._factors.multiply(vector)
        product[: self._n] -= self._term.correction(vector[: self._n])
        return product
