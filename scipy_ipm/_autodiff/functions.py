"""The callables that stand in for the user's. They import JAX, and compile, at their first call."""

import threading
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

from .._numbers import Array
from .packages import imported
from .source import UNIT_MULTIPLIER, Source

CACHED_CALLS = 2  # The calls whose compiled functions a worker keeps.


class Differentiated:
    """A function and its derivatives, each compiled when it is first wanted.

    Those of a `Solver` take `p` last, and it is traced as x is.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._traced: Any = None
        self._compiled: dict[str, Callable[..., Any]] = {}
        self._lock = threading.Lock()  # Threads that run several starts share one compilation.

    def value(self, x: Array, *p: Any) -> Any:
        return self._evaluate("value", (x, *p))

    def gradient(self, x: Array, *p: Any) -> Any:
        return self._evaluate("gradient", (x, *p))

    def jacobian(self, x: Array, *p: Any) -> Any:
        return self._evaluate("jacobian", (x, *p))

    def hessian(self, x: Array, *p: Any) -> Any:
        return self._evaluate("hessian", (x, *p), UNIT_MULTIPLIER)

    def weighted_hessian(self, x: Array, multipliers: Array, *p: Any) -> Any:
        return self._evaluate("hessian", (x, *p), multipliers)

    def parameter_product(self, x: Array, p: Any, multipliers: Array, change: Array) -> Array:
        """Return the derivatives of the weighted gradient and the values along a change in p."""
        return self._evaluate("parameter_product", (x, p), multipliers, change)

    def parameter_adjoint(self, x: Array, p: Any, multipliers: Array, weights: Array) -> Array:
        """Apply the transpose of `parameter_product`."""
        return self._evaluate("parameter_adjoint", (x, p), multipliers, weights)

    def traceable(self, x: Array, *p: Any) -> Callable[..., Any]:
        """Return the flat values as a function that JAX can transform. x and p are a sample."""
        self.value(x, *p)
        return self._traced.values

    def can_be_traced(self, x: Array, p: Any) -> bool:
        """A function that came with all its derivatives may be one that JAX cannot trace."""
        try:
            self._evaluate("value", (x, p))
        except Exception:
            return False
        return True

    @cached_property
    def _jax(self) -> Any:
        return imported("jax", self._source.name)

    def _evaluate(self, part: str, inputs: tuple[Any, ...], *vectors: Array) -> Any:
        """`inputs` are the traced arguments of the user's function, with x first."""
        if part not in self._compiled:
            self._compile(part, inputs, vectors)
        with self._jax.enable_x64(True), self._jax.disable_jit(False):
            return self._compiled[part](*inputs, *vectors)

    def _compile(self, part: str, inputs: tuple[Any, ...], vectors: tuple[Array, ...]) -> None:
        is_mixed = not self._jax.config.jax_enable_x64
        with self._jax.enable_x64(True), self._jax.disable_jit(False), self._lock:
            if self._traced is None:
                from .traced import Traced

                self._traced = Traced(self._source, inputs, is_mixed)
            if part not in self._compiled:  # Another thread may have held the lock for it.
                self._compiled[part] = getattr(self._traced, part)(*inputs, *vectors)

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._source,)


def _received(source: Source) -> Differentiated:
    """Compiled code cannot be sent. A worker gets the problem anew with each start, and so it
    must recognise it to compile only once."""
    return _functions_of(source.call.key).setdefault(source.name, Differentiated(source))


@lru_cache(CACHED_CALLS)
def _functions_of(key: str) -> dict[str, Differentiated]:
    return {}
