"""The limits on iterations, evaluations and time, which hold in every phase of a call."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

from .._options import Options

T = TypeVar("T")


class LimitError(Exception):
    """A limit was reached in the middle of a long job. Its argument names the option."""


class Budget:
    """A budget that is part of a `shared` one gets no more calls or time than that has left."""

    def __init__(self, options: Options, shared: "Budget | None" = None) -> None:
        self.started = time.perf_counter()
        self._maxiter = options.iteration_limit
        self._maxfun: float = min(options.maxfun, shared._maxfun if shared else math.inf)
        self._deadline: float = min(
            self.started + options.max_time, shared._deadline if shared else math.inf
        )
        self.limits_evaluations = min(self._maxfun, self._deadline) < math.inf

    def spend(self, calls: int) -> None:
        """Deduct the calls of one of the solves or models that share this budget."""
        self._maxfun -= calls

    def spend_iterations(self, count: int) -> None:
        """Deduct the iterations of a phase that keeps its own count."""
        self._maxiter -= count

    def lift(self) -> None:
        """Remove the limits, for work that the user asks for after the call has ended."""
        self._maxfun = self._deadline = math.inf

    def exhausted(self, nit: int, nfev: int) -> str:
        """The option whose limit has been reached, if any."""
        if nit >= self._maxiter:
            return "maxiter"
        if nfev >= self._maxfun:
            return "maxfun"
        return "max_time" if time.perf_counter() >= self._deadline else ""

    def require(self, nfev: int = 0) -> None:
        if limit := self.exhausted(-1, nfev):
            raise LimitError(limit)

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.perf_counter()

    def timed(self, derivative: Callable[..., T]) -> Callable[..., T]:
        """Wrap a derivative so that no call to it begins after the deadline."""

        def checked(*arguments: object) -> T:
            if self.seconds_left <= 0:
                raise LimitError("max_time")
            return derivative(*arguments)

        return derivative if self._deadline == math.inf else checked
