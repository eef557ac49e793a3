"""A user's function as it is given. This can be pickled, and needs no JAX until it is called."""

import math
import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .packages import imported

UNIT_MULTIPLIER = np.ones(1)  # The objective's, in the Lagrangian.


class Call:
    """One call of ours, or all those of a `Solver`. Its fields keep their meaning in a worker."""

    def __init__(self, max_time: float = math.inf, is_repeated: bool = False) -> None:
        self.key, self.is_repeated = uuid.uuid4().hex, is_repeated
        self.allow(max_time)

    def allow(self, seconds: float) -> None:
        """No derivative starts to compile more than this many seconds from now."""
        self.deadline = time.time() + seconds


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

    def __call__(self, *arrays: Any) -> Any:
        with imported("jax", self.name).enable_x64(True):  # This holds for one thread alone.
            value = self.function(*arrays, *self.args)
        if isinstance(value, LinearOperator):  # Its products are taken later.
            return LinearOperator(value.shape, InDouble(value.matvec, (), self.name), dtype=float)
        return value
