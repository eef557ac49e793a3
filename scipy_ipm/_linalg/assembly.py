"""Adding several matrices into one sparse matrix whose pattern only ever grows."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._numbers import Array
from .matrices import Matrix, Pattern, SparseMatrix

# Maps a piece's (rows, columns) to those of the sum. A negative index drops the entry.
Placement: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
NARROW_INDICES = range(2**20, 2**31)  # Counts at which memory matters more than a cast does.


def positions(chosen: Array, size: int) -> Array:
    """Where each index below `size` stands in `chosen`; -1 if it does not."""
    where = np.full(size, -1)
    where[chosen] = np.arange(len(chosen))
    return where


def placement(row_of: Array, column_of: Array) -> Placement:
    return lambda rows, columns: (row_of[rows], column_of[columns])


class Assembler:
    """Works out where each entry goes once, and again only when a piece changes pattern."""

    def __init__(self, shape: tuple[int, int], placements: Sequence[Placement]) -> None:
        self._placements = placements
        self._pattern = Pattern.from_keys(shape, np.zeros(0, dtype=np.int64))
        self._sources: list[Pattern | None] = []
        self._positions: Array = np.zeros(0, dtype=np.intp)
        self._seen_nonzero: dict[int, tuple[Array, Pattern]] = {}

    def __call__(self, pieces: Sequence[Matrix | None]) -> SparseMatrix:
        parts = [
            self._sparsify(slot, piece) if isinstance(piece, np.ndarray) else piece
            for slot, piece in enumerate(pieces)
        ]
        for slot, known in enumerate(self._sources):
            if parts[slot] is None and known is not None:  # Zeros cost less than locating anew.
                parts[slot] = SparseMatrix(known, np.zeros(len(known.columns)))
        sources = [None if part is None else part.pattern for part in parts]
        if sources != self._sources:
            self._locate(sources)
        count = len(self._pattern.columns)
        if not count or not self._positions.size:
            return SparseMatrix(self._pattern, np.zeros(count))
        values = np.concatenate([part.values for part in parts if part])
        return SparseMatrix(self._pattern, np.bincount(self._positions, values, count + 1)[:count])

    def _sparsify(self, slot: int, dense: Array) -> SparseMatrix:
        """Keep every position at which this piece has ever been nonzero."""
        seen = self._seen_nonzero.get(slot)
        if seen is not None:
            values = dense.take(seen[0])
            if values.size == dense.size or np.count_nonzero(values) == np.count_nonzero(dense):
                return SparseMatrix(seen[1], values)
        nonzero = dense.ravel() != 0
        if seen is not None:
            nonzero[seen[0]] = True
        keys = np.flatnonzero(nonzero)
        pattern = Pattern.from_keys((dense.shape[0], dense.shape[1]), keys)
        self._seen_nonzero[slot] = keys, pattern
        return SparseMatrix(pattern, dense.take(keys))

    def _locate(self, sources: list[Pattern | None]) -> None:
        shape = self._pattern.shape
        dropped = shape[0] * shape[1]  # Sorts after every real key.
        known = len(self._pattern.columns)
        all_keys = [np.array([dropped]), self._pattern.keys()]
        for source, place in zip(sources, self._placements, strict=True):
            if source is not None:
                rows, columns = place(source.rows(), source.columns.astype(np.int64))
                all_keys.append(
                    np.where((rows < 0) | (columns < 0), dropped, rows * shape[1] + columns)
                )
        keys = np.concatenate(all_keys)
        del all_keys  # Here and below, for the peak memory of a large problem.
        order = keys.argsort(kind="stable")  # Quick on keys that come in sorted runs.
        keys = keys[order]
        is_new = np.concatenate([[True], keys[1:] != keys[:-1]])
        if np.count_nonzero(is_new) - 1 > known:
            self._pattern = Pattern.from_keys(shape, keys[is_new][:-1])
        del keys
        positions = np.empty(len(order), np.int32 if len(order) in NARROW_INDICES else np.intp)
        positions[order] = np.cumsum(is_new, dtype=positions.dtype) - 1
        self._sources, self._positions = sources, positions[known + 1 :].copy()
