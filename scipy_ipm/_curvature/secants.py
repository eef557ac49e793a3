"""What the last few steps show of the curvature, with no model in between."""

from collections import deque

import numpy as np

from .._numbers import Array, largest
from .._problem.model import Sample
from .._problem.point import Point
from .._problem.units import Units

KEPT = 6
# Steps relative to the variables' sizes. A longer one may have leapt onto a plateau, and over a
# shorter one the gradient's change is mostly error.
LONGEST = 0.03
SHORTEST = 1e-10
SHORTEST_DIFFERENCED = 1e-6
WALL = 5.0  # The change in f that the slopes promise, over the change seen.


class Secants:
    def __init__(self, is_differenced: bool) -> None:
        self._shortest = SHORTEST_DIFFERENCED if is_differenced else SHORTEST
        self._steps: deque[tuple[Sample, Sample, Array | None, Array]] = deque(maxlen=KEPT)

    def add(self, before: Point, after: Point, change: Array | None, free: Array) -> None:
        """`change` is that of the Lagrangian's gradient, if it differs from the objective's."""
        self._steps.append((_first_order(before.user), _first_order(after.user), change, free))

    def clear(self) -> None:
        self._steps.clear()

    def curvature(self, units: Units, sizes: Array, of_objective: bool) -> Array:
        """For each variable, a lower bound on |H| times the sizes."""
        shown = np.zeros(len(sizes))
        for before, after, change, free in self._steps:
            relative = largest(units.variables((after.x - before.x)[free]) / sizes)
            if self._shortest < relative <= LONGEST and not _meets_wall(before, after, free):
                if change is None or of_objective:
                    change = after.gradient - before.gradient
                shown = np.fmax(shown, np.abs(units.gradient(change[free])) / relative)
        return shown


def _meets_wall(before: Sample, after: Sample, free: Array) -> bool:
    """Whether the slopes promise far more change than there was, as where an exponential sets in.

    The curvature then belongs to one end of the step alone.
    """
    promised = (before.gradient + after.gradient)[free].dot((after.x - before.x)[free]) / 2
    seen = abs(after.fun - before.fun)
    return bool(abs(promised) > WALL * seen + min(abs(before.fun), abs(after.fun)))


def _first_order(sample: Sample) -> Sample:
    """Without the Jacobians, which would take up memory."""
    light = Sample(sample.x, sample.fun, sample.rows)
    light.gradient = sample.gradient
    return light
