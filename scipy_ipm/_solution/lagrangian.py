"""First and second derivatives at a point: those that are given, and central differences."""

import copy
from collections.abc import Callable
from functools import partial, reduce
from hashlib import blake2b
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._curvature.lagrangian_hessian import differenced_hessian
from .._interface.sparse_arrays import as_sparse
from .._linalg.hessian import Hessian
from .._linalg.matrices import Matrix, Pattern, SparseMatrix, entries, from_scipy, with_entries
from .._numbers import Array, largest
from .._problem.function import Function
from .._problem.model import Model
from .steps import Central, UndefinedError, fixed_steps

MOST_REMEMBERED = 10**7  # Numbers.
ENTRY_OVERHEAD = 30  # Of a dict's entry, in numbers.


def _without_nan(differenced: Matrix) -> Matrix:
    """Put zeros where differences leave NaN, which is for a fixed variable."""
    return with_entries(differenced, np.nan_to_num(entries(differenced)))


def values_at(model: Model, x: Array) -> Array:
    """Evaluate the objective and the constraints. Every call of the user's starts here."""
    is_outside = np.count_nonzero((x < model.box.lower) | (x > model.box.upper))
    if is_outside or (sample := model.probe(x)) is None:
        raise UndefinedError
    if not largest(values := sample.values()) < np.inf:
        raise UndefinedError
    return values


class Lagrangian:
    """`weights` are 1 and the constraints' multipliers.

    Differences reach two steps from their point for a Jacobian, and four for a Hessian.
    """

    def __init__(self, model: Model, weights: Array) -> None:
        self.model, self.weights = model, weights
        self._remembered: dict[bytes, Array] = {}
        differenced = [f for f in model.functions if f.differences is not None]
        self._rows = np.r_[(slice(0), *map(model.positions, differenced))].astype(int)
        patterns = [f.differences.pattern for f in model.functions if f.differences is not None]
        self._first = Central("3-point", model.box, _joined(patterns, sparse.vstack))
        self._missing = [f for f in model.functions if not f.is_linear and not callable(f.hessian)]
        pattern = _joined([getattr(f.hessian, "pattern", None) for f in self._missing], sum)
        self._second = Central("3-point", model.box, pattern, is_symmetric=pattern is not None)
        self.is_exact = not self._missing and not differenced
        self.is_dense = bool(differenced) and self._first.pattern is None
        """Whether a gradient costs two calls for each variable."""

    def of(self, model: Model) -> "Lagrangian":
        """Copy this for another model of the same shape and patterns, to take its gradient."""
        other = copy.copy(self)
        other.model, other._remembered, other._first = model, {}, copy.copy(self._first)
        other._first.box = model.box
        return other

    def values(self, x: Array) -> Array:
        """Differences of differences come to most points twice, and only one call is made."""
        key = blake2b(x.tobytes(), digest_size=16).digest()
        if (values := self._remembered.get(key)) is None:
            values = values_at(self.model, x)
            if len(self._remembered) * (len(values) + ENTRY_OVERHEAD) < MOST_REMEMBERED:
                self._remembered[key] = values
        return values

    def jacobian(self, x: Array, steps: Array) -> Any:
        """The Jacobian is sparse, and has the objective's gradient as its first row."""
        blocks = self._jacobians(self.model.functions, x, steps)
        return sparse.vstack([as_sparse(block) for block in blocks], format="csr")

    def gradient(self, x: Array, steps: Array, functions: list[Function] | None = None) -> Array:
        """Return the gradient of these functions' terms, or by default of the whole Lagrangian."""
        model, functions = self.model, functions or self.model.functions
        blocks = zip(functions, self._jacobians(functions, x, steps), strict=True)
        total = reduce(add, (self.weights[model.positions(f)] @ block for f, block in blocks))
        total = np.where(np.isnan(total) & (model.box.lower == model.box.upper), 0.0, total)
        if not largest(total) < np.inf:
            raise UndefinedError
        return total

    def hessian(self, x: Array, steps: Array, largest_formed: int) -> Any:
        """The Hessian is sparse. Above `largest_formed` variables, it may be an operator."""
        model, n = self.model, len(x)
        parts = []
        if with_hessians := [f for f in model.functions if callable(f.hessian)]:
            values_at(model, x)
        for function in with_hessians:
            given = function.given_hessian(x, self.weights[model.positions(function)])
            parts.append(self._given(given, x, n <= largest_formed))
        if self._missing:
            gradients = partial(map, lambda x: self.gradient(x, steps, self._missing))
            found = differenced_hessian(
                gradients,
                self._second,
                x,
                next(gradients([x])),
                fixed_steps(steps),
                None,
                largest_formed,
            )
            is_free = model.box.lower < model.box.upper
            parts.append(
                LinearOperator((n, n), lambda v: found @ (v * is_free), dtype=float)
                if found.matrix is None
                else as_sparse(_without_nan(found.matrix))
            )
        if not all(map(sparse.issparse, parts)):
            parts = list(map(aslinearoperator, parts))
        return reduce(add, parts) if parts else sparse.csr_array((n, n))

    def _given(self, hessian: Hessian, x: Array, is_formed: bool) -> Any:
        if hessian.matrix is not None:
            return as_sparse(hessian.matrix)

        def product(vector: Array) -> Array:
            values_at(self.model, x)  # It may come long after, and the objective is still first.
            return hessian @ vector

        if not is_formed:
            return LinearOperator((len(x),) * 2, product, dtype=float)
        matrix = np.array([product(unit) for unit in np.eye(len(x))])
        return as_sparse((matrix + matrix.T) / 2)

    def _differenced(self, x: Array) -> Array:
        return self.values(x)[self._rows]

    def _jacobians(self, functions: list[Function], x: Array, steps: Array) -> list[Any]:
        found: dict[Function, Any] = {}
        if given := [f for f in functions if f.differences is None]:
            values_at(self.model, x)
            found = {f: f.given_jacobian(x) for f in given}
        if len(given) < len(functions):
            rest: Any = self._first.at(self._differenced, x, self._differenced(x), steps).jacobian
            rest = _without_nan(rest) if self.is_dense else as_sparse(_without_nan(rest))
            for function in self.model.functions:
                if function.differences is not None:
                    found[function], rest = rest[: function.size], rest[function.size :]
        return [found[function] for function in functions]


def _joined(patterns: list[Pattern | None], join: Callable[[list[Any]], Any]) -> Pattern | None:
    """Join the patterns, or return None if any is unknown."""
    known = [SparseMatrix(p, np.ones(len(p.columns))).to_scipy() for p in patterns if p is not None]
    if not known or len(known) < len(patterns):
        return None
    return from_scipy(join(known).tocsr().sorted_indices()).pattern
