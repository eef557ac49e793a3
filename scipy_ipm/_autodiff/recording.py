"""Recording a function in double precision, in a program that otherwise uses JAX in single.

JAX converts a NumPy array once, and reuses that copy in either precision for as long as any trace
holds it. So the user's traces could round our data, and ours could break the user's next call.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .._numbers import Array

READS_STATE = "It reads a value that another function stored. Compute that in this function too"


def recorded(
    function: Callable[..., Any], inputs: tuple[Any, ...], is_mixed: bool
) -> Callable[..., Any]:
    """Return a function that repeats the operations of `function`, and never calls it.

    `is_mixed` says that the rest of the program is in single precision.
    """

    def record() -> tuple[Any, Any]:  # A new lambda each time, or JAX would recall the trace.
        return jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*inputs)

    trace, shapes = _unrounded(record) if is_mixed else record()
    if any(isinstance(data, jax.core.Tracer) for data in trace.consts):
        raise jax.errors.UnexpectedTracerError(READS_STATE)
    if is_mixed:
        released = _use_own_copies(trace)
        if any(data() is not None for data in released):  # JAX keeps the body of a loop, too.
            jax.clear_caches()
    flat, structure = jaxpr_as_fun(trace), jax.tree.structure(shapes)
    return lambda *inputs: jax.tree.unflatten(structure, flat(*jax.tree.leaves(inputs)))


def _unrounded(record: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
    with suppress(Exception):  # A fault with another cause shows again below.
        trace, shapes = record()
        if not any(_may_be_rounded(part, k) for part, k in _arrays_in(trace)):
            return trace, shapes
    trace = None  # It holds the rounded copies.
    jax.clear_caches()
    return record()


def _may_be_rounded(trace: Any, k: int) -> bool:
    found, expected = trace.consts[k].dtype, trace.jaxpr.constvars[k].aval.dtype
    return found != expected or found in (np.float32, np.complex64)


def _use_own_copies(trace: Any) -> list[weakref.ref[Array]]:
    released = []
    for part, k in list(_arrays_in(trace)):
        released.append(weakref.ref(part.consts[k]))
        part.consts[k] = part.consts[k].copy()
    return released


def _arrays_in(trace: Any) -> Iterator[tuple[Any, int]]:
    """Yield the places of NumPy data in a trace, and in the functions and loops that it calls."""
    if isinstance(trace, ClosedJaxpr):
        yield from (
            (trace, k) for k, data in enumerate(trace.consts) if isinstance(data, np.ndarray)
        )
    for equation in getattr(trace, "eqns", ()):
        for setting in equation.params.values():
            for inner in setting if isinstance(setting, tuple) else (setting,):
                yield from _arrays_in(inner)
