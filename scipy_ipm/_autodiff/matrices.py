"""Choosing the form of a Jacobian or Hessian: dense, sparse, or products alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._linalg.memory import fits, require_memory
from .checking import Checked
from .colouring import sparse_derivative
from .compiling import BATCH, Compiled, Compiler, NotDifferentiableError
from .source import InDouble

ALWAYS_DENSE = 200  # Variables. Up to here, finding a pattern costs more than it saves.
LARGEST_DENSE_HESSIAN = 2000  # Variables. Beyond, forming it costs more than using its products.
DENSE_SHARE = 0.1  # Of the entries.
SAMPLED_COLUMNS = 16  # Columns, from which the number of entries is estimated.
BYTES_AN_ENTRY = 200  # While asdex holds the pattern in Python's sets and lists.
DENSE_REMEDY = "The option 'autodiff' found no sparse pattern for it, so give a sparse `jac`."


def derivative(
    compiler: Compiler,
    function: Callable[..., Any],
    sample: tuple[Any, ...],
    m: int,
    is_hessian: bool,
) -> Callable[..., Any]:
    """Compile the Jacobian in x of the m values `function(x, *rest)`, which may be a gradient."""
    x = sample[0]
    if len(x) <= ALWAYS_DENSE:
        return _dense(compiler, function, sample, m)
    if is_hessian and len(x) > LARGEST_DENSE_HESSIAN:
        without_pattern = partial(_operator, compiler, function, sample)
    else:
        without_pattern = partial(_dense, compiler, function, sample, m)
    try:
        product = compiler.compiled([partial(_forward, function)], (*sample, x))
    except NotDifferentiableError:
        return without_pattern()
    if _looks_sparse(product, sample, m):
        found = sparse_derivative(compiler, function, sample, is_hessian)
        if found is not None:
            return Checked(found, product, without_pattern)
    return without_pattern()


def _dense(
    compiler: Compiler, function: Callable[..., Any], sample: tuple[Any, ...], m: int
) -> Callable[..., Any]:
    n = len(sample[0])
    require_memory(m, n, f"The derivative of {compiler.name}", DENSE_REMEDY)

    def by_rows(*point: Any) -> Any:
        return _on_unit_vectors(partial(_reverse, function, *point), m)

    def by_columns(*point: Any) -> Any:
        return _on_unit_vectors(partial(_forward, function, *point), n).T

    return compiler.compiled([by_rows, by_columns] if m < n else [by_columns, by_rows], sample)


def _operator(
    compiler: Compiler, gradient: Callable[..., Any], sample: tuple[Any, ...]
) -> Callable[..., Any]:
    """A Hessian is symmetric, so either mode gives its products."""
    n, name = len(sample[0]), compiler.name
    forms = [partial(_forward, gradient), partial(_reverse, gradient)]
    product = compiler.compiled(forms, (*sample, sample[0]))
    return lambda *point: LinearOperator(
        (n, n), InDouble(partial(product, *point), (), name), dtype=float
    )


def _looks_sparse(product: Compiled, sample: tuple[Any, ...], m: int) -> bool:
    """On a dense matrix asdex could take hours, or all memory, so a few columns are tried first.

    A NaN in the direction reaches every entry of its column, even one that is zero at this point.
    """
    n = len(sample[0])

    def count(columns: Any) -> int:
        direction = np.zeros(n)
        direction[columns] = np.nan
        with jax.debug_nans(False):
            return int(np.isnan(product.plain(*sample, direction)).sum())

    counts = sorted(map(count, np.random.default_rng(0).choice(n, SAMPLED_COLUMNS, replace=False)))
    entries = n * (np.mean(counts[:-1]) - count([]))  # One dense column, as of a time, is fine.
    return bool(entries < DENSE_SHARE * m * n) and fits(BYTES_AN_ENTRY * entries)


def _forward(function: Callable[..., Any], x: Any, *rest: Any) -> Any:
    """Multiply the Jacobian by the last argument."""
    return jax.jvp(lambda x: function(x, *rest[:-1]), (x,), (rest[-1],))[1]


def _reverse(function: Callable[..., Any], x: Any, *rest: Any) -> Any:
    """Multiply the last argument by the Jacobian."""
    return jax.vjp(lambda x: function(x, *rest[:-1]), x)[1](rest[-1])[0]


def _on_unit_vectors(product: Callable[[Any], Any], size: int) -> Any:
    if size <= BATCH:
        return jax.vmap(product)(jnp.eye(size))
    return jax.lax.map(product, jnp.eye(size), batch_size=BATCH)
