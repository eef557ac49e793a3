"""Telling a start that stands for zero, such as 1e-12 from an earlier solve, from a small unit."""

import numpy as np

from .._differences.differences import Box
from .._linalg.krylov import generic_direction
from .._numbers import Array
from .._problem.model import Model, Sample

SMALL = 1e-4  # A start below this, and below this share of its range, may stand for zero.
ROUNDED = 1e-15  # Of a range that is not so wide as to mean none.
WIDE = 1e6
TRIAL_STEP = 30.0  # Times the start.
LEAST_TRIAL_STEP = 1e-13
NO_EFFECT = 3e-2
SEARCHES = 8  # Evaluations spent on telling the variables apart.


def find_zero_starts(model: Model, sample: Sample) -> None:
    """A small start is taken for zero if a far larger value changes no function by much.

    Its typical size is then a mere guess, as for a start of exactly zero.
    """
    box = model.box
    start = np.abs(box.start)
    if box.has_given_sizes or start.min() >= SMALL:
        return
    is_small = (start > 0) & (start < SMALL * np.minimum(box.upper - box.lower, 1.0))
    if not np.count_nonzero(is_small):
        return
    width = box.upper - box.lower
    is_rounded = is_small & (start < ROUNDED * width) & (width < WIDE)
    box.start[is_rounded], box.typical[is_rounded] = 0.0, np.minimum(width[is_rounded], 1.0)
    is_small &= ~is_rounded
    if not np.count_nonzero(is_small):
        return
    values = sample.values()
    # The measure of each function is its value, or what the other variables do to it.
    sizes = np.abs(values)
    others = np.where(is_small, 0.0, start) * generic_direction(len(start))
    sizes = np.fmax(sizes, np.abs(_values_after(model, sample, 0.1 * others) - values) * 10)
    groups = [np.flatnonzero(is_small)]
    for _ in range(SEARCHES):
        if not groups:
            break
        group, step = groups.pop(0), np.zeros(len(start))
        step[group] = np.maximum(TRIAL_STEP * start[group], LEAST_TRIAL_STEP)
        change = np.abs(_values_after(model, sample, step) - values)
        if (change <= NO_EFFECT * sizes).all():
            box.start[group] = 0.0
            box.typical[group] = np.minimum((box.upper - box.lower)[group], 1.0)
        elif len(group) > 1:
            groups += np.array_split(group[start[group].argsort()], 2)


def _values_after(model: Model, sample: Sample, step: Array) -> Array:
    box: Box = model.box
    x = box.clip(sample.x + box.fitted(sample.x, step))
    return model.evaluate(x).values() if step.any() and model.is_inside(x) else sample.values()
