"""Telling that a run has gone so far out that its problem seems to be unbounded."""

from .._interior.iterate import Iterate
from .._numbers import largest, largest_finite

DIVERGENCE = 1e12  # Times the size of the start.
STALLED_DIVERGENCE = 1e7  # So far out, rounding can stall a run before it is seen to diverge.
BEYOND_DATA = 1e3  # Times the largest limit, and the distance at which f would reach zero.


class Divergence:
    """Distances are in the units of the start, since later ones grow with the variables."""

    def __init__(self, first: Iterate) -> None:
        self._problem, self._start = first.problem, first.point
        # One variable's size may have been misjudged, so x must outgrow that of every variable.
        self._largest_size = largest(first.problem.user_x(first.problem.typical))

    def is_far_out(self, iterate: Iterate, factor: float = DIVERGENCE) -> bool:
        """Whether x or f lies beyond the start by this factor, and beyond all of the data."""
        problem, start, sample = self._problem, self._start, iterate.point.user
        objective, size = problem.units.objective(sample.fun), 0.0
        if largest_finite(sample.x) >= factor / BEYOND_DATA * self._largest_size:
            size = largest_finite(problem.variables(sample.x))
        if size < factor and objective > -factor * factor:
            return False
        to_zero = abs(start.objective) / max(start.slope, 1.0)
        far = max(
            factor * max(1.0, largest(start.w[: problem.n])),
            BEYOND_DATA * max(largest(problem.bounds.value), to_zero),
        )
        return size >= far or objective <= -far * far

    def explains_stall(self, best: Iterate) -> bool:
        is_low = self._problem.units.objective(best.point.user.fun) < -STALLED_DIVERGENCE
        return is_low and self.is_far_out(best, STALLED_DIVERGENCE)
