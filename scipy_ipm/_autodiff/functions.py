"""The callables that stand in for the user's. They import JAX, and compile, at their first call."""

import threading
from collections.abc import Callable
from functools import lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._numbers import Array

KEPT_CALLS = 2  # The calls whose compiled functions a worker keeps.
UNIT_WEIGHT = np.ones(1)


def imported(package: str, name: str) -> ModuleType:
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(
            f"option 'autodiff' needs the package {package} for {name}: "
            "pip install 'scipy-ipm[jax]'"
        ) from error


class InDouble(NamedTuple):
    """A function that is called as it is, but in double precision should it use JAX."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    name: str

    def __call__(self, *arrays: Array) -> Any:
        with imported("jax", self.name).enable_x64(True):  # This holds for one thread alone.
            value = self.function(*arrays, *self.args)
        if isinstance(value, LinearOperator):  # Its products are taken later.
            return LinearOperator(value.shape, InDouble(value.matvec, (), self.name), dtype=float)
        return value


class Source(NamedTuple):
    """A user's function. `call` tells one call of ours from every other, on any machine."""

    call: str
    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    returns_gradient: bool = False


class Differentiated:
    """A function and its derivatives, each compiled when it is first wanted."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._traced: Any = None
        self._compiled: dict[str, Callable[..., Any]] = {}
        self._lock = threading.Lock()  # Threads that run several starts share one compilation.

    def value(self, x: Array) -> Any:
        return self._evaluate("value", x)

    def gradient(self, x: Array) -> Any:
        return self._evaluate("gradient", x)

    def jacobian(self, x: Array) -> Any:
        return self._evaluate("jacobian", x)

    def hessian(self, x: Array, weights: Array = UNIT_WEIGHT) -> Any:
        return self._evaluate("hessian", x, weights)

    def _evaluate(self, part: str, *arrays: Array) -> Any:
        jax = imported("jax", self._source.name)
        is_mixed = not jax.config.jax_enable_x64
        with jax.enable_x64(True):
            with self._lock:
                if self._traced is None:
                    from .traced import Traced

                    self._traced = Traced(self._source, arrays[0], is_mixed)
                if part not in self._compiled:
                    self._compiled[part] = getattr(self._traced, part)(*arrays)
            return self._compiled[part](*arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._source,)


def _received(source: Source) -> Differentiated:
    """Compiled code cannot be sent. A worker gets the problem anew with each start, and so it
    must recognise it to compile only once."""
    return _functions_of(source.call).setdefault(source.name, Differentiated(source))


@lru_cache(KEPT_CALLS)
def _functions_of(call: str) -> dict[str, Differentiated]:
    return {}
