"""One of the user's functions with its derivatives: counted, cached, differenced if need be."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from .._linalg.hessian import Hessian
from .._linalg.matrices import Matrix, SparseMatrix, entries, with_entries
from .._numbers import EPS, SINGLE_EPS, Array, is_single
from .differences import Box, Differences, Interior
from .noise import measure_noise, wide_probe

Mapper: TypeAlias = Callable[[Callable[[Array], Array], Iterable[Array]], Iterable[Array]]
SecondDerivative: TypeAlias = Callable[[Array, Array], Hessian]
MATRIX_TYPES = (np.ndarray, SparseMatrix)


class NotFiniteError(Exception):
    """Names the function that is NaN or infinite where the solver cannot step around it."""


class NoDerivativeError(NotFiniteError):
    """The function itself is finite there."""


class Strategy(ABC):
    """A quasi-Newton update that the user chose."""

    @abstractmethod
    def update(self, step: Array, change: Array) -> None: ...

    @abstractmethod
    def hessian(self) -> Hessian: ...


class Function:
    """A map from the full x to `size` values. The objective is one of size 1.

    `jacobian` is a matrix for a linear function. `hessian` gives the weighted sum of the rows'
    Hessians; None leaves the function to the solver's own quasi-Newton approximation.
    """

    def __init__(
        self,
        name: str,
        size: int,
        value: Callable[[Array], Array],
        jacobian: Callable[[Array], Matrix] | Differences | Matrix,
        hessian: SecondDerivative | Differences | Strategy | None = None,
        mapper: Mapper = map,
    ) -> None:
        self.name, self.size = name, size
        self._value, self._jacobian, self._mapper = value, jacobian, mapper
        self.hessian = hessian
        self.is_linear = isinstance(jacobian, MATRIX_TYPES)
        self.differences = jacobian if isinstance(jacobian, Differences) else None
        self.nfev = self.njev = self.nhev = 0
        self.precision = EPS
        self.noise = np.zeros(size)
        """The measured error of each value, where that has been needed."""
        self._at_trial = self._at_iterate = (b"", self.noise)
        """The bytes of x and the value there, for the last x evaluated and differentiated."""
        self._last_jacobian: Matrix | None = None

    def remember(self, x: Array, value: Array) -> None:
        """Count and keep a value that was found elsewhere."""
        self.nfev += 1
        self._at_trial = x.tobytes(), value

    def value(self, x: Array) -> Array:
        if self.is_linear:
            return self._value(x)
        key = x.tobytes()
        if key == self._at_iterate[0]:
            return self._at_iterate[1]
        if key != self._at_trial[0]:
            self.nfev += 1
            self._at_trial = key, self._value(x)
        return self._at_trial[1]

    def values(self, points: Iterable[Array]) -> Iterator[Array]:
        for value in self._mapper(self._value, points):
            self.nfev += 1
            yield value

    def jacobian(self, x: Array, value: Array, interior: Interior | None = None) -> Matrix:
        source = self._jacobian
        if isinstance(source, MATRIX_TYPES):
            return source
        key = x.tobytes()
        if self._last_jacobian is None or key != self._at_iterate[0]:
            self.njev += 1
            if isinstance(source, Differences):
                self._last_jacobian = source.jacobian(self.values, x, value, interior)
            else:
                self._last_jacobian = source(x)
            self._at_iterate = key, value
        return self._last_jacobian

    def weighted_gradients(self, points: Iterable[Array], weights: Array) -> Iterator[Array]:
        """For differencing the user's first derivatives into second ones."""
        assert callable(self._jacobian)
        for x in points:
            self.njev += 1
            yield weights @ self._jacobian(x)

    def first_jacobian(self, x: Array, value: Array, interior: Interior | None) -> Matrix:
        """The Jacobian at the start, taken again if the difference steps were lost in rounding."""
        jacobian = self.jacobian(x, value, interior)
        if self.differences is None or not self.differences.looks_rounded:
            return jacobian
        # Round data can give round values, so single precision is confirmed at a wider step.
        box = self.differences.box
        probe = wide_probe(self.values, x, box, interior)
        if probe is None or np.array_equal(probe.value, value):
            return jacobian
        if is_single(probe.value):
            self.precision = SINGLE_EPS
        elif np.any(np.abs(entries(jacobian)) > 0):
            return jacobian
        self.adapt_to_noise(x, value, box, interior)
        return self.jacobian(x, value, interior)

    def rounding(self, x: Array, value: Array, jacobian: Matrix) -> Array:
        """The error to expect in each value. Rounding x alone causes |J| |x| times eps."""
        # NaN marks a fixed variable, which is not differenced.
        spread = with_entries(jacobian, np.fmax(np.abs(entries(jacobian)), 0.0))
        return self.noise + self.precision * (np.abs(value) + spread @ np.abs(x))

    def adapt_to_noise(self, x: Array, value: Array, box: Box, interior: Interior | None) -> bool:
        """Measure the noise at x and fit the difference steps to it. True if either changed."""
        measured = measure_noise(self.values, x, value, box, interior)
        if measured is None:
            return False
        noise, variation = measured
        expected = self.noise + self.precision * np.abs(value)
        has_changed = bool(np.any(noise > 3 * expected))
        self.noise = noise
        if self.differences is not None:
            level = np.maximum(noise, self.precision * np.abs(value))
            if self.differences.adapt(level, variation):
                self._last_jacobian, has_changed = None, True
        return has_changed
