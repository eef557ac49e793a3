"""Telling that a run has gone so far out that its problem seems to be unbounded."""

import numpy as np

from .._interior.iterate import Iterate
from .._numbers import largest, largest_finite

DIVERGENCE = 1e12  # Times the typical scales at the start.
BEYOND_DATA = 1e3  # Times the largest bound, and the distance at which f would reach zero.
RUNNING = 10.0  # Typical scales that x must have come, if it is the objective that shows it.


class Divergence:
    """Distances are scaled as at the start, since later factors grow with the variables."""

    def __init__(self, first: Iterate) -> None:
        self._problem, self._start = first.problem, first.point
        # One variable's scale may have been misjudged, so x must outgrow that of every variable.
        self._longest = largest(first.problem.scaling.user_variables(first.problem.scales.least))
        self._unit = max(first.problem.scaling.of_objective, 1.0)

    def is_far_out(self, iterate: Iterate) -> bool:
        """Whether a variable that nothing bounds has run away, beyond all of the data."""
        problem, start, sample = self._problem, self._start, iterate.point.user
        has_plunged = sample.fun < -DIVERGENCE * DIVERGENCE * self._unit
        if problem.model.objective.least > -np.inf:  # A sum of squares cannot fall without limit.
            return False
        if not has_plunged and largest_finite(sample.x) < DIVERGENCE / BEYOND_DATA * self._longest:
            return False
        bounds, n = problem.bounds, problem.n
        moves = problem.variables(sample.x) - start.w[:n]
        way = largest(moves * np.isinf(np.where(moves > 0, bounds.upper[:n], bounds.lower[:n])))
        to_zero = abs(start.objective) / max(start.slope, 1.0)
        size = max(1.0, largest(problem.scales_at(start)))
        far = max(DIVERGENCE * size, BEYOND_DATA * max(largest(bounds.value), to_zero))
        has_plunged &= problem.scaling.objective(sample.fun) <= -far * far
        return way >= far or (has_plunged and way >= RUNNING * size)
