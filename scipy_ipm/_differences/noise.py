"""Measuring how noisy a function is, and how much it varies, from a few values along a line."""

from typing import NamedTuple

import numpy as np

from .._linalg.krylov import generic_direction
from .._numbers import Array
from .differences import HALVINGS, Box, Evaluate, Interior

SPACINGS = (1e-8, 1e-6, 1e-4, 1e-3)  # Relative. A wider one is tried while values repeat.
OFFSETS = np.array([0.0, 1.0, 2.3, 3.1, 4.6, 5.4, 7.0])  # Uneven, or rounding would be periodic.
FIT_DEGREE = 2
WIDE_STEP = 0.02
OFFSET = 1e-4


class Noise(NamedTuple):
    level: Array
    variation: Array
    """How much each value changes when the variables change by their own size."""


class Probe(NamedTuple):
    step: Array
    value: Array


def probe_step(x: Array, radius: Array, box: Box, interior: Interior | None) -> Array | None:
    """A step in no special direction, at most `radius` long, that stays where calls are allowed."""
    step = box.fitted(x, radius * generic_direction(len(x)))
    if interior is None:
        return step
    inwards = interior.anchor - x
    inwards /= max(1.0, np.nan_to_num(np.abs(inwards) / radius, posinf=0).max())
    for candidate in (step, inwards):
        if candidate.any() and interior.contains(box.clip(x + candidate)):
            return candidate
    for _ in range(HALVINGS):
        step = box.fitted(x, -step / 2)
        if interior.contains(box.clip(x + step)):
            return step
    return None


def wide_probe(evaluate: Evaluate, x: Array, box: Box, interior: Interior | None) -> Probe | None:
    """One value at a distance that no rounding can hide. None if there is no room."""
    step = probe_step(x, WIDE_STEP * box.sizes(x), box, interior)
    if step is None or not step.any():
        return None
    (value,) = evaluate([box.clip(x + step)])
    return Probe(step, value)


def measure_noise(
    evaluate: Evaluate, x: Array, value: Array, box: Box, interior: Interior | None
) -> Noise | None:
    """The noise is what a parabola cannot explain. None if there is no room, or values are NaN."""

    def sample(radius: float, fractions: Array) -> Array | None:
        step = probe_step(x, radius * box.sizes(x), box, interior)
        if step is None:
            return None
        points = [box.clip(x + fraction * step) for fraction in fractions]
        if interior is not None and not all(map(interior.contains, points)):
            return None
        changes = np.array([value, *evaluate(points)]) - value
        return changes if np.isfinite(changes).all() else None

    wide = sample(WIDE_STEP, np.array([0.5, 1.0]))
    if wide is None:
        return None
    slope, bend = np.abs(wide[2]) / WIDE_STEP, np.abs(wide[2] - 2 * wide[1]) / (WIDE_STEP / 2) ** 2
    variation = np.maximum(slope, bend)

    # A kink at x would pass for noise, so the noise is measured a little way off.
    if (step := probe_step(x, OFFSET * box.sizes(x), box, interior)) is not None:
        x = box.clip(x + step * np.roll(np.abs(generic_direction(len(x))), 1))
        if interior is not None and not interior.contains(x):
            return None
        (value,) = evaluate([x])
    level, unresolved = np.zeros(len(value)), variation > 0
    powers = np.vander(OFFSETS, FIT_DEGREE + 1)
    for spacing in SPACINGS:
        changes = sample(spacing * OFFSETS[-1], OFFSETS[1:] / OFFSETS[-1])
        if changes is None:
            return None
        misfit = changes - powers @ np.linalg.lstsq(powers, changes, rcond=None)[0]
        spread = np.sqrt((misfit**2).sum(axis=0) / (len(OFFSETS) - FIT_DEGREE - 1))
        level[unresolved] = spread[unresolved]
        unresolved &= (np.diff(changes, axis=0) == 0).sum(axis=0) >= len(OFFSETS) // 2
        if not unresolved.any():
            break
    return Noise(level, variation)
