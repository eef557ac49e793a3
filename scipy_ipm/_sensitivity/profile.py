"""Following an objective's profile outwards along one variable, to where it crosses a level."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._solution.record import Solution
from .._statuses import Status
from .resolver import Resolver

FIRST_STEP = 1e-2  # Of the variable's typical scale.
PAST_THE_LEVEL = 1.05  # Of the distance at which a parabola would cross the level.
MOST_GROWTH = 30.0  # From one distance to the next.
WITHOUT_LIMIT = 1e8  # A profile below the level after so many typical scales never reaches it.
ACCURACY = 1e-4  # Of the height at an end.
RESOLUTION = 1e-13  # Of an end, where the height jumps across the level.
EDGE = 1e-6  # Of the distance to the end of the feasible range. Right on it, there is no interior.
MOST_SOLVES = 40
CLOSER = 10.0 ** np.arange(-3, -22, -3)  # Shares of the way from an edge, or zero, to the estimate.
RISEN = 1e-2  # A height that is no mere error of the solves.
LOWER = 1e-2  # Of the level: a fall that shows that the estimate is not the least.


class ProfilePoint(NamedTuple):
    value: float
    height: float
    """The square root of the rise over that of the level, which is linear for a parabola."""
    solution: Solution


class UnsolvedError(Exception):
    """A solve along the profile failed. The argument says whether it was infeasible."""


class Profile:
    """It follows one side of x[j], until the objective has risen by `level` above `least`."""

    def __init__(
        self, resolver: Resolver, best: Solution, least: float, level: float, j: int, sign: float
    ) -> None:
        self._resolver, self._least, self._level = resolver, least, level
        self._j, self._sign, self._estimate = j, sign, best.x.item(j)
        self._nodes, self.is_lower_elsewhere = [ProfilePoint(self._estimate, 0.0, best)], False

    def end(self, bound: float, scale: float, guess: float = 0.0) -> float:
        """Find the interval's end, or NaN if solves fail first. `guess` is a likely distance."""
        limit, last = abs(bound - self._estimate), bound
        inside, distance = 0.0, guess or FIRST_STEP * scale
        failure, knows_range, is_infeasible = math.inf, False, False
        for _ in range(MOST_SOLVES):
            if inside >= (reach := (1 - EDGE) * limit) or limit <= 0:
                crossing = self._crossing_beside(last, inside) if last == bound else None
                return last if crossing is None else crossing
            if inside > WITHOUT_LIMIT * scale:
                return self._sign * math.inf
            distance = min(distance, reach, (inside + failure) / 2)
            passes_zero = self._at(inside) * self._at(distance) < 0
            if passes_zero and (crossing := self._crossing_beside(0.0, inside)) is not None:
                return crossing
            try:
                if (height := self._height(self._at(distance))) >= 1:
                    return self._crossing(self._at(inside), self._at(distance))
            except UnsolvedError as error:
                if knows_range and limit < EDGE * scale:
                    return last
                # Right beside the edge, a solve stalls before it can show infeasibility.
                failure, is_infeasible = distance, is_infeasible or error.args[0]
                if not knows_range:
                    knows_range, start = True, self._nearest(self._at(inside)).solution.x
                    extreme = self._resolver.extreme(self._j, self._sign, start)
                    if (room := self._sign * (extreme - self._estimate)) < distance:
                        limit = room * (room > EDGE * ACCURACY * scale)
                        last, failure = extreme, math.inf
                if failure - inside < max(ACCURACY * failure, EDGE * scale * (not inside)):
                    return self._at(inside) if is_infeasible else math.nan
                continue
            growth = min(PAST_THE_LEVEL / (height or 1 / MOST_GROWTH), MOST_GROWTH)
            least_growth = 1 + (len(self._nodes) - 2) ** 2 / 8  # The profile may level off.
            inside, distance = distance, distance * max(growth, least_growth)
        return math.nan

    def _crossing_beside(self, edge: float, inside: float) -> float | None:
        """If an estimate has run far off, its profile may rise only beside zero or a bound."""
        before = self._at(inside)
        values = edge + CLOSER * (self._estimate - edge)
        with suppress(UnsolvedError):
            for value in values[(abs(values - edge) < abs(before - edge) / 2) & (values != edge)]:
                if (height := self._height(value)) >= 1:
                    return self._crossing(before, value)
                if height > RISEN and abs(height - self._height(before)) < ACCURACY:
                    break
                before = value
        return None

    def _crossing(self, inside: float, outside: float) -> float:
        def excess(value: float) -> float:
            miss = self._height(value) - 1
            return miss * (abs(miss) > ACCURACY)

        return float(brentq(excess, inside, outside, xtol=1e-300, rtol=RESOLUTION, disp=False))

    def _at(self, distance: float) -> float:
        return self._estimate + self._sign * distance

    def _nearest(self, value: float) -> ProfilePoint:
        """Only nodes on the estimate's side count, since their solutions lie in the same valley."""
        passed = [node for node in self._nodes if self._sign * (value - node.value) >= 0]
        return min(passed, key=lambda node: abs(node.value - value))

    def _height(self, value: float) -> float:
        """Each solve starts from the nearest earlier one."""
        if (nearest := self._nearest(value)).value == value:
            return nearest.height
        start = nearest.solution.x.copy()
        start[self._j] = value
        found = self._resolver.fixed(self._j, start, nearest.solution)
        if found is None or not found.success:
            raise UnsolvedError(found is not None and found.status is Status.INFEASIBLE)
        rise = (found.fun - self._least) / self._level
        self.is_lower_elsewhere |= rise < -LOWER
        self._nodes.append(ProfilePoint(value, math.sqrt(max(rise, 0.0)), found))
        return self._nodes[-1].height
