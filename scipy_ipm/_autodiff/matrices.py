"""Choosing the form of a Jacobian or Hessian: dense, sparse, or products alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._linalg.memory import fits, require_memory
from .._numbers import Array
from .colouring import sparse_derivative
from .compiling import BATCH, NotDifferentiableError, compiled
from .functions import InDouble

ALWAYS_DENSE = 200  # Variables. Up to here, finding a pattern costs more than it saves.
LARGEST_DENSE_HESSIAN = 2000  # Variables. Beyond, forming it costs more than using its products.
DENSE_SHARE = 0.1  # Of the entries.
PROBES = 16  # Columns, from which the number of entries is estimated.
BYTES_AN_ENTRY = 200  # While asdex holds the pattern in Python's sets and lists.
DENSE_REMEDY = "The option 'autodiff' found no sparse pattern for it, so give a sparse `jac`."


def derivative(
    function: Callable[..., Any], sample: tuple[Array, ...], m: int, name: str, is_hessian: bool
) -> Callable[..., Any]:
    """That in x of the m values `function(x, *rest)`, which for a Hessian are a gradient."""
    n = len(sample[0])
    if n > ALWAYS_DENSE and _looks_sparse(function, sample, m):
        found = sparse_derivative(function, sample, name, is_hessian)
        if found is not None:
            return found
    if is_hessian and n > LARGEST_DENSE_HESSIAN:
        forms = [partial(_forward, function), partial(_reverse, function)]
        product = compiled(forms, (sample[0], *sample))
        return lambda *point: LinearOperator((n, n), InDouble(product, point, name), dtype=float)
    require_memory(m, n, f"The derivative of {name}", DENSE_REMEDY)

    def by_rows(*point: Any) -> Any:
        return _on_unit_vectors(lambda weights: _reverse(function, weights, *point), m)

    def by_columns(*point: Any) -> Any:
        return _on_unit_vectors(lambda direction: _forward(function, direction, *point), n).T

    return compiled([by_rows, by_columns] if m < n else [by_columns, by_rows], sample)


def _looks_sparse(function: Callable[..., Any], sample: tuple[Array, ...], m: int) -> bool:
    """On a dense matrix asdex could take hours, or all memory, so a few columns are tried first.

    A NaN in the direction reaches every entry of its column, even one that is zero at this point.
    """
    n = len(sample[0])
    try:
        count = compiled(
            [lambda *at: jnp.isnan(_forward(function, *at)).sum()], (sample[0], *sample)
        )
    except NotDifferentiableError:
        return False
    anyway = count(np.zeros(n), *sample)
    columns = np.random.default_rng(0).choice(n, PROBES, replace=False)
    counts = sorted(int(count(np.where(np.arange(n) == j, np.nan, 0.0), *sample)) for j in columns)
    entries = n * (np.mean(counts[:-1]) - anyway)  # One full column, as of a final time, is fine.
    return bool(entries < DENSE_SHARE * m * n) and fits(BYTES_AN_ENTRY * entries)


def _forward(function: Callable[..., Any], direction: Any, x: Any, *rest: Any) -> Any:
    return jax.jvp(lambda x: function(x, *rest), (x,), (direction,))[1]


def _reverse(function: Callable[..., Any], weights: Any, x: Any, *rest: Any) -> Any:
    return jax.vjp(lambda x: function(x, *rest), x)[1](weights)[0]


def _on_unit_vectors(product: Callable[[Any], Any], size: int) -> Any:
    if size <= BATCH:
        return jax.vmap(product)(jnp.eye(size))
    return jax.lax.map(product, jnp.eye(size), batch_size=BATCH)
