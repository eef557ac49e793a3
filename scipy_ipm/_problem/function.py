"""One of the user's functions with its derivatives, and the counts of their calls."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, Self, TypeAlias

import numpy as np

from .._differences.box import Box
from .._differences.differences import Differences, Estimate
from .._linalg.hessian import Hessian
from .._linalg.matrices import Matrix, SparseMatrix
from .._numbers import Array
from .scaling import Scaling

SecondDerivative: TypeAlias = Callable[[Array, Array], Hessian]
MATRIX_TYPES = (np.ndarray, SparseMatrix)


class NotFiniteError(Exception):
    """Names the function that is NaN or infinite where the solver cannot step around it."""


class Strategy(ABC):
    """A quasi-Newton update that the user chose."""

    @abstractmethod
    def update(self, step: Array, change: Array) -> None: ...

    @abstractmethod
    def hessian(self) -> Hessian: ...


class LinearisedFit(Protocol):
    """What the solver asks of a fit's residuals and Jacobian at one point.

    The methods that take a scaling give scaled values, of the free variables alone.
    """

    residuals: Array

    @property
    def is_dense(self) -> bool: ...

    def size(self, cost: float, scales: Array) -> float: ...

    def better_start(self, box: Box) -> Array | None: ...

    def diagonal(self, scaling: Scaling) -> Array: ...

    def since(self, earlier: Self, scaling: Scaling) -> tuple[float, Array]: ...

    def gradient_error(self, x: Array, scaling: Scaling) -> Array: ...

    def added_to(self, hessian: Hessian, secant: Array, scaling: Scaling) -> Hessian: ...


class Function:
    """A map from the full x to `size` values. The objective is one of size 1.

    `jacobian` is a matrix for a linear function. `hessian` gives the weighted sum of the rows'
    Hessians; None leaves the function to the solver's own quasi-Newton approximation.
    """

    fit: LinearisedFit | None = None
    """For a sum of squares, the residuals' linearisation behind the latest gradient."""
    least = -np.inf
    """A value that it is known not to fall below."""

    def __init__(
        self,
        name: str,
        size: int,
        value: Callable[[Array], Array],
        jacobian: Callable[[Array], Matrix] | Differences | Matrix,
        hessian: SecondDerivative | Differences | Strategy | None = None,
    ) -> None:
        self.name, self.size, self.uncounted, self.differenced = name, size, value, value
        self._jacobian, self.hessian = jacobian, hessian
        self.is_linear = isinstance(jacobian, MATRIX_TYPES)
        self.differences = jacobian if isinstance(jacobian, Differences) else None
        self.nfev = self.njev = self.nhev = 0
        self._key, self._value = b"", np.zeros(size)
        self.has_hessian_matrix = False
        self.first_value = np.full(size, np.nan)
        """This is the value at the start, or NaN if the function could not be called there."""
        self._kept_hessian: tuple[Array, Hessian] | None = None

    def remember(self, x: Array, value: Array) -> None:
        """Count and keep the value at the start."""
        self.nfev += 1
        self._key, self._value = x.tobytes(), value
        self.first_value = value

    def count_elsewhere(self) -> None:
        """Count a call whose value is not kept. The user's own caches have moved on with it."""
        self.nfev += 1
        self.forget()

    def forget(self) -> None:
        self._key = b""

    def value(self, x: Array) -> Array:
        """No point is evaluated twice in a row."""
        if self.is_linear:
            return self.uncounted(x)
        if (key := x.tobytes()) != self._key:
            self.nfev += 1
            self._value = self.uncounted(x)
            self._key = key
        return self._value

    def values(self, points: Iterable[Array]) -> Iterator[Array]:
        return map(self.value, points)

    def estimate(
        self, differentiate: Callable[[Array], Estimate], x: Array, value: Array
    ) -> Estimate:
        """A sum of squares has its residuals `differenced`, and makes the gradient of them."""
        return differentiate(value)

    def given_jacobian(self, x: Array) -> Matrix:
        if isinstance(source := self._jacobian, MATRIX_TYPES):
            return source
        if isinstance(source, Differences):
            raise TypeError(f"{self.name} has no given derivative")
        jacobian = source(x)
        self.njev += 1
        return jacobian

    def keeps_hessian_at(self, x: Array) -> bool:
        return self._kept_hessian is not None and self._kept_hessian[0].tobytes() == x.tobytes()

    def given_hessian(self, x: Array, weights: Array, keep: bool = False) -> Hessian:
        """With `keep`, the next call costs nothing if it is at the same point."""
        kept, self._kept_hessian = self._kept_hessian if self.keeps_hessian_at(x) else None, None
        if kept is not None:
            hessian = kept[1]
        elif callable(self.hessian):
            hessian = self.hessian(x, weights)
            self.nhev += 1
        else:
            raise TypeError(f"{self.name} has no given Hessian")
        if keep:
            self._kept_hessian, self.has_hessian_matrix = (x, hessian), hessian.matrix is not None
        return hessian

    def weighted_gradients(self, points: Iterable[Array], weights: Array) -> Iterator[Array]:
        """Yield the weighted first derivatives, which are differenced into second ones."""
        for x in points:
            yield weights @ self.given_jacobian(x)
