"""Compiling a user's function and its derivatives from one trace, or saying why JAX cannot."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numbers import Array
from .compiling import NotDifferentiableError, compiled
from .functions import UNIT_WEIGHT, Source
from .matrices import ALWAYS_DENSE, derivative
from .recording import recorded

CANNOT_TRACE = (
    "Write it with jax.numpy in place of numpy, math and scipy, with jnp.where in place of an `if` "
    "on x, and with x.at[i].set(...) in place of an assignment. Or give both of its derivatives"
)
CANNOT_DIFFERENTIATE = (
    "Give each loop a fixed length, as jax.lax.scan does, and each callback a jax.custom_jvp. "
    "Or give that derivative"
)


class Traced:
    """Each method takes a sample of the arguments, and returns a compiled function of them."""

    def __init__(self, source: Source, x: Array, is_mixed: bool) -> None:
        self._source = source
        try:
            self._function = recorded(lambda x: source.function(x, *source.args), x, is_mixed)
        except Exception as error:
            if self._fails_untraced(x, error):
                raise
            raise self._refusal("trace", error, CANNOT_TRACE) from error

    def value(self, x: Array) -> Callable[..., Any]:
        """In the shape that the user returns, so that it is checked as any value is."""
        function = jax.jit(self._function).lower(x).compile()
        return lambda x: jax.tree.map(np.asarray, function(x))

    def gradient(self, x: Array) -> Callable[..., Any]:
        with self._explained("gradient"):
            gradient = self._gradient_function(x, UNIT_WEIGHT)
            return compiled([lambda x: gradient(x, UNIT_WEIGHT)], [x])

    def jacobian(self, x: Array) -> Callable[..., Any]:
        m = jax.eval_shape(self._rows, x).size
        with self._explained("Jacobian"):
            return derivative(self._rows, (x,), m, self._source.name, is_hessian=False)

    def hessian(self, x: Array, weights: Array) -> Callable[..., Any]:
        with self._explained("Hessian"):
            gradient = self._gradient_function(x, weights)
            return derivative(gradient, (x, weights), len(x), self._source.name, is_hessian=True)

    def _gradient_function(self, x: Array, weights: Array) -> Callable[..., Any]:
        """Of the rows' weighted sum. A `while_loop` needs forward mode, at n times the cost."""

        def total(x: jax.Array, weights: jax.Array) -> jax.Array:
            return weights @ self._rows(x)

        try:
            jax.eval_shape(jax.grad(total), x, weights)
        except Exception as error:
            if len(x) > ALWAYS_DENSE:
                raise NotDifferentiableError from error
            return jax.jacfwd(total)
        return jax.grad(total)

    def _rows(self, x: jax.Array) -> jax.Array:
        value = self._function(x)
        parts = jax.tree.leaves(value[0] if self._source.returns_gradient else value)
        return jnp.concatenate([jnp.ravel(part) for part in parts] or [x[:0]], dtype=float)

    def _fails_untraced(self, x: Array, error: Exception) -> bool:
        """Then the fault is the function's own, and its exception goes to the user unchanged."""
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return False
        try:
            self._source.function(x.copy(), *self._source.args)
        except Exception as again:
            return type(again) is type(error)
        return False

    @contextmanager
    def _explained(self, part: str) -> Iterator[None]:
        try:
            yield
        except NotDifferentiableError as carrier:
            error = carrier.__cause__ or carrier
            raise self._refusal(f"take the {part} of", error, CANNOT_DIFFERENTIATE) from error

    def _refusal(self, action: str, error: BaseException, remedy: str) -> ValueError:
        reason = str(error).strip().partition("\n")[0]
        return ValueError(
            f"JAX cannot {action} {self._source.name}. {remedy}, or leave out the option "
            f"'autodiff'. The cause was {type(error).__name__}: {reason}"
        )
