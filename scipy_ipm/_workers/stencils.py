"""Spreading the points of a differenced derivative over the workers."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeAlias

import numpy as np

from .._interface.functions import Values
from .._numbers import Array
from .._problem.budget import Budget
from .._problem.stencil import Concatenated, Mapper
from .agreement import SUM_ROUNDING, require_same
from .workers import UnsendableError, Workers

Evaluation: TypeAlias = Callable[[Array], Array]

POINTS_A_BATCH = 256  # They are handed over at once. A large stencil never sits in memory whole.
BATCH_TIME = 0.5  # The share of the time left that one batch is planned to take.
SAME_DIFFERENCE = 1e-3  # Relative. It allows for single precision, and for other processors.


def stencil_mapper(workers: Workers | None, budget: Budget) -> Mapper:
    return map if workers is None else _Batches(workers, budget)


class _Batches:
    """SciPy sends only the objective, so a constraint that cannot be sent is run here instead."""

    def __init__(self, workers: Workers, budget: Budget) -> None:
        self._workers, self._budget = workers, budget
        self._stays_here: set[Evaluation] = set()
        self._largest: dict[Evaluation, Array] = {}
        self._points_per_second: dict[Evaluation, float] = {}
        self._first_point: Array | None = None

    def __call__(self, function: Evaluation, points: Iterable[Array]) -> Iterator[Array]:
        remaining = iter(points)
        while batch := list(islice(remaining, self._batch_size(function))):
            started = time.perf_counter()
            values = self._evaluate(function, batch)
            if (seconds := time.perf_counter() - started) > 0:
                self._points_per_second[function] = len(batch) / seconds
            yield from values

    def _batch_size(self, function: Evaluation) -> int:
        """Not every map can be interrupted, so batches shrink as the deadline comes near."""
        if (seconds := self._budget.seconds_left) == math.inf:
            return POINTS_A_BATCH
        in_time = BATCH_TIME * seconds * self._points_per_second.get(function, 0.0)
        return int(min(max(in_time, self._workers.count), POINTS_A_BATCH))

    def _evaluate(self, function: Evaluation, batch: list[Array]) -> list[Array]:
        if function not in self._stays_here:
            try:
                values = list(self._workers.map(function, batch))
                self._check(function, batch[-1], values, batch[0])
                return values
            except UnsendableError:
                if isinstance(function, Values) and function.name == "fun":
                    raise
                self._stays_here.add(function)
        if not isinstance(function, Concatenated):
            return [function(x) for x in batch]
        by_call = [self._evaluate(call, batch) for call in function.calls]
        return [np.concatenate(values) for values in zip(*by_call, strict=True)]

    def _check(self, function: Evaluation, x: Array, values: list[Array], other: Array) -> None:
        """Check a batch's last point, once there is another point to measure noise towards."""
        if self._first_point is None:
            self._first_point = other
        if other is x:
            other = self._first_point
        if other is not x and self._workers.is_check_due(function):
            # A value near zero shows nothing of its terms, for which these two stand in.
            largest = np.fmax(np.abs(values[-1]), self._largest.get(function, 0.0))
            change = np.abs(np.array(values) - values[-1]).max(axis=0)
            self._largest[function] = largest
            margin = SUM_ROUNDING * largest + SAME_DIFFERENCE * change
            require_same(values[-1], function, x, margin, other)
