"""First and second derivatives at a point: those that are given, and central differences."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._numbers import Array, largest
from .._problem.function import Function
from .._problem.model import Model
from .columns import Columns, as_sparse, marks
from .extrapolation import UndefinedError


class Derivatives(NamedTuple):
    jacobian: Any
    """Sparse. The objective's gradient is its first row."""
    hessian: Any
    """Of the Lagrangian: sparse, or an operator."""


def values_at(model: Model, x: Array) -> Array:
    """The objective, then the rows. Every call of the user's functions starts here."""
    is_outside = np.count_nonzero((x < model.box.lower) | (x > model.box.upper))
    if is_outside or not model.is_inside(x):
        raise UndefinedError
    values = model.evaluate(x).values()
    if not largest(values) < np.inf:
        raise UndefinedError
    return values


class Lagrangian:
    """`weights` are 1 and the rows' multipliers. It serves any model of the shape of this one.

    Differences reach one step from their point for a Jacobian, and two for a Hessian.
    """

    def __init__(self, model: Model, weights: Array, is_formed: bool) -> None:
        self._weights, self._is_formed = weights, is_formed
        patterns = [f.differences.pattern for f in model.functions if f.differences is not None]
        known = [marks(pattern) for pattern in patterns if pattern is not None]
        is_sparse = known and len(known) == len(patterns)
        self._first = Columns(sparse.vstack(known, format="csr") if is_sparse else None)
        patterns = [getattr(f.hessian, "pattern", None) for f in _without_hessian(model)]
        known = [marks(pattern) for pattern in patterns if pattern is not None]
        is_sparse = known and len(known) == len(patterns)
        self._second = Columns(reduce(add, known)) if is_sparse else None
        self.is_exact = not patterns and not model.stencils

    def jacobian(self, model: Model, x: Array, steps: Array) -> Any:
        blocks = self._jacobians(model, model.functions, x, steps)
        return sparse.vstack([as_sparse(block) for block in blocks], format="csr")

    def gradient(self, model: Model, functions: list[Function], x: Array, steps: Array) -> Array:
        """Of these functions' part."""
        blocks = zip(functions, self._jacobians(model, functions, x, steps), strict=True)
        return reduce(add, (self._weights[model.positions(f)] @ block for f, block in blocks))

    def derivatives(self, model: Model, x: Array, steps: Array) -> Derivatives:
        parts, n = [sparse.csr_array((len(x), len(x)))], len(x)
        for function in model.functions:
            if callable(function.hessian):
                values_at(model, x)
                given = function.given_hessian(x, self._weights[model.positions(function)])
                if given.matrix is not None:
                    parts.append(as_sparse(given.matrix))
                else:
                    parts.append(self._whole(_called_at(model, x, given.__matmul__), np.ones(n)))
        if missing := _without_hessian(model):

            def gradient(x: Array) -> Array:
                return self.gradient(model, missing, x, steps)

            parts.append(self._whole(_central(gradient, x, steps), steps, self._second))
        if not all(map(sparse.issparse, parts)):
            parts = list(map(aslinearoperator, parts))
        return Derivatives(self.jacobian(model, x, steps), reduce(add, parts))

    def _whole(
        self, product: Callable[[Array], Array], steps: Array, columns: Columns | None = None
    ) -> Any:
        n = len(steps)
        if columns is None and not self._is_formed:
            return LinearOperator((n, n), product, dtype=float)
        matrix = (columns or Columns()).matrix(product, n, steps)
        return ((matrix + matrix.T) / 2).tocsr()

    def _jacobians(
        self, model: Model, functions: list[Function], x: Array, steps: Array
    ) -> list[Any]:
        values_at(model, x)
        found: dict[Function, Any] = {
            f: f.given_jacobian(x) for f in functions if f.differences is None
        }
        if len(found) < len(functions):
            differenced = [f for f in model.functions if f.differences is not None]
            rows = np.r_[tuple(map(model.positions, differenced))]
            product = _central(lambda x: values_at(model, x)[rows], x, steps)
            rest = self._first.matrix(product, len(rows), steps)
            for function in differenced:
                found[function], rest = rest[: function.size], rest[function.size :]
        return [found[function] for function in functions]


def _without_hessian(model: Model) -> list[Function]:
    return [f for f in model.functions if not f.is_linear and not callable(f.hessian)]


def _central(
    function: Callable[[Array], Array], x: Array, steps: Array
) -> Callable[[Array], Array]:
    """Gives the derivative in a direction, from points no further away than the steps."""
    units = np.where(steps > 0, steps, np.inf)

    def product(direction: Array) -> Array:
        size = largest(direction / units) or 1.0
        return (function(x + direction / size) - function(x - direction / size)) * (size / 2)

    return product


def _called_at(
    model: Model, x: Array, product: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """A product may be taken long after its Hessian, and the objective must still come first."""

    def in_order(vector: Array) -> Array:
        values_at(model, x)
        return product(vector)

    return in_order
