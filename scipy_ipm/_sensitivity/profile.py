"""Following an objective's profile outwards along one variable, to where it crosses a level."""

import math
from typing import NamedTuple

from scipy.optimize import brentq

from .._solution.record import Solution
from .._statuses import Status
from .resolver import Resolver

FIRST_STEP = 1e-2  # Of the variable's typical scale.
OVERSHOOT = 1.05  # Of the distance at which a parabola would cross the level.
MOST_GROWTH = 30.0  # From one distance to the next.
FURTHEST = 1e8  # Typical scales. A profile that is still below the level there never reaches it.
ACCURACY = 1e-4  # Of an end, relative to its distance from the estimate.
EDGE = 1e-6  # Of the distance to the end of the feasible range. Right on it, there is no interior.
MOST_SOLVES = 40
LOWER = 1e-2  # Of the level: a fall that shows that the estimate is not the least.


class Node(NamedTuple):
    distance: float
    height: float
    """The square root of the rise over that of the level, which is linear for a parabola."""
    solution: Solution


class UnsolvedError(Exception):
    """Its argument says whether the problem appeared infeasible."""


class Profile:
    """On one side of x[j]. `level` is the rise above `least` at which the interval ends."""

    def __init__(
        self, resolver: Resolver, best: Solution, least: float, level: float, j: int, sign: float
    ) -> None:
        self._resolver, self._least, self._level = resolver, least, level
        self._j, self._sign, self._estimate = j, sign, best.x.item(j)
        self._nodes, self.is_lower_elsewhere = [Node(0.0, 0.0, best)], False

    def end(self, bound: float, scale: float, guess: float = 0.0) -> float:
        """NaN if solves fail before it is found. `guess` is a distance, if one is known."""
        limit, last = abs(bound - self._estimate), bound
        inside, distance = 0.0, guess or FIRST_STEP * scale
        failure, knows_range, is_infeasible = math.inf, False, False
        for _ in range(MOST_SOLVES):
            if inside >= (reach := (1 - EDGE) * limit) or limit <= 0:
                return last
            if inside > FURTHEST * scale:
                return self._sign * math.inf
            distance = min(distance, reach, (inside + failure) / 2)
            try:
                if (height := self._height(distance)) >= 1:
                    crossing = brentq(
                        lambda t: self._height(t) - 1, inside, distance, rtol=ACCURACY, xtol=1e-300
                    )
                    return float(self._estimate + self._sign * crossing)
            except UnsolvedError as error:
                if knows_range and limit < EDGE * scale:
                    return last
                # Right beside the edge, a solve stalls before it can show infeasibility.
                failure, is_infeasible = distance, is_infeasible or error.args[0]
                if not knows_range:
                    knows_range, start = True, self._nearest(inside).solution.x
                    extreme = self._resolver.extreme(self._j, self._sign, start)
                    if (room := self._sign * (extreme - self._estimate)) < distance:
                        limit, last, failure = (
                            room * (room > EDGE * ACCURACY * scale),
                            extreme,
                            math.inf,
                        )
                if failure - inside < max(ACCURACY * failure, EDGE * scale * (not inside)):
                    return self._estimate + self._sign * inside if is_infeasible else math.nan
                continue
            inside, distance = (
                distance,
                distance * min(OVERSHOOT / (height or 1 / MOST_GROWTH), MOST_GROWTH),
            )
            distance = max(
                distance, inside * (1 + (len(self._nodes) - 2) ** 2 / 8)
            )  # It may level off.
        return math.nan

    def _nearest(self, distance: float) -> Node:
        return min(self._nodes, key=lambda node: abs(node.distance - distance))

    def _height(self, distance: float) -> float:
        """Each solve starts from the nearest earlier one."""
        if (nearest := self._nearest(distance)).distance == distance:
            return nearest.height
        start = nearest.solution.x.copy()
        start[self._j] = self._estimate + self._sign * distance
        found = self._resolver.fixed(self._j, start, nearest.solution)
        if found is None or not found.success:
            raise UnsolvedError(found is not None and found.status is Status.INFEASIBLE)
        rise = (found.fun - self._least) / self._level
        self.is_lower_elsewhere |= rise < -LOWER
        self._nodes.append(Node(distance, math.sqrt(max(rise, 0.0)), found))
        return self._nodes[-1].height
