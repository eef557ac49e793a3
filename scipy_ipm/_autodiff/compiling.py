"""Compiling a derivative in the first of its forms that JAX can take."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._numbers import Array

BATCH = 32  # Products taken at once. Each holds its own copy of every intermediate value.


class NotDifferentiableError(Exception):
    """Its cause is the exception that JAX raised."""


def compiled(forms: Sequence[Callable[..., Any]], sample: Sequence[Array]) -> Callable[..., Array]:
    """A `while_loop` has only a forward mode, and a `custom_vjp` only a reverse one."""
    errors = []
    for form in forms:
        try:
            function = jax.jit(form).lower(*sample).compile()
            break
        except Exception as error:
            errors.append(error)
    else:
        raise NotDifferentiableError from errors[0]
    return lambda *arrays: np.asarray(function(*arrays))
