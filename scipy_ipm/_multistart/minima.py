"""Gathering the runs from many starts into one result."""

from collections import Counter
from contextlib import suppress
from itertools import chain, islice

import numpy as np
from scipy.optimize import OptimizeResult

from .._numbers import Array, length
from .._problem.budget import LimitError
from .._solution.record import Solution
from .._solution.result import as_result
from .._statuses import Status
from .._stored import Result
from .ridges import Pair
from .terrain import Terrain

SAME_MINIMUM = 1e-3  # Of the way that a run came. It serves only when no call may be made.
SLIGHT_VIOLATION = 1e-7
# A run is compared with this many known minima, so that the calls grow only as the starts do.
NEAREST = 3
NEAREST_LEVEL = 8  # Further ones of the same value, which a flat direction may join it to.

Group = list[Solution]


class Minima:
    """The runs so far, with the successes grouped by the minimum that they reached."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._runs: list[Solution] = []
        self._groups: list[Group] = []
        self.nfev = 0
        self.skipped = 0
        """The starts that got no time."""

    def add(self, run: Solution, start: Array, terrain: Terrain) -> None:
        self._runs.append(run)
        self.nfev += run.nfev
        if not run.success:
            return
        groups = sorted(self._groups, key=lambda group: _distance(run.x, _best(group).x, start))
        # This guess stands if a limit or an exception cuts the comparison short.
        home = groups[0] if groups and _is_close(run.x, _best(groups[0]).x, start) else None
        try:
            with suppress(LimitError):
                home = self._home(run, groups, terrain)
        finally:
            self.nfev += terrain.calls
            if home is None:
                self._groups.append([run])
            else:
                home.append(run)

    @property
    def least(self) -> float:
        """The lowest value of any success so far."""
        return min((_best(group).fun for group in self._groups), default=np.inf)

    def result(self) -> OptimizeResult | None:
        """Make the result of the best run with the distinct minima, or None before any run."""
        if not self._runs:
            return None
        minima = [Result(as_result(_best(group)), hits=len(group)) for group in self._groups]
        minima.sort(key=lambda run: run.fun)
        lowest = min(self._runs, key=lambda run: run.rank(SLIGHT_VIOLATION))
        best = minima[0] if minima else Result(as_result(lowest), hits=0)
        failed = Counter(run.status for run in self._runs if not run.success)
        failures = dict(failed + Counter({Status.LIMIT_REACHED: self.skipped}))
        return Result(best, minima=minima, failures=failures, total_nfev=self.nfev)

    def _home(self, run: Solution, groups: list[Group], terrain: Terrain) -> Group | None:
        def pair(other: Solution) -> Pair:
            return Pair((run, other), terrain, self._tolerance)

        further = (group for group in groups[NEAREST:] if pair(_best(group)).is_level)
        for group in chain(groups[:NEAREST], islice(further, NEAREST_LEVEL)):
            if pair(_best(group)).is_joined_straight():
                return group
        level = [(other, g) for g in groups if pair(_best(g)).is_level for other in g]
        if not level:
            return None
        # Only the nearest, since this takes a solve.
        other, group = min(level, key=lambda found: length(found[0].x - run.x))
        return group if pair(other).is_level and pair(other).is_joined_by_valley() else None


def _best(group: Group) -> Solution:
    return min(group, key=lambda run: run.fun)


def _resolution(x: Array, start: Array) -> Array:
    return SAME_MINIMUM * np.maximum(np.abs(x - start), SAME_MINIMUM * np.abs(x))


def _is_close(x: Array, other: Array, start: Array) -> bool:
    return bool((np.abs(other - x) <= _resolution(x, start)).all())


def _distance(x: Array, other: Array, start: Array) -> float:
    """The distance is a sum of logarithms, so that no unit or idle variable decides it."""
    return float(np.log(np.abs(other - x) + _resolution(x, start) + np.finfo(float).tiny).sum())
