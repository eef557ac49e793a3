"""Compiling a user's function and its derivatives from one trace, or saying why JAX cannot."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._interface.functions import WithArguments
from .._interface.tracers import TracedError, is_caused_by_tracing
from .compiling import Compiler, NotDifferentiableError
from .matrices import ALWAYS_DENSE, derivative
from .parameters import ADJOINTS, PRODUCTS, parameter_form
from .recording import recorded
from .source import UNIT_MULTIPLIER, Source

CANNOT_TRACE = (
    "Write it with jax.numpy in place of numpy, math and scipy, with jnp.where in place of an `if` "
    "on x, and with x.at[i].set(...) in place of an assignment. Or give both of its derivatives"
)
ONLY_IN_SINGLE = (
    "It works in single precision, but is traced in double. Keep its data, such as the initial "
    "state of a loop, in NumPy arrays. Or turn on jax_enable_x64 before you make that data"
)
CANNOT_DIFFERENTIATE = (
    "Give each loop a fixed length, as jax.lax.scan does, and each callback a jax.custom_jvp. "
    "Or give that derivative"
)


class Traced:
    """Each method takes a sample of the arguments, and returns a compiled function of them.

    `inputs` are x and any further pytrees that the function takes before its `args`. They are all
    traced, so the compiled code and the patterns hold for any values of the same shapes.
    """

    def __init__(self, source: Source, inputs: tuple[Any, ...], is_mixed: bool) -> None:
        self._name = source.name
        function: Any = WithArguments(source.function, source.args)
        try:
            self._function = recorded(function, inputs, is_mixed)
        except Exception as error:
            if is_caused_by_tracing(error):
                raise TracedError(source.name) from error
            if is_mixed and _traces_in_single(function, inputs):
                raise self._refusal("trace", error, ONLY_IN_SINGLE) from error
            if _fails_untraced(function, inputs, error):
                raise
            raise self._refusal("trace", error, CANNOT_TRACE) from error
        self.values = partial(_flattened, self._function, source.returns_gradient)
        self._compiler = Compiler(source.name, self.values, len(inputs), source.call)

    def value(self, *inputs: Any) -> Callable[..., Any]:
        """The value keeps the shape that the user returns, so that it is checked as any value is.

        This is compiled even after the deadline, since every result has the values at its point.
        """
        function = jax.jit(self._function).lower(*inputs).compile()
        return lambda *inputs: jax.tree.map(np.asarray, function(*inputs))

    def gradient(self, *inputs: Any) -> Callable[..., Any]:
        with self._explained("gradient"):
            gradient = self._lagrangian_gradient(*inputs, UNIT_MULTIPLIER)
            return self._compiler.compiled([lambda *at: gradient(*at, UNIT_MULTIPLIER)], inputs)

    def jacobian(self, *inputs: Any) -> Callable[..., Any]:
        m = jax.eval_shape(self.values, *inputs).size
        with self._explained("Jacobian"):
            return derivative(self._compiler, self.values, inputs, m, is_hessian=False)

    def hessian(self, *sample: Any) -> Callable[..., Any]:
        """The multipliers follow the inputs."""
        with self._explained("Hessian"):
            gradient = self._lagrangian_gradient(*sample)
            return derivative(self._compiler, gradient, sample, len(sample[0]), is_hessian=True)

    def parameter_product(self, *sample: Any) -> Callable[..., Any]:
        """Its arguments are x, p, the multipliers and a change in p: see `parameter_form`."""
        return self._in_p(PRODUCTS, sample)

    def parameter_adjoint(self, *sample: Any) -> Callable[..., Any]:
        """Compile the transpose of `parameter_product`."""
        return self._in_p(ADJOINTS, sample)

    def _in_p(self, modes: tuple[Any, ...], sample: tuple[Any, ...]) -> Callable[..., Any]:
        with self._explained("derivative in p"):
            gradient = self._lagrangian_gradient(*sample[:-1])
            forms = [parameter_form(gradient, self.values, mode) for mode in modes]
            return self._compiler.compiled(forms, sample)

    def _lagrangian_gradient(self, *sample: Any) -> Callable[..., Any]:
        """Differentiate this function's term. A `while_loop` needs forward mode, n times dearer."""
        self._compiler.require_time()
        values = self.values

        def term(*point: Any) -> jax.Array:
            return point[-1] @ values(*point[:-1])

        try:
            jax.eval_shape(jax.grad(term), *sample)
        except Exception as error:
            if len(sample[0]) > ALWAYS_DENSE:
                raise NotDifferentiableError from error
            return jax.jacfwd(term)
        return jax.grad(term)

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
            f"JAX cannot {action} {self._name}. {remedy}, or leave out the option "
            f"'autodiff'. The cause was {type(error).__name__}: {reason}"
        )


def _flattened(function: Callable[..., Any], returns_gradient: bool, x: Any, *rest: Any) -> Any:
    value = function(x, *rest)
    parts = jax.tree.leaves(value[0] if returns_gradient else value)
    return jnp.concatenate([jnp.ravel(part) for part in parts] or [x[:0]], dtype=float)


def _traces_in_single(function: Callable[..., Any], inputs: tuple[Any, ...]) -> bool:
    try:
        with jax.enable_x64(False):
            recorded(function, inputs, is_mixed=False)
    except Exception:
        return False
    return True


def _fails_untraced(
    function: Callable[..., Any], inputs: tuple[Any, ...], error: Exception
) -> bool:
    """Whether the function raises without JAX too. Its exception then goes to the user."""
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return False
    try:
        function(inputs[0].copy(), *inputs[1:])
    except Exception as again:
        return type(again) is type(error)
    return False
