"""Differences at three step lengths, extrapolated to none, and the search for those lengths."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._numbers import EPS, Array, largest

SHARES = (1.0, 0.5, 0.25)  # Of the full step.
STENCIL = [(share, side) for share in SHARES for side in (-1, 0, 1)]
STEP = 2.0**-8  # Of a length. Steps are powers of two, so that x plus a step is exact.
GOOD = 1e-6  # Relative errors: one that ends the search,
POOR = 1e-3  # one that is worth a step beyond the modest one,
USELESS = 0.1  # and one that says nothing about which step is the better.
STRIDE = 8.0
BLIND_STRIDE = 512.0  # From a step that changed nothing.
MOST_STRIDES = 20
NOISE_GAIN = 50.0  # By which differences and extrapolation multiply the rounding of a value.

# For a step: the values at each share and side of the stencil, all in one unit.
Line = Callable[[float], Sequence[Array]]


class UndefinedError(Exception):
    """The functions are not finite at a point, or may not be called there."""


def extrapolated(estimates: Sequence[Any]) -> tuple[Any, Any]:
    """From one estimate for each share: the limit, and what the last order added, as its error."""
    long, middle, short = estimates
    error = ((long - middle) - (middle - short) * 2) * (1 / 3)
    return short + (short - middle) + error, error


class Fit(NamedTuple):
    step: float
    slope: Array | None
    """None if the values were undefined."""
    error: float
    """Relative to the change. Infinite if the values were undefined, or did not change."""
    change: float
    """The largest over the step."""
    changes_nothing: bool
    """Whether the step changed nothing beyond rounding."""


def best_fit(
    line: Line,
    first: float,
    modest: float,
    longest: float,
    bend: float,
    most_change: float = math.inf,
) -> Fit:
    """At the step that makes the error least. `bend` weights the curvature beside the slope.

    No step is lengthened until it changes a value by `most_change`, beside which a kink is lost.
    """

    def fit(step: float) -> Fit:
        return _fit(line, step, bend)

    best = start = trial = fit(first)
    for _ in range(MOST_STRIDES):
        if (
            best.error < GOOD
            or trial.changes_nothing
            or (trial is not best and best.error < USELESS)
        ):
            break
        trial = fit(trial.step / STRIDE)
        best = trial if trial.error < best.error else best
    if best is not start and best.error < POOR:
        return best
    trial = start
    for _ in range(MOST_STRIDES):
        step = trial.step * (BLIND_STRIDE if trial.changes_nothing else STRIDE)
        if best.error < GOOD or step > (modest if best.error < POOR else longest):
            break
        trial, last = fit(step), trial
        if trial.change > most_change or not (trial.changes_nothing or trial.error < last.error):
            break
        best = trial if trial.error <= best.error else best
    return best


def _fit(line: Line, step: float, bend: float) -> Fit:
    try:
        behind, centre, ahead = np.reshape(line(step), (len(SHARES), 3, -1)).swapaxes(0, 1)
    except UndefinedError:
        return Fit(step, None, math.inf, math.inf, False)
    shares = np.array(SHARES)[:, None]
    rise, turn = (ahead - behind) / (2 * shares), (ahead - centre) + (behind - centre)
    change, error = extrapolated(list(np.hstack((rise, turn * bend / shares**2))))
    slope, noise = change[: len(change) // 2] / step, NOISE_GAIN * EPS * largest(centre[0]) * bend
    size = largest(change)
    if not noise < size < math.inf:
        return Fit(step, slope, math.inf, size, size <= noise)
    return Fit(step, slope, (largest(error) + noise) / size, size, False)
