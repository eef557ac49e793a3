"""Values and exact derivatives for many members, by `jax.vmap`. This module imports JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._interface.sparse_arrays import as_sparse
from .._numbers import Array
from .broadcasting import NoBroadcastError
from .functions import Joined, SharedLayout
from .smooth import Calls, Smooth

WIDTHS = (1, 16, 256)  # The points in one call. Each width is compiled when it is first needed.


class Mapped:
    """`functions` give flat values, and JAX can trace them. A matrix stands for a linear one."""

    def __init__(self, functions: list[Any], layout: SharedLayout, joined: Joined) -> None:
        functions = [f if callable(f) else as_sparse(f).toarray() for f in functions]

        def values(x: Any, *leaves: Any) -> Any:
            x, p = jnp.asarray(layout.lower).at[layout.free].set(x), joined(list(leaves))
            return jnp.concatenate([f(x, *p) if callable(f) else f @ x for f in functions])

        def derivatives(*at: Any) -> Any:
            return values(*at), jax.jacfwd(values)(*at).T, jax.jacfwd(jax.jacfwd(values))(*at).T

        self._limits = layout.limits
        self._values, self._derivatives = (
            jax.jit(jax.vmap(f, out_axes=-1)) for f in (lambda *at: [values(*at)], derivatives)
        )

    def smooth(self, leaves: list[Array], count: int) -> Smooth:
        """Pose the stage's problem for one chunk of a batch that has `count` members."""
        width = next(width for width in WIDTHS if width >= min(count, WIDTHS[-1]))

        def call(function: Any, members: Array, x: Array) -> list[Array]:
            found = []
            for start in range(0, len(members), width):
                some = np.minimum(np.arange(start, start + width), len(members) - 1)
                try:
                    with jax.enable_x64(True), jax.debug_nans(False):
                        found.append(function(x.T[some], *(leaf[members[some]] for leaf in leaves)))
                except Exception as error:  # Callbacks and some loops cannot be mapped.
                    raise NoBroadcastError from error
            return [
                np.concatenate(parts, axis=-1)[..., : len(members)]
                for parts in zip(*found, strict=True)
            ]

        def values(members: Array, x: Array) -> Array:
            return call(self._values, members, x)[0]

        return Smooth(self._limits, Calls(values, values), lambda *at: call(self._derivatives, *at))
