"""Telling how a function is rough, from what a parabola cannot explain along a line.

From one spacing of the points to the next, a hundred times wider, that misfit stays level under
noise, rounding or jumps, grows a hundredfold across a kink, and a millionfold if all is smooth.
"""

from typing import NamedTuple

import numpy as np

from .._numbers import EPS, Array
from .box import Box, Interior, probe_step
from .calibration import RESOLVED
from .differences import ONE_SIDED, Evaluate, is_jump

SPACINGS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # Relative to the typical scales.
# Uneven, or rounding errors could repeat with the spacing.
OFFSETS = np.array([-1.0, -0.71, -0.52, -0.27, 0.0, 0.19, 0.43, 0.63, 0.97])
CENTRE = 4
JUMP_SPACING = 0.1  # Of the last line, which looks for jumps.
GAPS, BISECTIONS = 3, 6  # This many of its largest gaps are bisected, each this often.
LEVEL, SMOOTH = 10.0, 1e3  # The misfit's growth is below the first, or above the second.
WELL_FITTED = 0.03  # A misfit this small beside the parabola's own bend.
TURN = 1e-4  # The least misfit of a kink, beside the change over the same distance.


class Roughness(NamedTuple):
    """What the lines show of each of a function's values."""

    noise: Array
    variation: Array
    """How much it changes as the variables change by their typical scales."""
    has_kink: Array
    has_boundary: bool
    """Close by, some value is undefined or jumps to a huge one."""


class Fit(NamedTuple):
    """The parabola that best fits the changes along one line."""

    misfit: Array
    slope: Array
    bend: Array
    repeats: Array
    """Most values are the same as their neighbours'."""
    is_erratic: Array
    """Neither a higher degree, nor a parabola for each half, fits much better."""


class Node(NamedTuple):
    """A point on a line, with what the parabola leaves of one value there."""

    offset: float
    x: Array
    misfit: float


def measure_roughness(
    evaluate: Evaluate,
    x: Array,
    value: Array,
    scales: Array,
    box: Box,
    interior: Interior | None,
    is_brief: bool = False,
    earlier: Array | float = 0.0,
    terms: Array | float = 0.0,
) -> Roughness:
    """Fit parabolas along ever longer lines. `is_brief` looks only for noise near a step's scale.

    `earlier` is the noise that was measured last. A jump is huge only beside the values' `terms`.
    """
    noise, variation, last, clear = np.zeros((4, len(value)))
    has_kink, is_smooth, repeated, is_bent = np.zeros((4, len(value)), dtype=bool)
    for spacing in SPACINGS:
        if is_brief and SPACINGS[1] < spacing < SPACINGS[-1] and not (repeated | is_bent).any():
            continue
        radius = np.maximum(spacing * scales, RESOLVED * EPS * np.abs(x))
        if (line := _line(x, radius, box, interior)) is None:
            break
        offsets, points = line
        changes = np.array(list(evaluate(points))) - value
        if _leaves_domain(changes, np.abs(value) + terms):
            return Roughness(noise, variation, has_kink, spacing < SPACINGS[-1])
        misfit, slope, bend, repeats, is_erratic = _fit(offsets, changes)
        # A clear slope that soon bends, and that a short line refutes, is a narrow feature's.
        is_bent = (clear > 0) & (misfit > clear * SPACINGS[0])
        is_narrow = is_bent & (LEVEL * (slope + bend + misfit) < clear * spacing)
        if is_narrow.any() and spacing <= SPACINGS[2]:
            return Roughness(0 * noise, np.maximum(variation, clear), has_kink & False, False)
        clear = np.maximum(clear, (SMOOTH * misfit < slope) * slope / spacing)
        is_fitted, is_sloped = misfit < WELL_FITTED * bend, LEVEL * misfit < slope
        is_level = (misfit < LEVEL * last) | (repeated & (is_erratic | ~is_fitted))
        is_noise = ~repeats & is_level & ~is_smooth & is_erratic
        turns = ~is_level & ~is_fitted & (misfit < SMOOTH * last) & (misfit > TURN * slope)
        turns &= offsets is OFFSETS
        has_kink |= turns & (last > np.maximum(LEVEL**2 * noise, TURN * slope / 100))
        noise = np.where(is_noise & ~has_kink, np.maximum(noise, misfit), noise)
        seen = np.maximum(is_sloped * slope / spacing, is_fitted * bend / spacing**2)
        variation = np.where(is_smooth | repeats, variation, np.maximum(variation, seen))
        # Beyond a visible third derivative, a narrow feature would look level too.
        floor = EPS * (np.abs(value) + slope / spacing)
        is_smooth |= is_fitted & (misfit > SMOOTH * np.maximum(floor, last))
        is_quiet = changes.any() and ((misfit <= LEVEL**2 * floor) | is_fitted).all()
        if is_brief and spacing > SPACINGS[0] and (is_quiet or is_smooth.all()):
            return Roughness(noise, variation, has_kink, False)
        last, repeated = misfit * ~repeats, repeats
    # A variation that the noise hid on every line is at most this.
    variation = np.where(variation > 0, variation, LEVEL * noise / SPACINGS[-1])
    jumps, widest = _jumps(evaluate, x, value, scales, box, interior, noise, earlier)
    variation = np.where(is_smooth, variation, np.maximum(variation, widest))
    return Roughness(np.maximum(noise, jumps), variation, has_kink & (jumps == 0), False)


def _jumps(
    evaluate: Evaluate,
    x: Array,
    value: Array,
    scales: Array,
    box: Box,
    interior: Interior | None,
    noise: Array,
    earlier: Array | float,
) -> tuple[Array, Array]:
    """The misfit of each value that jumps by more than its noise, and the variation on that line.

    Jumps may lie as far apart as a step is long. Several kinks look alike on such a line, but
    their misfit shrinks with the interval that holds it, and a jump's does not.
    """
    none = np.zeros(len(value))
    if (line := _line(x, JUMP_SPACING * scales, box, interior)) is None:
        return none, none
    offsets, points = line
    changes = np.array(list(evaluate(points))) - value
    if _leaves_domain(changes, value):
        return none, none
    fit = _fit(offsets, changes)
    variation = fit.slope / JUMP_SPACING + fit.bend / JUMP_SPACING**2
    known = np.maximum(LEVEL * noise, SMOOTH * EPS * (np.abs(value) + variation))
    is_rough = fit.is_erratic & ~fit.repeats & (fit.misfit > known)
    variation = variation * (fit.slope + fit.bend > LEVEL * fit.misfit)
    if not is_rough.any():
        return none, variation
    if (is_rough & (fit.misfit < LEVEL * earlier)).any():  # Bisection can miss known jumps.
        return fit.misfit * is_rough, variation
    k, centre = is_rough.argmax(), np.flatnonzero(offsets == 0)[0]
    along = np.insert(changes[:, k], centre, 0.0)
    parabola = np.polyfit(offsets, along, 2)
    misfits, points = along - np.polyval(parabola, offsets), [*points[:centre], x, *points[centre:]]
    gaps = np.abs(np.diff(misfits))
    gaps[max(centre - 1, 0) : centre + 1] = 0.0  # A narrow peak at x would pass for a jump.

    def holds_jump(gap: int) -> bool:
        left, right = (Node(offsets[i], points[i], misfits[i]) for i in (gap, gap + 1))
        for _ in range(BISECTIONS):
            offset, point = (left.offset + right.offset) / 2, (left.x + right.x) / 2
            if interior is not None and not interior.contains(point):
                return False
            (there,) = evaluate([point])
            middle = Node(offset, point, there[k] - value[k] - np.polyval(parabola, offset))
            is_left = abs(middle.misfit - left.misfit) > abs(right.misfit - middle.misfit)
            left, right = (left, middle) if is_left else (middle, right)
        return abs(right.misfit - left.misfit) > gaps.max() / LEVEL

    return fit.misfit * is_rough * any(map(holds_jump, np.argsort(-gaps)[:GAPS])), variation


def _leaves_domain(changes: Array, value: Array) -> bool:
    ends = np.abs(changes[[0, -1]])
    jumps = is_jump(ends.max(axis=0), value) & (ends.max(axis=0) > ONE_SIDED * ends.min(axis=0))
    return bool(jumps.any() or not np.isfinite(changes).all())


def _line(
    x: Array, radius: Array, box: Box, interior: Interior | None
) -> tuple[Array, list[Array]] | None:
    """Lay a line through x if there is room on both sides, and otherwise from x."""
    # Closer to a bound, a logarithm that is singular there would pass for a kink.
    has_room = np.minimum(x - box.lower, box.upper - x) > LEVEL * radius
    both_ways = has_room * radius * box.generic_direction()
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

    def fitted(part: slice, degree: int) -> tuple[Array, Array]:
        powers = np.vander(offsets[part], degree + 1)
        terms = np.linalg.lstsq(powers, changes[part], rcond=None)[0]
        squares = ((changes[part] - powers @ terms) ** 2).sum(axis=0)
        return np.sqrt(squares / (len(powers) - degree - 1)), np.abs(terms)

    misfit, (bend, slope, _) = fitted(slice(None), 2)
    others = (slice(None), 5), (slice(CENTRE + 1), 2), (slice(CENTRE, None), 2)
    is_erratic = np.min([fitted(*other)[0] for other in others], axis=0) > misfit / LEVEL
    repeats = (np.diff(changes, axis=0) == 0).sum(axis=0) >= CENTRE
    return Fit(misfit, slope, bend, repeats, is_erratic)
