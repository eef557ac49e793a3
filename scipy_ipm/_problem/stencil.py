"""Differencing several functions in one pass over the points."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np

from .._differences.box import Interior
from .._differences.calibration import Calibration
from .._differences.differences import Differences, Estimate
from .._linalg.matrices import Matrix
from .._numbers import Array
from .function import Function

Mapper: TypeAlias = Callable[[Callable[[Array], Array], Iterable[Array]], Iterable[Array]]


class Concatenated:
    """Calls each function in turn at one point, so that they can share a simulation."""

    def __init__(self, calls: Sequence[Callable[[Array], Array]]) -> None:
        self.calls = calls

    def __call__(self, x: Array) -> Array:
        return np.concatenate([call(x) for call in self.calls])


class Stencil:
    """The functions that share one `Differences`, the objective first."""

    def __init__(
        self,
        differences: Differences,
        functions: list[Function],
        mapper: Mapper,
        check_budget: Callable[[], None] | None,
    ) -> None:
        self._check_budget = check_budget
        self.differences, self.functions, self._mapper = differences, functions, mapper
        self.prepare: Callable[[Array], Array] | None = None
        """Called with each point first, for functions that read what the objective computed."""
        calls = [function.differenced for function in functions]
        self._call = calls[0] if len(calls) == 1 else Concatenated(calls)
        ends = accumulate((function.size for function in functions), initial=0)
        self._blocks = [slice(*pair) for pair in pairwise(ends)]

    def values(self, points: Iterable[Array]) -> Iterator[Array]:
        mapper = self._mapper
        if self.prepare is not None:
            mapper, points = map, map(self.prepare, points)
        for value in mapper(self._call, points):
            for function in self.functions:
                function.count_elsewhere()
            yield value
            if self._check_budget is not None:
                self._check_budget()

    def estimate(
        self, x: Array, value: Array, calibration: Calibration, interior: Interior | None
    ) -> Estimate:
        for function in self.functions:
            function.njev += 1
        return self.functions[0].estimate(
            lambda at_x: self.differences.estimate(self.values, x, at_x, calibration, interior),
            x,
            value,
        )

    def split(self, jacobian: Matrix) -> list[Matrix]:
        if isinstance(jacobian, np.ndarray):
            return [jacobian[block] for block in self._blocks]
        return [jacobian]  # A pattern belongs to one function.
