"""A user's function as it is given. This can be pickled, and needs no JAX until it is called."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._numbers import Array
from .packages import imported

UNIT_MULTIPLIER = np.ones(1)  # The objective's, in the Lagrangian.


class Call(NamedTuple):
    """One call of ours. Both fields keep their meaning in a worker."""

    key: str
    deadline: float
    """As `time.time` gives it. No derivative starts to compile after it."""


class Source(NamedTuple):
    """A function to be differentiated. Its `args` are constants of the trace."""

    call: Call
    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    returns_gradient: bool = False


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
