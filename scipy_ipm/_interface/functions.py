"""Calling the user's functions: a copy of x goes in, and a checked copy of the answer comes out."""

import math
from collections.abc import Callable, Mapping
from contextvars import Context, copy_context
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._linalg.hessian import Hessian
from .._linalg.matrices import Matrix, Pattern, SparseMatrix, from_scipy
from .._numbers import Array
from .tracers import TracedError, is_tracer

FLOAT = np.dtype(float)
ROUNDED_IMAGINARY = 1e-12  # Relative to the real part.


class NotNumbersError(ValueError, TypeError):
    """Programs written for us catch a `ValueError`, and those for SciPy a `TypeError`."""


class NotScalarError(ValueError):
    """The objective returned several values, as the residuals of a fit do."""


def as_numbers(value: Any, name: str, allow_complex: bool = False) -> Array:
    """Copy a value into a float array, or raise an error that names it. Masks become NaN."""
    if type(value) is np.ndarray and value.dtype is FLOAT:  # The usual case, made quick.
        return np.array(value)
    is_sequence = isinstance(value, list | tuple)
    if isinstance(value, np.ma.MaskedArray):
        numbers = as_numbers(value.data, name, allow_complex)
        return np.where(np.ma.getmaskarray(value), np.nan, numbers)
    try:
        if is_sequence and any(isinstance(item, np.ma.MaskedArray) for item in value):
            value = [as_numbers(item, name, allow_complex) for item in value]
        array = np.array(value)
        kind = array.dtype.kind
        if kind == "O" and not any(item is None or isinstance(item, str) for item in array.flat):
            array, kind = array.astype(complex), "c"
        if kind in "biuf":
            return array.astype(float, copy=False)
        if kind == "c" and allow_complex:
            return array.astype(complex, copy=False)
        if kind == "c" and not (np.abs(array.imag) > ROUNDED_IMAGINARY * np.abs(array.real)).any():
            return array.real.astype(float)
    except (TypeError, ValueError, OverflowError):
        if is_tracer(value):
            raise TracedError(name) from None
        if is_sequence:  # Scalars mixed with arrays of one element.
            return np.concatenate([as_numbers(item, name, allow_complex).ravel() for item in value])
    raise NotNumbersError(f"{name} must be real numbers, not {value!r:.80}")


class UserStop(Exception):
    """Carries a user's `StopIteration` past our generators, which would swallow or replace it."""

    def unwrap(self) -> StopIteration:
        """Hand over the exception and drop it, since raising it from here would make a cycle."""
        (stop,), self.args = self.args, ()
        return stop


class WithArguments(NamedTuple):
    """A function with more arguments after those of each call. It can be sent and traced."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, *self.args, **self.kwargs)


class UserCall:
    """A user's callable and its extra arguments.

    It runs in the caller's `context`, which holds their NumPy error settings and not the solver's.
    """

    def __init__(self, function: Any, args: tuple[Any, ...], name: str, context: Context) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {function!r:.80}")
        self.function, self.name, self._args, self._context = function, name, args, context

    def __call__(self, x: Array, vector: Array | None = None) -> Any:
        run = self._context.copy().run  # A copy, since threads cannot share a context.
        try:
            if vector is None:
                return run(self.function, x.copy(), *self._args)
            return run(self.function, x.copy(), vector.copy(), *self._args)
        except StopIteration as stop:
            raise UserStop(stop) from None

    def __reduce__(self) -> tuple[Any, ...]:
        errors = self._context.copy().run(np.geterr)
        return _call_with_errors, (self.function, self._args, self.name, errors)


def _call_with_errors(function: Any, args: tuple[Any, ...], name: str, errors: Any) -> UserCall:
    with np.errstate(**errors):
        return UserCall(function, args, name, copy_context())


class Values:
    """The values of `fun` or of a constraint, as a flat array whose length never changes."""

    def __init__(self, call: Callable[[Array], Any], name: str, size: int | None = None) -> None:
        self._call, self.name, self.size = call, name, size
        self._label = f"the value of {name}"

    def __call__(self, x: Array) -> Array:
        value = self._call(x)
        if isinstance(value, float):  # The usual cases, made quick.
            values = np.array([value])
        elif type(value) is np.ndarray and value.dtype is FLOAT:
            values = value.flatten()
        else:
            values = as_numbers(value, self._label, x.dtype.kind == "c").ravel()
            if _has_booleans(value):
                raise ValueError(
                    f"{self.name} returned True or False. It must return a number that varies "
                    "smoothly, such as `limit - value` in place of `value <= limit`"
                )
        if self.size is None:
            self.size = len(values)
        if len(values) != self.size:
            expected = "a single number" if self.size == 1 else f"{self.size} values on every call"
            kind = NotScalarError if self.name == "fun" else ValueError
            raise kind(f"{self.name} must return {expected}, but returned {len(values)}")
        return values


def _has_booleans(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_booleans, value))
    return not isinstance(value, float) and np.asarray(value).dtype.kind == "b"


class ValueAndGradient:
    """Splits a `fun` that returns both (`jac=True`), with one call for each point."""

    def __init__(self, call: UserCall) -> None:
        self._call = call
        self._key, self._gradient = b"", None

    def value(self, x: Array) -> Any:
        both = self._call(x)
        try:
            value, self._gradient = both[0], both[1]
        except (TypeError, LookupError):
            raise ValueError("with jac=True, fun must return the pair (value, gradient)") from None
        self._key = x.tobytes()
        return value

    def gradient(self, x: Array) -> Any:
        if x.tobytes() != self._key:
            self.value(x)
        return self._gradient


class Matrices:
    """Checks and copies successive values of one derivative, sharing their pattern."""

    def __init__(self, name: str, shape: tuple[int, int]) -> None:
        self._name, self._shape = name, shape
        self._pattern: Pattern | None = None

    def __call__(self, value: Any, allow_complex: bool = False) -> Matrix:
        if type(value) is np.ndarray and value.dtype is FLOAT:  # The usual case, made quick.
            return value.copy() if value.shape == self._shape else self._shaped(value.copy())
        if sparse.issparse(value):
            matrix = from_scipy(self._shaped(value), self._pattern)
            self._pattern = matrix.pattern
            if matrix.values.dtype.kind == "c":
                matrix.values = as_numbers(matrix.values, self._name, allow_complex)
            return matrix
        if isinstance(value, LinearOperator):
            raise ValueError(f"{self._name} must be a dense or sparse matrix, not a LinearOperator")
        return self._shaped(as_numbers(value, self._name, allow_complex))

    def _shaped(self, value: Any) -> Any:
        shape = self._shape
        if value.shape == shape:
            return value
        if (shape[0] <= 1 or shape[1] <= 1) and math.prod(value.shape) == shape[0] * shape[1]:
            return value.reshape(shape)
        expected = shape[1:] if shape[0] == 1 else shape
        raise ValueError(f"{self._name} must have shape {expected}, not {value.shape}")

    def hessian(self, value: Any) -> Hessian:
        if isinstance(value, LinearOperator):
            return Hessian(operator=checked_product(self._shaped(value).matvec, self._name))
        return Hessian(self(value))


def checked_product(multiply: Callable[[Array], Any], name: str) -> Callable[[Array], Array]:
    def product(vector: Array) -> Array:
        try:
            result = as_numbers(multiply(vector.copy()), name).ravel()
        except StopIteration as stop:
            raise UserStop(stop) from None
        if result.shape != vector.shape:
            raise ValueError(
                f"{name} must give products of shape {vector.shape}, not {result.shape}"
            )
        return result

    return product


def as_pattern(value: Any, name: str, shape: tuple[int, int], symmetric: bool = False) -> Pattern:
    """Return the positions of the nonzeros of a dense or sparse matrix."""
    if not sparse.issparse(value):
        value = np.atleast_2d(as_numbers(value, name))
    if value.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {value.shape}")
    marks = sparse.csr_array(value) != 0
    marks = (marks + marks.T).tocsr() if symmetric else marks
    marks.sum_duplicates()
    matrix: SparseMatrix = from_scipy(marks)
    return matrix.pattern
