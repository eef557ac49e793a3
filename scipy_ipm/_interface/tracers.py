"""Noticing that a solve has been put inside `jax.grad`, `jax.jit` or the like."""

import sys
from typing import Any


class TracedError(ValueError, TypeError):
    """A solve has met a traced value. The argument says where."""

    def __str__(self) -> str:
        return (
            f"JAX is tracing this call, and {self.args[0]} has no concrete value. To use a "
            "minimiser under jax.grad, jax.jit or jax.vmap, make a scipy_ipm.Solver outside "
            "them, put all that is traced into its parameter p, and call solver.solution(p)"
        )


def is_tracer(value: Any) -> bool:
    """Tell whether JAX is tracing the value, without importing JAX."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def is_caused_by_tracing(error: BaseException) -> bool:
    """Whether JAX refused the use of a traced value, while a transformation is under way."""
    if (jax := sys.modules.get("jax")) is None:
        return False
    if not isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return False
    from jax.extend.core import get_opaque_trace_state

    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state != get_opaque_trace_state())
