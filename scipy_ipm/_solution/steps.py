"""Choosing the steps of central differences, by comparing them at two lengths.

A run needs only a direction of descent, and takes its steps from the typical scales. Here the
second derivatives are the answer, so each step is moved to where two lengths agree best.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._differences.box import Box, TypicalScales
from .._differences.calibration import RESOLVED, Calibration
from .._differences.differences import Differences, Estimate
from .._numbers import EPS, ROUNDING_MARGIN, Array

# This is a share of a typical scale. Steps are powers of two, so that x plus a step is exact.
FIRST_DIFFERENCE = 2.0**-9
STEP_RATIO = 4.0  # A step is compared with one so much shorter, which is also the next one tried.
BLIND_RATIO = STEP_RATIO**4  # From a step that changed nothing.
MOST_TRIALS = 24  # In each direction.
GOOD = 1e-6  # Relative errors: one that ends the search,
POOR_AGREEMENT = 1e-3  # one that is worth a step beyond the modest one,
USELESS = 0.1  # and one that says nothing about which step is the better.


class UndefinedError(Exception):
    """The functions are not finite at a point, or may not be called there."""


class Central(Differences):
    """Plain central differences. The edge of a domain raises `UndefinedError`, and is no jump."""

    finds_jumps = False

    def at(
        self, function: Callable[[Array], Array], x: Array, value: Array, steps: Array
    ) -> Estimate:
        return self.estimate(partial(map, function), x, value, fixed_steps(steps))

    def steps(self, x: Array, calibration: Calibration) -> Array:
        return calibration.scales.least


def fixed_steps(steps: Array) -> Calibration:
    """Make the calibration under which `Central` takes these steps at every point."""
    return Calibration(TypicalScales(steps, steps), np.zeros(0))


def extrapolated(coarse: Any, fine: Any) -> tuple[Any, Any]:
    """Return Richardson's limit of two differences, and its correction as a bound on its error."""
    correction = (fine - coarse) * (1 / (STEP_RATIO**2 - 1))
    return fine + correction, correction


class StepComparison(NamedTuple):
    """How each variable's step agrees with a shorter one."""

    steps: Array
    slopes: Array
    """The slopes are extrapolated, and have a row for each value."""
    misses: Array
    """What the slopes of the two steps differ by."""
    errors: Array
    """The errors are relative to the change over the step, and infinite if a value is undefined."""
    is_rounding: Array
    """Whether rounding explains the error, so that no shorter step would do better."""
    is_constant: Array


class StepSearch:
    """Finds the best steps for `function` around x. It asks for some points twice.

    `bend` weights the second differences beside the first. A step that changes a value by more
    than `most_change` is too long, since a kink would be lost beside that.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        x: Array,
        box: Box,
        bend: float,
        most_change: float = np.inf,
    ) -> None:
        self._function, self._x, self._bend, self._most_change = function, x, bend, most_change
        self._differences, self._value = Central("3-point", box), function(x)
        self._is_undefined = np.zeros(len(x), dtype=bool)

    def best(self, first: Array, modest: Array, longest: Array) -> StepComparison:
        """Shorter steps are tried first. Only a poor error is worth one beyond `modest`."""
        best = trial = start = self._compare(first)
        shortest, is_open = STEP_RATIO**2 * RESOLVED * EPS * np.abs(self._x), start.errors > GOOD
        for _ in range(MOST_TRIALS):
            is_open &= ~trial.is_rounding & (trial.steps > shortest)
            if not is_open.any():
                break
            trial = self._compare(np.where(is_open, trial.steps / STEP_RATIO, best.steps))
            is_better = is_open & (trial.errors < best.errors)
            best = _chosen(is_better, trial, best)
            is_open &= (best.errors > GOOD) & (is_better | (best.errors > USELESS))
        trial, is_open = start, best.errors > np.where(best.steps < first, POOR_AGREEMENT, GOOD)
        for _ in range(MOST_TRIALS):
            steps = trial.steps * np.where(trial.is_constant, BLIND_RATIO, STEP_RATIO)
            is_open &= (trial.errors < np.inf) & (
                steps <= np.where(best.errors < POOR_AGREEMENT, modest, longest)
            )
            if not is_open.any():
                break
            trial = self._compare(np.where(is_open, steps, best.steps))
            best = _chosen(is_open & (trial.errors < best.errors), trial, best)
            # Truncation would have grown by far more, so an error that is much the same is noise.
            is_noise = trial.errors < STEP_RATIO * best.errors
            is_open &= (best.errors > GOOD) & (is_noise | (best.errors > USELESS))
        return best

    def _compare(self, steps: Array) -> StepComparison:
        self._is_undefined[:] = False
        (slopes, bends), (fine_slopes, fine_bends) = map(
            self._estimate, (steps, steps / STEP_RATIO)
        )
        weight = self._bend * steps**2

        def change(slopes: Array, bends: Array, weight: Array) -> Array:
            return np.asarray((np.abs(slopes) * steps + np.abs(bends) * weight).max(axis=0))

        size = change(fine_slopes, fine_bends, weight)
        miss = change(slopes - fine_slopes, bends - fine_bends, weight)
        terms = np.abs(self._value)[:, None] + np.abs(fine_slopes * self._x)
        rounding = EPS * terms.max(axis=0) * STEP_RATIO**2 * self._bend
        is_constant = ~self._is_undefined & (size <= ROUNDING_MARGIN * rounding)
        errors = np.where(is_constant, 1.0, (miss + rounding) / size)
        is_long = self._is_undefined | ~(change(slopes, bends, steps**2) <= self._most_change)
        is_rounding = ~is_long & (miss <= ROUNDING_MARGIN * rounding)
        limit, errors = extrapolated(slopes, fine_slopes)[0], np.where(is_long, np.inf, errors)
        return StepComparison(steps, limit, slopes - fine_slopes, errors, is_rounding, is_constant)

    def _estimate(self, steps: Array) -> tuple[Array, Array]:
        found = self._differences.at(self._defined, self._x, self._value, steps)
        assert isinstance(found.jacobian, np.ndarray)
        bends = 0 * found.jacobian if found.curvature is None else found.curvature
        return np.nan_to_num(found.jacobian), np.nan_to_num(bends)

    def _defined(self, x: Array) -> Array:
        try:
            return self._function(x)
        except UndefinedError:
            self._is_undefined |= x != self._x
            return self._value


def _chosen(marks: Array, marked: StepComparison, other: StepComparison) -> StepComparison:
    return StepComparison(*(np.where(marks, a, b) for a, b in zip(marked, other, strict=True)))
