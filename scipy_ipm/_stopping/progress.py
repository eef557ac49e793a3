"""Noticing that a method has stopped getting anywhere, long before the iteration limit."""

import math
from collections import deque

import numpy as np

from .._interior.iterate import Iterate, StepKind
from .._interior.soft_rows import NEARLY_FEASIBLE
from .._numbers import largest

ACCEPTABLE = 1e-6
TINY_STEPS = 2
PATIENCE_NEAR_SOLUTION = 8  # Iterations in which the error does not halve.
PATIENCE = 60  # Iterations in which nothing improves.
OBJECTIVE_GAIN = 1e-4
DESCENT_GAIN = 1e-12
LEVEL_WINDOW = 8
JAM_WINDOW = 10
JAM_BAND = 0.9
DIVERGING = 1e4  # The dual residual, times the slope.
DIVERGING_STEPS = 14  # Fewer also occur on the way to a regular solution.


class Progress:
    """Watches one uninterrupted run of a method."""

    def __init__(self) -> None:
        self._least_error = self._least_objective = self._least_infeasibility = math.inf
        self.since_error_fell = self.since_any_fell = self._tiny_steps = 0
        self._diverging_steps = 0
        self._values: deque[tuple[float, float]] = deque(maxlen=LEVEL_WINDOW)
        self._violations: deque[float] = deque(maxlen=JAM_WINDOW)

    def multipliers_diverge(self, iterate: Iterate) -> bool:
        """As they do near a feasible set with no interior, such as that of x y = 0."""
        large = DIVERGING * max(iterate.point.slope, 1.0)
        is_diverging = iterate.dual_error > large and iterate.primal_error < NEARLY_FEASIBLE
        self._diverging_steps = self._diverging_steps + 1 if is_diverging else 0
        return self._diverging_steps >= DIVERGING_STEPS

    def is_level(self, iterate: Iterate) -> bool:
        """Whether the last steps changed neither f nor the violation by more than their noise."""
        point, recent = iterate.point, self._values
        recent.append((point.objective, point.infeasibility))
        if len(recent) < LEVEL_WINDOW:
            return False
        of_objective, of_rows = iterate.problem.noise(point)
        objective, infeasibility = np.ptp(recent, axis=0)
        return bool(
            objective <= of_objective + largest(iterate.y) * of_rows and infeasibility <= of_rows
        )

    def is_error_stuck(self, iterate: Iterate, error: float) -> bool:
        return max(error, iterate.primal_error) >= 0.5 * self._least_error

    def has_stalled(
        self, iterate: Iterate, error: float, is_tiny: bool, violation: float, size: float
    ) -> bool:
        """`error` is relative, `is_tiny` is of the last step, and `violation` is 0 if slight."""
        point, error = iterate.point, max(error, iterate.primal_error)
        self.since_error_fell += 1
        self.since_any_fell += 1
        if error < 0.5 * self._least_error:
            self._least_error, self.since_error_fell, self.since_any_fell = error, 0, 0
        if point.infeasibility < 0.5 * self._least_infeasibility and violation:
            self._least_infeasibility, self.since_any_fell = point.infeasibility, 0
            self._least_objective = point.objective
        # Projected steps only go down, so slow progress there is still progress.
        gain = DESCENT_GAIN if iterate.step_kind is StepKind.PROJECTED else OBJECTIVE_GAIN
        if point.objective < self._least_objective - gain * min(abs(point.objective), size):
            self._least_objective, self.since_any_fell = point.objective, 0
        self._tiny_steps = self._tiny_steps + 1 if is_tiny and self.since_error_fell else 0

        recent = self._violations  # Unlike the residuals, they do not move with the slacks.
        recent.append(violation)
        is_jammed = len(recent) == JAM_WINDOW and min(recent) > JAM_BAND * max(recent)
        is_converged = error <= ACCEPTABLE and self.since_error_fell >= PATIENCE_NEAR_SOLUTION
        is_stuck = self._tiny_steps >= TINY_STEPS or self.since_any_fell >= PATIENCE
        return is_jammed or is_converged or is_stuck
