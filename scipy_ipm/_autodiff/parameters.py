"""Derivatives with respect to a traced `p`, whose real entries count as one flat vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Forms(NamedTuple):
    """Each form takes x, p, the multipliers and a vector. The second uses JAX's other mode."""

    product: list[Callable[..., Any]]
    adjoint: list[Callable[..., Any]]


def parameter_forms(gradient: Callable[..., Any], values: Callable[..., Any]) -> Forms:
    """Build products with the Jacobian in p of `gradient(x, p, multipliers)` and `values(x, p)`."""

    def around(x: Any, p: Any, multipliers: Any) -> tuple[Callable[[Any], Any], Any]:
        def conditions(change: Any) -> Any:
            moved = _moved(p, change)
            return jnp.concatenate((gradient(x, moved, multipliers), values(x, moved)))

        return conditions, jnp.zeros(
            sum(leaf.size for leaf in jax.tree.leaves(p) if _is_real(leaf))
        )

    def forward(*point: Any) -> Any:
        conditions, zero = around(*point[:-1])
        return jax.jvp(conditions, (zero,), (point[-1],))[1]

    def reverse(*point: Any) -> Any:
        conditions, zero = around(*point[:-1])
        return jax.vjp(conditions, zero)[1](point[-1])[0]

    def product_by_rows(*point: Any) -> Any:
        conditions, zero = around(*point[:-1])
        return jax.jacrev(conditions)(zero) @ point[-1]

    def adjoint_by_columns(*point: Any) -> Any:
        conditions, zero = around(*point[:-1])
        return point[-1] @ jax.jacfwd(conditions)(zero)

    return Forms([forward, product_by_rows], [reverse, adjoint_by_columns])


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
