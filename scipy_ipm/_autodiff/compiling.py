"""Compiling a derivative in the first of its forms that JAX can take, and removing false NaNs."""

import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._linalg.matrices import is_finite
from .._numbers import EPS, Array
from .._problem.budget import LimitError
from .rewriting import has_branch, has_callback, with_absorbing_zeros
from .source import Call

BATCH = 32  # Products taken at once. Each holds its own copy of every intermediate value.
NEARBY_STEP = EPS**0.5  # Relative to x. Rounding does not undo a step of this size.


class NotDifferentiableError(Exception):
    """JAX cannot take a derivative. The exception that it raised is the cause."""


class Compiler(NamedTuple):
    """Compiles the derivatives of `values`, a function of `input_count` arguments.

    Each form of a derivative takes those arguments, x first, and then any of its own.
    """

    name: str
    values: Callable[..., Any]
    input_count: int
    call: Call

    def require_time(self) -> None:
        """A compilation cannot be interrupted, so none may start late."""
        if time.time() >= self.call.deadline:
            raise LimitError("max_time")

    def compiled(self, forms: Sequence[Callable[..., Any]], sample: Sequence[Any]) -> "Compiled":
        """A `while_loop` has only a forward mode, and a `custom_vjp` only a reverse one."""
        self.require_time()
        try:
            return Compiled(self, forms[0], sample)
        except Exception as error:
            if len(forms) == 1:
                raise NotDifferentiableError from error
        return self.compiled(forms[1:], sample)


class Compiled:
    """A derivative that is finite wherever only a branch that is not taken is undefined.

    The chain rule multiplies the derivative of such a branch by zero, and so gives NaN for
    `where(x > 0, sqrt(x), 0)` and `sqrt(maximum(x, 0))` at any x < 0. There zero is the right
    product. At an isolated singularity, as of `sqrt(x) ** 2` at 0, it is not, and the NaN stays.
    """

    def __init__(self, compiler: Compiler, form: Callable[..., Any], sample: Sequence[Any]) -> None:
        self._plain = jax.jit(form).lower(*sample).compile()
        self._repair = cache(lambda: _repair(compiler, form, sample))
        if compiler.call.is_repeated:  # A compilation must not hold up a later solve.
            inputs = sample[: compiler.input_count]
            if has_branch(jax.make_jaxpr(compiler.values)(*inputs)):
                self._repair()

    def plain(self, *point: Any) -> Array:
        """Evaluate the derivative as JAX gives it, with any false NaN left in."""
        return np.asarray(self._plain(*point))

    def __call__(self, x: Array, *rest: Any) -> Array:
        entries = self.plain(x, *rest)
        if is_finite(entries) or (repaired := self._repair()) is None:
            return entries
        shares = np.random.default_rng(0).uniform(0.5, 1.0, len(x))
        nearby = x + NEARBY_STEP * shares * np.where(x == 0, 1.0, x)
        is_false = ~np.isfinite(entries) & ~np.isfinite(self.plain(nearby, *rest))
        is_false &= np.isfinite(repaired(nearby, *rest))
        return np.where(is_false, repaired(x, *rest), entries)


def _repair(
    compiler: Compiler, form: Callable[..., Any], sample: Sequence[Any]
) -> Callable[..., Any] | None:
    """Compile the form with absorbing zeros. It is NaN where those change the function."""
    values, count = compiler.values, compiler.input_count
    compiler.require_time()
    if has_callback(jax.make_jaxpr(form)(*sample)):  # A nearby point may break a bound.
        return None

    def repaired(*point: Any) -> Any:
        plain, absorbed = values(*point[:count]), with_absorbing_zeros(values)(*point[:count])
        is_same = (jnp.abs(absorbed - plain) <= NEARBY_STEP * jnp.abs(plain).max()).all()
        return jnp.where(is_same, with_absorbing_zeros(form)(*point), jnp.nan)

    try:
        return jax.jit(repaired).lower(*sample).compile()
    except Exception:  # The solver can still step around the NaN, or report it.
        return None
