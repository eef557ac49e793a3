"""The callables that stand in for the user's. They import JAX, and compile, at their first call."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from .._numbers import Array
from .packages import imported
from .source import UNIT_MULTIPLIER, Source

CACHED_CALLS = 2  # The calls whose compiled functions a worker keeps.


class Differentiated:
    """A function and its derivatives, each compiled when it is first wanted."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._traced: Any = None
        self._compiled: dict[str, Callable[..., Any]] = {}
        self._lock = threading.Lock()  # Threads that run several starts share one compilation.

    def value(self, x: Array) -> Any:
        return self._evaluate("value", (x,))

    def gradient(self, x: Array) -> Any:
        return self._evaluate("gradient", (x,))

    def jacobian(self, x: Array) -> Any:
        return self._evaluate("jacobian", (x,))

    def hessian(self, x: Array, multipliers: Array = UNIT_MULTIPLIER) -> Any:
        return self._evaluate("hessian", (x,), multipliers)

    def _evaluate(self, part: str, inputs: tuple[Any, ...], *multipliers: Array) -> Any:
        """`inputs` are the traced arguments of the user's function, with x first."""
        jax = imported("jax", self._source.name)
        is_mixed = not jax.config.jax_enable_x64
        with jax.enable_x64(True):
            with self._lock:
                if self._traced is None:
                    from .traced import Traced

                    self._traced = Traced(self._source, inputs, is_mixed)
                if part not in self._compiled:
                    self._compiled[part] = getattr(self._traced, part)(*inputs, *multipliers)
            return self._compiled[part](*inputs, *multipliers)

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._source,)


def _received(source: Source) -> Differentiated:
    """Compiled code cannot be sent. A worker gets the problem anew with each start, and so it
    must recognise it to compile only once."""
    return _functions_of(source.call.key).setdefault(source.name, Differentiated(source))


@lru_cache(CACHED_CALLS)
def _functions_of(key: str) -> dict[str, Differentiated]:
    return {}
