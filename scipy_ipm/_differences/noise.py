"""Telling how a function is rough, from what a parabola cannot explain along a line.

From one spacing of the points to the next, a hundred times wider, that misfit stays level under
noise, rounding or jumps, grows a hundredfold across a kink, and a millionfold if all is smooth.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.krylov import generic_direction
from .._numbers import EPS, Array
from .box import Box, Interior, probe_step
from .differences import RESOLVED, WALL, Evaluate, is_leap

SPACINGS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # Relative to the lengths.
OFFSETS = np.array([-1.0, -0.71, -0.27, 0.0, 0.19, 0.43, 0.63, 0.97])  # Uneven, as rounding is not.
LEVEL, SMOOTH = 10.0, 1e3  # The misfit's growth is below the first, or above the second.
WELL_FITTED = 0.03  # A misfit this small beside the parabola's own bend.
TURN = 1e-4  # The least misfit of a kink, beside the change over the same distance.


class Roughness(NamedTuple):
    """For each of a function's values."""

    noise: Array
    variation: Array
    """How much it changes as the variables change by their lengths."""
    has_kink: Array
    has_wall: bool
    """Close by, some value is undefined or leaps."""


class Fit(NamedTuple):
    misfit: Array
    slope: Array
    bend: Array
    repeats: Array


def measure_roughness(
    evaluate: Evaluate,
    x: Array,
    value: Array,
    box: Box,
    interior: Interior | None,
    is_brief: bool = False,
) -> Roughness:
    """With `is_brief`, it looks no wider than a difference step unless there is noise."""
    noise, variation, last = np.zeros((3, len(value)))
    has_kink, is_smooth, was_unresolved = np.zeros((3, len(value)), dtype=bool)
    for spacing in SPACINGS:
        line = _line(
            x, np.maximum(spacing * box.sizes(x), RESOLVED * EPS * np.abs(x)), box, interior
        )
        if line is None:
            break
        offsets, points = line
        changes = np.array(list(evaluate(points))) - value
        sides = np.abs(changes[[0, -1]])
        leaps = is_leap(sides.max(axis=0), value) & (sides.max(axis=0) > WALL * sides.min(axis=0))
        if not np.isfinite(changes).all() or leaps.any():
            return Roughness(noise, variation, has_kink, spacing < SPACINGS[-1])
        misfit, slope, bend, repeats = _fit(offsets, changes)
        is_open, is_first = ~is_smooth & ~repeats, spacing == SPACINGS[0]
        is_level = is_open & ((misfit < LEVEL * last) | was_unresolved)
        is_fitted = misfit < WELL_FITTED * bend
        noise = np.where(is_level & ~is_fitted, np.maximum(noise, misfit), noise)
        noise = np.where(is_level & is_fitted & (misfit < LEVEL * last), last, noise)
        has_kink |= (
            is_open
            & ~is_level
            & ~is_fitted
            & (misfit < SMOOTH * last)
            & (last > np.maximum(LEVEL**2 * noise, TURN * slope / 100))
            & (misfit > TURN * slope)
        )
        seen = np.maximum(
            (LEVEL * misfit < slope) * slope / spacing,
            (LEVEL * misfit < bend) * is_fitted * bend / spacing**2,
        )
        variation = np.where(is_open, np.maximum(variation, seen), variation)
        # Beyond a visible third derivative, a narrow feature would pass for noise.
        floor = EPS * (np.abs(value) + slope / spacing)
        is_smooth |= is_fitted & (misfit > SMOOTH * np.maximum(floor, last))
        last, was_unresolved = misfit * ~repeats, repeats
        is_quiet = (
            not (repeats & changes.any(axis=0)).any()
            and changes.any()
            and (misfit <= floor * LEVEL**2)[~is_fitted].all()
        )
        if is_smooth.all() or (is_brief and not is_first and is_quiet):
            break
    return Roughness(noise, variation, has_kink, False)


def _line(
    x: Array, radius: Array, box: Box, interior: Interior | None
) -> tuple[Array, list[Array]] | None:
    """Through x if there is room on both sides, and otherwise from it."""
    has_room = np.minimum(x - box.lower, box.upper - x) > radius
    both_ways = has_room * radius * generic_direction(len(x))
    for offsets, step in (
        (OFFSETS, both_ways),
        ((OFFSETS + 1) / 2, probe_step(x, radius, box, interior)),
    ):
        if step is not None and step.any():
            points = [box.clip(x + offset * step) for offset in offsets if offset]
            if interior is None or all(map(interior.contains, points)):
                return offsets, points
    return None


def _fit(offsets: Array, changes: Array) -> Fit:
    changes = np.insert(changes, np.flatnonzero(offsets == 0)[0], 0.0, axis=0)
    powers = np.vander(offsets, 3)
    terms = np.linalg.lstsq(powers, changes, rcond=None)[0]
    misfit = np.sqrt(((changes - powers @ terms) ** 2).sum(axis=0) / (len(offsets) - 3))
    repeats = (np.diff(changes, axis=0) == 0).sum(axis=0) >= len(offsets) // 2
    return Fit(misfit, np.abs(terms[1]), np.abs(terms[0]), repeats)
