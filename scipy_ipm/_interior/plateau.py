"""Looking further along variables whose derivatives are too small to tell a minimum by."""

from collections.abc import Iterator

import numpy as np

from .._numbers import Array
from .._problem.point import Point
from .iterate import Iterate
from .optimality import excess

GROUPS = 4  # With more flat variables than this, several move together.
NEARBY = (0.03, 0.3, 1.0, 3.0)  # Distances, in sizes of the variable.
FURTHER = 100.0  # The factor from each further distance to the next.
FURTHEST = 1e12
BISECTIONS = 8


def lower_point(iterate: Iterate, flat: Array, significant: float, start: Point) -> Point | None:
    """A point no less feasible whose objective is lower by `significant`, if one is found."""
    for group in np.array_split(flat, min(len(flat), GROUPS)):
        if (found := Line(iterate, group, significant).search(start)) is not None:
            return found
    return None


class Line:
    """The objective along a group of variables, downhill first."""

    def __init__(self, iterate: Iterate, group: Array, significant: float) -> None:
        self._problem, self._point = problem, point = iterate.problem, iterate.point
        self._significant, self._group = significant, group
        self._violation = np.abs(excess(iterate))
        self._direction = np.zeros(len(point.w))
        sizes = problem.sizes(point)[group]
        self._direction[group] = -np.copysign(sizes, point.gradient[group])
        self._slope = -float(point.gradient.dot(self._direction))
        self._is_constant = abs(self._slope) < significant

    def search(self, start: Point) -> Point | None:
        for side in (1.0, -1.0):
            level = 0.0
            for distance in self._distances(side):
                point, rise = self._at(side * distance)
                if rise > self._significant:
                    if level and (found := self._edge(side * level, side * distance)):
                        return found
                    break
                if rise < -self._significant:
                    return point
                level = distance
        return None

    def _distances(self, side: float) -> Iterator[float]:
        bounds, w = self._problem.bounds, self._point.w
        direction = side * self._direction[self._group]
        limits = np.where(direction > 0, bounds.upper[self._group], bounds.lower[self._group])
        room = float(((limits - w[self._group]) / direction).max())
        # Beyond the neighbourhood, go only as far as the slope promises a significant fall.
        furthest = NEARBY[-1]
        if self._is_constant:  # Nothing has changed yet, so the sizes may be far too small.
            plain = self._problem.units.variables(np.ones(self._problem.n))[self._group]
            furthest = max(furthest, (plain / np.abs(direction)).max() / FURTHER)
        if side > 0 and self._slope * FURTHEST > self._significant:
            furthest = max(furthest, FURTHER * self._significant / self._slope)
        distances = list(NEARBY)
        while distances[-1] < furthest:
            distances.append(distances[-1] * FURTHER)
        for distance in distances:
            if distance >= room:
                if room > NEARBY[0]:
                    yield 0.99 * room
                return
            yield distance

    def _edge(self, level: float, higher: float) -> Point | None:
        """Between level ground and a rise, the objective may dip first."""
        for _ in range(BISECTIONS):
            middle = (level + higher) / 2
            point, rise = self._at(middle)
            if rise < -self._significant:
                return point
            level, higher = (level, middle) if rise > self._significant else (middle, higher)
        return None

    def _at(self, distance: float) -> tuple[Point | None, float]:
        """The point, and the rise of the objective: infinite if it is undefined or infeasible."""
        problem = self._problem
        try:
            point = problem.evaluate(self._point.w + distance * self._direction)
        except (OverflowError, FloatingPointError):  # The user never asked for a call out here.
            point = None
        if point is None:
            return None, np.inf
        lower, upper = problem.user_limits
        rows = point.user.rows[problem.layout.rows]
        worse = np.maximum(lower - rows, rows - upper) - self._violation
        if problem.m and problem.units.rows(worse).max() > 1e-9:
            return None, np.inf
        return point, point.objective - self._point.objective
