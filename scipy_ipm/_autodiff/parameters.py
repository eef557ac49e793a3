"""Derivatives with respect to a traced `p`, whose real entries count as one flat vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# Each takes a function, a point and a vector. The second of a pair uses JAX's other mode.
PRODUCTS = (
    lambda function, at, vector: jax.jvp(function, (at,), (vector,))[1],
    lambda function, at, vector: jax.jacrev(function)(at) @ vector,
)
ADJOINTS = (
    lambda function, at, vector: jax.vjp(function, at)[1](vector)[0],
    lambda function, at, vector: vector @ jax.jacfwd(function)(at),
)


def parameter_form(
    gradient: Callable[..., Any], values: Callable[..., Any], multiply: Callable[..., Any]
) -> Callable[..., Any]:
    """Multiply by the Jacobian in p of `gradient(x, p, multipliers)` and `values(x, p)`."""

    def form(x: Any, p: Any, multipliers: Any, vector: Any) -> Any:
        def conditions(change: Any) -> Any:
            moved = _moved(p, change)
            return jnp.concatenate((gradient(x, moved, multipliers), values(x, moved)))

        size = sum(leaf.size for leaf in jax.tree.leaves(p) if _is_real(leaf))
        return multiply(conditions, jnp.zeros(size), vector)

    return form


def _moved(p: Any, change: Any) -> Any:
    leaves, structure = jax.tree.flatten(p)
    start = 0
    for k, leaf in enumerate(leaves):
        if _is_real(leaf):
            leaves[k] = leaf + change[start : start + leaf.size].reshape(leaf.shape)
            start += leaf.size
    return jax.tree.unflatten(structure, leaves)


def _is_real(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
