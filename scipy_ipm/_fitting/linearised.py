"""The residuals and their Jacobian at one point, and J'J in the form that suits them."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._curvature.lagrangian_hessian import LARGEST_FORMED_OPERATOR
from .._differences.box import Box
from .._interface.functions import UserStop, as_numbers
from .._interface.sparse_arrays import as_sparse
from .._linalg.hessian import Hessian
from .._linalg.krylov import generic_direction
from .._linalg.matrices import Matrix, SparseMatrix, from_scipy, scale_columns, scale_rows, to_dense
from .._numbers import EPS, Array, largest
from .._problem.scaling import Scaling
from .losses import Loss
from .plateau import better_start

MOST_DENSE_ENTRIES = 10**6  # Of a Jacobian that is given as sparse or as an operator.
PROBES = 8  # Products from which the sizes of an operator's columns are estimated.
# Shares of J'J's diagonal. The first is lost in forming it or in differences, and the second in
# rounding J. They are added to it, so that no step follows what is only error.
FORMED_ERROR, FACTOR_ERROR = 16 * EPS, (160 * EPS) ** 2
CONDITIONED = 1e-7  # The least share that Cholesky's pivots keep, if J'J may be formed.
# The size of a cost whose least value is zero. A singular fit never gets down to rounding, so it
# has a share of its variation, up to the user's unit. Probes need a margin above rounding.
LEAST_SHARE, ABOVE_ROUNDING = 1e-11, 1e4


class Operator:
    """A Jacobian that is known by its products, which are written as a matrix's are."""

    __array_ufunc__ = None  # Makes NumPy leave `y @ A` to `__rmatmul__`.

    def __init__(self, given: LinearOperator) -> None:
        self.given, self.shape = given, given.shape

    def __matmul__(self, vector: Array) -> Array:
        return _product(self.given.matvec, vector)

    def __rmatmul__(self, vector: Array) -> Array:
        return _product(self.given.rmatvec, vector)

    def to_dense(self) -> Array:
        return np.array([self @ unit for unit in np.eye(self.shape[1])]).T


def _product(multiply: Callable[[Array], Any], vector: Array) -> Array:
    try:
        return as_numbers(multiply(vector.copy()), "the products of `jac`").ravel()
    except StopIteration as stop:
        raise UserStop(stop) from None


class GaussNewtonFactor(NamedTuple):
    """R'R / scale², as a part of the Hessian that the KKT matrix takes in augmented form."""

    rows: Matrix
    scale: float
    diagonal: Array

    def __matmul__(self, vector: Array) -> Array:
        return np.asarray((self.rows @ vector) @ self.rows / self.scale**2)

    def augment(self, jacobian: Matrix, dual: Array | float) -> tuple[Matrix, Array]:
        """The constraints' Jacobian and dual diagonal, with its own below them."""
        rows, m = self.rows, jacobian.shape[0]
        diagonal = np.append(np.full(m, dual), np.full(rows.shape[0], self.scale**2))
        if not m:
            return rows, diagonal
        if isinstance(rows, np.ndarray) and isinstance(jacobian, np.ndarray):
            return np.concatenate((jacobian, rows)), diagonal
        return from_scipy(sparse.vstack((as_sparse(jacobian), as_sparse(rows)), "csr")), diagonal


class Shared(NamedTuple):
    """What the linearisations of one fit have in common."""

    loss: Loss
    free: Array
    residuals_at: Callable[[Array], Array]
    precision: float
    is_exact: bool
    """Whether the Jacobian is accurate to rounding."""


class Linearised:
    """`given` is the Jacobian in the form that the user chose.

    What takes a scaling serves the solver: it gives scaled values, of the free variables alone.
    """

    def __init__(
        self, x: Array, residuals: Array, given: Matrix | Operator, shared: Shared
    ) -> None:
        self.x, self.residuals, self.given, self._shared = x, residuals, given, shared
        self.jacobian: Any = _dense_if_small(given)
        self.is_dense = isinstance(self.jacobian, np.ndarray)
        self._free: Array | slice = shared.free if len(shared.free) < len(x) else slice(None)
        self._size = 0.0
        self._slopes: Array | None = None
        self.roots: Array | None = None
        """The factor on each row of the Jacobian, which makes J'J allow for the loss."""
        self.weights = residuals
        """The derivative of the cost in each residual."""
        if (derivatives := shared.loss.derivatives(residuals)) is not None:
            self._slopes, self.weights = derivatives[0], derivatives[0] * residuals
            self.roots = np.sqrt(np.maximum(derivatives[1], EPS))
        self.gradient: Array = self.weights @ self.jacobian

    @cached_property
    def weighted(self) -> Any:
        if self.roots is None:
            return self.jacobian
        if isinstance(self.jacobian, Operator):
            return Operator(aslinearoperator(sparse.diags_array(self.roots)) @ self.jacobian.given)
        return scale_rows(self.jacobian, self.roots)

    @cached_property
    def normal(self) -> Array:
        """J'J, of a dense Jacobian."""
        return np.asarray(self.weighted.T.dot(self.weighted))

    @cached_property
    def rounding(self) -> float:
        """A residual is a difference of model and data, and has the rounding error of those."""
        jacobian, x = self.jacobian, self.x
        terms = jacobian @ x if isinstance(jacobian, Operator) else abs(jacobian) @ np.abs(x)
        errors = self._shared.precision * (np.abs(terms) + np.abs(self.residuals))
        each = errors * (np.abs(self.weights) + errors)
        return float(np.sqrt(each.dot(each)))

    def variation(self, scales: Array) -> float:
        """Of the cost, over these scales of the variables."""
        return float(self._squares.dot(scales**2))

    def size(self, cost: float, scales: Array) -> float:
        """What changes in the cost are judged against. No part of it can be a mere constant."""
        if not self._size:  # It is asked for several times at each point.
            zero = LEAST_SHARE * min(self.variation(scales), 1.0) + ABOVE_ROUNDING * self.rounding
            self._size = abs(cost) + zero or EPS
        return self._size

    def better_start(self, box: Box) -> Array | None:
        """Another place to go on from, if some parameters have no effect here."""
        arguments = self.x, self.residuals, self.jacobian, box, self._shared.residuals_at
        return better_start(*arguments) if self.is_dense else None

    def diagonal(self, scaling: Scaling) -> Array:
        """Of J'J, roughly."""
        return scaling.gradient(self._squares[self._free]) * scaling.of_variables

    def since(self, earlier: "Linearised", scaling: Scaling) -> tuple[float, Array]:
        """For the step s from there: s'J'Js / 2 as it was, and the change in J', times r."""
        change = earlier.weighted @ (self.x - earlier.x)
        wanted = self.gradient - self.weights @ earlier.jacobian
        return scaling.objective(float(change.dot(change)) / 2), scaling.gradient(
            wanted[self._free]
        )

    def gradient_error(self, x: Array, scaling: Scaling) -> Array:
        """J' times what the linearisation misses of the residuals at x."""
        error = self._shared.residuals_at(x) - self.residuals - self.jacobian @ (x - self.x)
        error = error if self.roots is None else self.roots**2 * error
        return scaling.gradient((error @ self.jacobian)[self._free])

    def added_to(self, hessian: Hessian, secant: Array, scaling: Scaling) -> Hessian:
        """The sum of these two and J'J, which is formed only where that loses nothing."""
        free, weighted, diagonal = self._free, self.weighted, self.diagonal(scaling)
        factors = scaling.of_variables / scaling.of_objective**0.5
        matrix, operator = hessian.matrix, hessian.operator
        if self.is_dense:
            matrix = secant if matrix is None else to_dense(matrix) + secant
            normal = self.normal[free][:, free] * factors * factors[:, None]
            if not self._shared.is_exact or _is_well_conditioned(normal):
                return Hessian(matrix + normal, None, operator, None, FORMED_ERROR * diagonal)
            # With rows this small, pivoting does not form J'J after all.
            scale = (EPS * largest(diagonal)) ** 0.5 or 1.0
            rows: Matrix = np.asarray(np.linalg.qr(weighted[:, free] * factors, "r")) * scale
            factor = GaussNewtonFactor(rows, scale, diagonal)
            return Hessian(matrix, None, operator, factor, FACTOR_ERROR * diagonal)
        damping = secant + (FACTOR_ERROR if self._shared.is_exact else FORMED_ERROR) * diagonal
        if isinstance(weighted, Operator):
            return Hessian(matrix, None, partial(self._times, factors, operator), None, damping)
        rows = weighted if isinstance(free, slice) else from_scipy(weighted.to_scipy()[:, free])
        rows = scale_columns(rows, factors)
        factor = GaussNewtonFactor(rows, 1.0, diagonal)
        return Hessian(matrix, None, operator, factor, damping)

    def _times(
        self, factors: Array, other: Callable[[Array], Array] | None, vector: Array
    ) -> Array:
        full = np.zeros(len(self.x))
        full[self._free] = factors * vector
        product: Array = factors * ((self.weighted @ full) @ self.weighted)[self._free]
        return product if other is None else product + other(vector)

    @cached_property
    def _squares(self) -> Array:
        """Of each column's length. A loss counts by its slope, which unlike J'J never vanishes."""
        jacobian, (m, n) = self.jacobian, self.jacobian.shape
        if self.is_dense and self._slopes is None:
            return self.normal.diagonal()
        slopes = np.ones(m) if self._slopes is None else np.abs(self._slopes)
        if self.is_dense:
            return slopes.dot(jacobian**2)
        if isinstance(jacobian, SparseMatrix):
            return slopes @ SparseMatrix(jacobian.pattern, jacobian.values**2)
        probes = generic_direction(PROBES * m).reshape(PROBES, m) * np.sqrt(slopes)
        return sum(((probe @ jacobian) ** 2 for probe in probes), np.zeros(n)) / PROBES


def _is_well_conditioned(normal: Array) -> bool:
    if not normal.size:
        return True
    factor, failure = lapack.dpotrf(normal)
    return not failure and bool((factor.diagonal() ** 2 > CONDITIONED * normal.diagonal()).all())


def _dense_if_small(jacobian: Matrix | Operator) -> Matrix | Operator:
    m, n = jacobian.shape
    if n > LARGEST_FORMED_OPERATOR or m * n > MOST_DENSE_ENTRIES:
        return jacobian
    return jacobian.to_dense() if isinstance(jacobian, Operator) else to_dense(jacobian)
