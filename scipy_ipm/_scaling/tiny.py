"""Telling a variable whose unit is tiny, as a capacitance's is, from one that is tiny by accident.

Far below its own scale, a smooth function is the leading term of its series about zero: a constant
plus a whole power. So a tiny value is a scale only if some function is no such power there.
"""

import numpy as np

from .._numbers import Array
from .._problem.model import Model, Sample

TINY = 1e-6
RATIO = 2.3  # Of each probe to the last. It is no round number, since users' starts are.
POWERS = RATIO ** np.arange(1, 9)[:, None]
SAME_POWER = 1e-4  # The relative miss up to which a change has grown as a whole power's does.
# A bend must exceed the change from a nudge this many times, or it may be rounding or noise.
NUDGE, ABOVE_NUDGE = 1e-8, 30.0
HALVINGS_OF_GROUP = 4


def bending(model: Model, sample: Sample, is_tiny: Array, least: Array | float = 0.0) -> Array:
    """Mark the tiny variables on whose scale some function bends by more than `least`.

    They are tested together, in one or two evaluations, and in halves only if a function does bend.
    """
    x, values, found = sample.x, sample.values(), np.zeros(len(is_tiny), dtype=bool)

    def change(step: Array) -> Array:
        there = model.probe(x + 0.999 * model.box.fitted(x, step / 0.999)) if step.any() else sample
        return values * np.nan if there is None else there.values() - values

    def misses(group: Array) -> Array:
        step = np.zeros(len(x))
        step[group] = x[group]
        if (np.abs(near := change((RATIO - 1) * step)) <= visible).all():
            return np.abs(near)
        far = change((RATIO**2 - 1) * step)
        miss = np.abs(far - near - POWERS * near).min(axis=0)
        return np.where(miss <= SAME_POWER * np.abs(far), 0.0, miss)

    def bisect(group: Array, depth: int) -> None:
        if depth and (misses(group) <= visible).all():
            return
        if depth == HALVINGS_OF_GROUP or len(group) == 1:
            found[group] = True
            return
        for half in np.array_split(group, 2):
            bisect(half, depth + 1)

    tiny = np.flatnonzero(is_tiny)
    visible = least + NUDGE * np.abs(values)
    if tiny.size and not ((miss := misses(tiny)) <= visible).all():
        nudge = NUDGE * x * model.box.generic_direction()
        visible += ABOVE_NUDGE * (np.abs(change(nudge)) + np.abs(change(-nudge)))
        if not (miss <= visible).all():
            bisect(tiny[np.abs(x[tiny]).argsort()], 0)
    return found


def take_tiny_for_zero(model: Model, x: Array) -> None:
    """A start is tiny by accident, as an earlier answer on a bound is, more often than by units."""
    box = model.box
    is_tiny = (box.start != 0) & (np.abs(x) < TINY * np.minimum(box.upper - box.lower, 1.0))
    if (
        is_tiny.any()
        and not box.has_given_scales
        and np.isfinite((sample := model.evaluate(x)).fun)
    ):
        box.take_for_zero(is_tiny & ~bending(model, sample, is_tiny))
