"""Reading the data of `curve_fit`, and turning a model of them into weighted residuals."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._interface.functions import as_numbers
from .._numbers import Array

ASYMMETRY = 1e-6  # In a correlation. More is no rounding, even in single precision.


class Data(NamedTuple):
    x: Any
    """An array of floats, or whatever else the model takes."""
    y: Array
    whitener: Array | None
    """The standard deviations, or the Cholesky factor of the covariance."""

    @classmethod
    def read(
        cls, xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
    ) -> "Data":
        if nan_policy == "propagate":
            raise ValueError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
        check_finite = nan_policy is None if check_finite is None else check_finite
        y = as_data(ydata, "`ydata`")
        is_array = isinstance(xdata, list | tuple | np.ndarray)
        x = as_data(xdata, "`xdata`") if is_array else xdata
        if not y.size or y.ndim > 1:
            raise ValueError(
                f"`ydata` must not be empty, and have one dimension, not shape {y.shape}"
            )
        for name, values in [("xdata", x)] * is_array + [("ydata", y)]:
            if nan_policy == "raise" and np.isnan(values).any():
                raise ValueError(f"The input contains nan values, in `{name}`")
            if check_finite and not np.isfinite(values).all():
                raise ValueError(
                    f"`{name}` must not contain infs or NaNs. With nan_policy='omit', the points "
                    "that have NaN are left out"
                )
        sigma = None if sigma is None else _read_sigma(sigma, y.size)
        if nan_policy == "omit":
            x, y, sigma = _without_nan(x, y, sigma)
        return cls(x, y, None if sigma is None else _whitener(sigma))


def as_data(value: Any, name: str) -> Array:
    """As in SciPy, dates and numerals are read as numbers, and None as NaN."""
    with suppress(TypeError, ValueError):
        if np.asarray(value).dtype.kind in "OMmSU":
            value = np.asarray(value, dtype=float)
    return as_numbers(value, name)


def _read_sigma(given: Any, m: int) -> Array:
    sigma = as_numbers(given, "`sigma`")
    if sigma.size != 1 and sigma.shape not in ((m,), (m, m)):
        raise ValueError(
            f"`sigma` has incorrect shape {sigma.shape}: for {m} points in `ydata` it must be one "
            f"number, or of shape {(m,)} or {(m, m)}"
        )
    return sigma.reshape(()) if sigma.size == 1 else sigma


def _without_nan(x: Any, y: Array, sigma: Array | None) -> tuple[Any, Array, Array | None]:
    """The last axis of x runs over the points."""
    try:
        numbers = as_data(x, "`xdata`")
    except ValueError:  # It is no array, so only `ydata` can have NaN.
        numbers = np.zeros(0)
    if not np.isnan(numbers).any() and not np.isnan(y).any():
        return x, y, sigma
    if not y.ndim or numbers.shape[-1:] != y.shape:
        raise ValueError(
            f"To omit NaN, the last axis of `xdata` must be as long as `ydata`, but their shapes "
            f"are {numbers.shape} and {y.shape}"
        )
    keep = ~np.isnan(numbers).reshape(-1, len(y)).any(axis=0) & ~np.isnan(y)
    if not keep.any():
        raise ValueError("`xdata` or `ydata` has NaN at every point")
    if sigma is not None and sigma.ndim:
        sigma = sigma[np.ix_(*[keep] * sigma.ndim)]
    return numbers[..., keep], y[keep], sigma


def _whitener(sigma: Array) -> Array:
    if sigma.ndim < 2:
        if not (np.abs(sigma) > 0).all():  # As in SciPy, infinity gives a point no weight.
            raise ValueError("`sigma` must not contain zeros or NaNs")
        return sigma
    if not np.isfinite(sigma).all():
        raise ValueError("`sigma` must not contain infs or NaNs")
    sizes = np.sqrt(np.abs(sigma.diagonal()))
    if (np.abs(sigma - sigma.T) > ASYMMETRY * np.outer(sizes, sizes)).any():
        raise ValueError("`sigma` must be symmetric, if it is a matrix")
    try:
        return np.asarray(cholesky(sigma, lower=True))
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` must be positive definite.") from None


class Misfit:
    """The weighted residuals of a model. JAX can trace it, and it can be sent to workers."""

    def __init__(self, model: Callable[..., Any], data: Data) -> None:
        self._model, self._data, self._size = model, data, 0

    def __call__(self, parameters: Any) -> Any:
        x, y, whitener = self._data
        values = self._model(x, *parameters)
        is_traced = not isinstance(parameters, np.ndarray)
        if not is_traced and not (type(values) is np.ndarray and values.dtype == float):
            values = as_numbers(values, "the value of `f`", parameters.dtype.kind == "c")
        if np.shape(values) != y.shape:
            self._check(np.shape(values))
        residuals = values - y
        if whitener is not None and whitener.ndim < 2:
            residuals = residuals / whitener
        elif whitener is not None and is_traced:
            residuals = solve_triangular(whitener, np.eye(len(y)), lower=True) @ residuals
        elif whitener is not None:
            residuals = solve_triangular(whitener, residuals, lower=True, check_finite=False)
        return residuals

    def _check(self, shape: tuple[int, ...]) -> None:
        """As in SciPy, a single number serves for every point, on either side."""
        x, y, _ = self._data
        size = shape[0] if shape else 1

        if len(shape) > 1 or (size != 1 and y.size != 1) or size != (self._size or size):
            of_x = f" `xdata` has shape {x.shape}." if isinstance(x, np.ndarray) else ""
            raise ValueError(
                f"`f` must return one value for each of the {y.size} points in `ydata`, but "
                f"returned shape {shape}.{of_x}"
            )
        self._size = size


class MisfitJacobian(NamedTuple):
    jacobian: Callable[..., Any]
    data: Data

    def __call__(self, parameters: Array) -> Any:
        x, y, whitener = self.data
        value = self.jacobian(x, *parameters)
        if whitener is None:
            return value
        if not (sparse.issparse(value) or isinstance(value, LinearOperator)):
            value = as_numbers(value, "the value of `jac`")
            value = value.reshape(-1, 1) if len(parameters) == 1 else np.atleast_2d(value)
        if y.size > 1 and value.shape[0] != y.size:
            return value  # Its shape is refused where every Jacobian's is.
        if whitener.ndim == 2:
            dense = value if isinstance(value, np.ndarray) else value @ np.eye(value.shape[1])
            return solve_triangular(whitener, dense, lower=True, check_finite=False)
        weights = sparse.diags_array(np.ones(value.shape[0]) / whitener)
        return (aslinearoperator(weights) if isinstance(value, LinearOperator) else weights) @ value
