"""Whether the objective rises between two answers, which makes them distinct minima."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import LinearConstraint

from .._interior.tolerances import STALLED_TOLERANCE
from .._numbers import EPS, SINGLE_EPS, Array, is_single
from .._solution.record import Solution
from .terrain import Terrain

# Shares of the way from the higher answer, whose basin may be small. None is a simple fraction,
# which on a regular pattern of minima would land on a third.
SHARES = (0.382, 0.0902, 0.0132, 0.00119, 0.764)
ACROSS = SHARES[0]
NOISE_SHARE = 1e-6  # A share so short that only noise shows in second differences.
LEAST_MOVE = 1e4 * EPS  # Relative. A shorter one may leave the rounding errors as they were.
NOISE_POINTS = 8
NOISE_MARGIN = 20.0  # Times rounding or noise.
CLEAR_RISE = 1e-3  # Of the height that the runs came down from. Noise is less.
# With weights above the multipliers, a constrained minimum is one of the penalty function.
MULTIPLIER_MARGIN = 2.0
SHRINKS = 0.75  # Cutting a chord of a bent valley leaves at most this share of its rise.
VANISHED = 1e-2  # A rise that has shrunk to this share was due to the bend.


class Pair:
    """Heights are those of the objective, plus a penalty on the violation of each constraint."""

    def __init__(self, runs: tuple[Solution, Solution], terrain: Terrain, tolerance: float) -> None:
        low, high = sorted(runs, key=lambda run: run.fun)
        self._terrain, self._ends, self._values = terrain, (high.x, low.x), (high.fun, low.fun)
        self._lower, self._upper = high.lower[: high.m], high.upper[: high.m]
        self._fall = max(np.ptp(run.details["history"]["fun"]) for run in runs) or 1.0
        # As for a success, the tolerance holds both in the user's units and in the problem's own.
        unit = min(self._fall, 1.0)
        cancelled = min(NOISE_MARGIN * EPS * self._fall, CLEAR_RISE / 10)
        self._slack = (
            max(tolerance, STALLED_TOLERANCE) * unit
            + NOISE_MARGIN * EPS * abs(high.fun)
            + cancelled
        )
        # Even the shortest chord leaves a curved constraint, at the cost of its multiplier.
        multipliers = np.abs(high.v[: high.m])
        self._slack += LEAST_MOVE * np.nansum(multipliers * high.terms())
        # An inactive constraint still bars the way, where it is violated beyond the tolerance.
        self._weights = MULTIPLIER_MARGIN * multipliers + unit
        self._level = max(map(self._height_of, runs))
        self.is_level = high.fun - low.fun <= self._slack

    def is_joined_straight(self) -> bool:
        if np.array_equal(*self._ends):
            return True
        allowed = self._slack
        for rise in self._rises(*self._ends):
            if allowed == self._slack < rise < CLEAR_RISE * self._fall:
                allowed += NOISE_MARGIN * self._noise(self._level + rise)
            if rise > allowed:
                return False
        return True

    def is_joined_by_valley(self) -> bool:
        """A chord leaves a level valley that bends, but ever less as it is cut. A ridge stays."""
        a, b = self._ends
        first = rise = max(self._rises(a, b))
        while rise > max(self._slack, VANISHED * first) or rise == math.inf:
            start, normal = _between(a, b, ACROSS), (b - a) / np.abs(b - a).max()
            plane = LinearConstraint(normal, normal @ start, normal @ start)
            floor = self._terrain.lowest_on(plane, start)
            if not math.isfinite(floor.fun):
                return False
            if not abs(self._height_of(floor) - self._level) <= 2 * self._slack:
                return False
            left, right = max(self._rises(a, floor.x)), max(self._rises(floor.x, b))
            if not max(left, right) < SHRINKS * rise:
                return False
            a, b, rise = (a, floor.x, left) if left > right else (floor.x, b, right)
        return True

    def _rises(self, a: Array, b: Array) -> Iterator[float]:
        return (self._height(_between(a, b, share)) - self._level for share in SHARES)

    def _noise(self, height: float) -> float:
        a, b = self._ends
        apart = np.max(np.abs(b - a)[a != b] / np.maximum(np.abs(a), np.abs(b))[a != b])
        share = np.clip(LEAST_MOVE / apart, NOISE_SHARE, 1 / NOISE_POINTS)
        heights = [self._height(_between(a, b, k * share)) for k in range(1, NOISE_POINTS)]
        noise = float(np.abs(np.diff(heights, 2)).max()) if np.isfinite(heights).all() else 0.0
        is_coarse = is_single(np.array([*self._values, height]))
        return max(noise, SINGLE_EPS * abs(height) * is_coarse)

    def _height_of(self, run: Solution) -> float:
        return run.fun + self._penalty(run.values[: len(self._lower)])

    def _height(self, x: Array) -> float:
        fun, constr = self._terrain.at(x)
        if fun is None:  # Only the `keep_feasible` constraints may be called here.
            return self._level + self._penalty(constr, np.fmax)
        height = fun + self._penalty(constr)
        return height if math.isfinite(height) else math.inf

    def _penalty(self, constr: Array, larger: np.ufunc = np.maximum) -> float:
        return float(
            self._weights @ larger(np.maximum(self._lower - constr, constr - self._upper), 0)
        )


def _between(a: Array, b: Array, share: float) -> Array:
    """Interpolate. Not even rounding takes the point beyond an end, and so past a bound."""
    return np.clip(a + share * (b - a), np.minimum(a, b), np.maximum(a, b))
