"""Following an objective's profile outwards along one variable, to where it crosses a level."""

import math
from typing import NamedTuple, Protocol

from scipy.optimize import OptimizeResult, brentq

from .._interface.result import as_minimized
from .._numbers import Array
from .._statuses import Status

FIRST_STEP = 1e-2  # Of the variable's typical scale.
OVERSHOOT = 1.05  # Of the distance at which a parabola would cross the level.
MOST_GROWTH = 30.0  # From one distance to the next.
FURTHEST = 1e8  # Typical scales. A profile that is still below the level there never reaches it.
ACCURACY = 1e-4  # Of an end, relative to its distance from the estimate.
EDGE = 1e-6  # Of the distance to the end of the feasible range. Right on it, there is no interior.
MOST_SOLVES = 40
LOWER = 1e-2  # Of the level: a fall that shows that the estimate is not the least.


class Resolver(Protocol):
    def fixed(self, j: int, start: Array, earlier: OptimizeResult) -> tuple[float, OptimizeResult]:
        """The least objective with x[j] at its start. NaN if the solve fails."""

    def extreme(self, j: int, sign: float, start: Array) -> float:
        """The furthest that the constraints let x[j] go. NaN if that is not found."""


class Node(NamedTuple):
    distance: float
    height: float
    """The square root of the rise over that of the level, which is linear for a parabola."""
    result: OptimizeResult


class UnsolvedError(Exception):
    """Its argument says whether the problem appeared infeasible."""


class Profile:
    """On one side of one variable. `level` is the rise above `least` at which the interval ends."""

    def __init__(
        self,
        resolver: Resolver,
        result: OptimizeResult,
        least: float,
        level: float,
        j: int,
        sign: float,
    ) -> None:
        self._resolver, self._least, self._level, self._j, self._sign = (
            resolver,
            least,
            level,
            j,
            sign,
        )
        self._estimate, self._nodes = result.x.item(j), [Node(0.0, 0.0, result)]
        self.is_lower_elsewhere = False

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
                    knows_range, start = True, self._nearest(inside).result.x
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
        start = nearest.result.x.copy()
        start[self._j] = self._estimate + self._sign * distance
        value, result = self._resolver.fixed(self._j, start, nearest.result)
        if math.isnan(rise := (value - self._least) / self._level):
            raise UnsolvedError(as_minimized(result).get("status") is Status.INFEASIBLE)
        self.is_lower_elsewhere |= rise < -LOWER
        self._nodes.append(Node(distance, math.sqrt(max(rise, 0.0)), result))
        return self._nodes[-1].height
