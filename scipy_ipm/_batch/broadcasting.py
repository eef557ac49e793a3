"""Calling functions that were written for one problem at the points of many."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._numbers import Array
from .smooth import Calls

REORDERING_ERROR = 1e-9  # Of the largest value: what another order of the operations may change.


class NoBroadcastError(Exception):
    """The functions raise or mix members, and a loop over the stencil would cost too much."""


class Broadcast:
    """Its functions take members' numbers and a column of x for each, and give a row for each.

    `together` takes them all in that form, and `single` one number and one point. The first call
    shows whether the two agree. That only saves time: every verdict makes a plain call of its own.
    """

    def __init__(
        self,
        together: Callable[[Array, Array], Array],
        single: Callable[[int, Array], Array],
        size: int,
        may_loop: bool = True,
    ) -> None:
        self._together, self._single, self._size, self._may_loop = together, single, size, may_loop
        self._broadcasts: bool | None = None

    @property
    def calls(self) -> Calls:
        return Calls(lambda *at: self._all(*at).T, lambda *at: self._each(*at).T)

    def _all(self, members: Array, x: Array) -> Array:
        if self._broadcasts is None:
            self._broadcasts = self._agree(members, x)
        if not (self._broadcasts or self._may_loop):
            raise NoBroadcastError
        if self._broadcasts:
            with suppress(Exception):  # Perhaps only one member is at fault.
                return self._together(members, x).reshape(len(members), self._size)
        return self._each(members, x)

    def _each(self, members: Array, x: Array) -> Array:
        """A point that raises gets NaN. If the ordinary solver meets the error, it propagates."""
        values = np.empty((len(members), self._size))
        for row, member, point in zip(values, members.tolist(), x.T.copy(), strict=True):
            try:
                row[:] = self._single(member, point)
            except Exception:
                row[:] = np.nan
        return values

    def _agree(self, members: Array, x: Array) -> bool:
        some = np.array([0, len(members) // 2, -1])
        with suppress(Exception):
            found = self._together(members[some], x[:, some]).reshape(len(some), self._size)
            wanted = self._each(members[some], x[:, some])
            return not (np.abs(found - wanted) > REORDERING_ERROR * np.abs(wanted).max()).any()
        return False
