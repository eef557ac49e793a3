"""Looking further along variables whose derivatives are too small to tell a minimum by."""

from collections.abc import Iterator

import numpy as np

from .._interior.iterate import Iterate
from .._linalg.matrices import magnitudes
from .._numbers import ROUNDING_MARGIN, Array
from .._problem.point import Point
from .._stopping.quadratic_model import QuadraticModel
from .saddle import along_flat

SIGNIFICANT = 1e-5  # A fall in the objective, relative to its size.
ROW_SHARE = 1e-3
GROUPS = 4  # With more flat variables than this, several move together.
NEARBY = (0.03, 0.3, 1.0, 3.0)  # Distances, in sizes of the variable.
FURTHER = 100.0  # The factor from each further distance to the next.
FURTHEST = 1e12
SCAN = 8  # Points across a finite range in which nothing else has changed the objective.
BISECTIONS = 8
STILL_FEASIBLE = 1e-9


def look_further(model: QuadraticModel) -> Point | None:
    """A differentiated point that is lower and no less feasible, if flat ground leads to one."""
    iterate, problem = model.iterate, model.problem
    significant = SIGNIFICANT * model.size + ROUNDING_MARGIN * model.noise
    if (found := along_flat(model, significant / 10)) is not None:
        return found
    flat = _flat_variables(model, significant)
    for group in np.array_split(flat, min(len(flat), GROUPS)) if flat.size else ():
        found = Line(iterate, group, significant).search()
        if found is not None and problem.differentiate(found):
            return found
    return None


def _flat_variables(model: QuadraticModel, significant: float) -> Array:
    """Those that change neither the Lagrangian nor a row by much, over their lengths."""
    iterate, n = model.iterate, model.problem.n
    scales, gradient = model.scales[:n], np.abs(iterate.point.gradient[:n])
    is_flat = (gradient + model.curvature_by_variable() * scales) * scales <= significant
    if model.problem.m and np.count_nonzero(is_flat):
        # A variable that moves a row, and not the objective, is free to rest anywhere.
        jacobian = magnitudes(iterate.point.jacobian)
        is_flat &= (1 / (jacobian @ scales + 1e-300)) @ jacobian * scales <= ROW_SHARE
    return is_flat.nonzero()[0]


class Line:
    """The objective along a group of variables, downhill first."""

    def __init__(self, iterate: Iterate, group: Array, significant: float) -> None:
        self._problem, self._point = problem, point = iterate.problem, iterate.point
        self._significant, self._group = significant, group
        self._violation = np.abs(problem.excess(point))
        self._direction = np.zeros(len(point.w))
        self._direction[group] = -np.copysign(
            problem.scales_at(point)[group], point.gradient[group]
        )
        self._slope = -float(point.gradient.dot(self._direction))
        self._has_risen = False

    def search(self) -> Point | None:
        """Near distances come first on both sides, since far ones can overflow a function."""
        level = {1.0: 0.0, -1.0: 0.0}
        for distances in (self._nearby, self._further):
            for side in list(level):
                for distance in distances(side):
                    point, rise = self._at(side * distance)
                    if rise < -self._significant:
                        return point
                    if rise > self._significant:
                        edge = level.pop(side)
                        if edge and (found := self._dip(side * edge, side * distance)):
                            return found
                        break
                    level[side] = distance
            self._has_risen = len(level) < 2
        return None

    def _room(self, side: float) -> float:
        bounds, group = self._problem.bounds, self._group
        direction = side * self._direction[group]
        limits = np.where(direction > 0, bounds.upper[group], bounds.lower[group])
        return float(((limits - self._point.w[group]) / direction).max())

    def _nearby(self, side: float) -> Iterator[float]:
        room = self._room(side)
        if room > NEARBY[-1]:
            yield from NEARBY
        elif room > NEARBY[0] / SCAN:
            yield from 0.999 * room * np.arange(1, SCAN + 1) / SCAN

    def _further(self, side: float) -> Iterator[float]:
        """As far as the slope promises a fall, or to the user's 1 if nothing has changed yet."""
        furthest, distance = 0.0, NEARBY[-1]
        if side > 0 and self._slope * FURTHEST > self._significant:
            furthest = FURTHER * self._significant / self._slope
        if not self._has_risen:
            plain = self._problem.scaling.variables(np.ones(self._problem.n))[self._group]
            furthest = max(furthest, (plain / np.abs(self._direction[self._group])).max() / FURTHER)
        room = self._room(side)
        while distance < min(furthest, room):
            distance *= FURTHER
            yield min(distance, 0.999 * room)

    def _dip(self, level: float, higher: float) -> Point | None:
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
        except (OverflowError, FloatingPointError):  # No step of a method led out here.
            point = None
        if point is None:
            return None, np.inf
        (lower, upper), constr = problem.user_bounds, point.user.constr[problem.layout.constraints]
        worse = np.maximum(lower - constr, constr - upper) - self._violation
        if problem.m and problem.scaling.constraints(worse).max() > STILL_FEASIBLE:
            return None, np.inf
        return point, point.objective - self._point.objective
