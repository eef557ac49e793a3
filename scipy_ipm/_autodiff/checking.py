"""Checking a sparse derivative against JAX's own product, which needs no pattern."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._numbers import Array, largest

ROW_TOLERANCE = 1e-5  # Of the terms of one row. Part of a function may be in single precision.
CANCELLATION = 1e-10  # Of the largest terms seen in any row.


class Checked:
    """Gives the sparse form until it fails a check, and from then on what `fallback` builds.

    The checks come at calls 1, 2, 4, 8 and so on. The first alone would not do: at a start of
    zeros, or with zero multipliers, an entry that the pattern lacks is often zero too.
    """

    def __init__(
        self,
        sparse_form: Callable[..., Any],
        product: Callable[..., Array],
        fallback: Callable[[], Callable[..., Any]],
    ) -> None:
        self._sparse_form, self._product, self._fallback = sparse_form, product, fallback
        self._replacement: Callable[..., Any] | None = None
        self._calls, self._largest_terms = 0, 0.0

    def __call__(self, *point: Any) -> Any:
        if self._replacement is None:
            matrix = self._sparse_form(*point)
            self._calls += 1
            if self._calls.bit_count() > 1 or self._agrees(matrix, point):
                return matrix
            self._replacement = self._fallback()
        return self._replacement(*point)

    def _agrees(self, matrix: Any, point: tuple[Any, ...]) -> bool:
        direction = np.random.default_rng(self._calls).normal(size=matrix.shape[1])
        expected, terms = self._product(*point, direction), abs(matrix) @ np.abs(direction)
        known = np.isfinite(expected) & np.isfinite(terms)
        self._largest_terms = max(self._largest_terms, largest(terms[known]))
        error = np.abs((matrix @ direction)[known] - expected[known])
        allowed = ROW_TOLERANCE * terms[known] + CANCELLATION * self._largest_terms
        return bool((error <= allowed).all())
