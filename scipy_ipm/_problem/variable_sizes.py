"""Estimating the size of each variable, from the start, the limits and the derivatives there."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import (
    Matrix,
    column_sizes,
    nonzeros,
    row_sizes,
    scale_columns,
    scale_rows,
)
from .._numbers import Array, largest
from .differences import with_entry
from .equilibration import Terms, equilibrate
from .layout import Layout
from .model import Model, Sample
from .noise import probe_step

INSIGNIFICANT = 1e-3  # A variable's largest share in any function, at which its size is in doubt.
DOUBTFUL_SHARE = 0.1  # With more variables in doubt than this, no guess is believed.
NEGLIGIBLE = 1e-7  # The share below which a start stands for zero.
SIZE_RANGE = 1e9  # Of a variable that starts at zero, either side of the first guess.
LIMIT_WEIGHT = 3.0
OBJECTIVE_WEIGHT = 0.3
GUESS_WEIGHT = 1e-3
SHORT_STEP = 3e-8
PROBE_STEPS = (1e-8, 1e-5, 1e-2, 1e1)
VISIBLE = 1e4  # Times a value's rounding error.
MOST_PROBED = 200
ALIKE = 1.0  # Decades.
OUTLIER = 2.0
ONE = 1.0


class Slopes(NamedTuple):
    """Magnitudes in the user's units, for our variables and rows."""

    value: float
    gradient: Array
    curvature: Array
    """The diagonal of the objective's Hessian, or zeros."""
    jacobian: Matrix
    to_limit: Array
    """How far each row is from its nearer limit."""
    violation: Array

    def of_objective(self, sizes: Array) -> Array:
        """The change in the objective that each variable causes over its size."""
        return np.maximum(self.gradient, self.curvature * sizes) * sizes


def estimate_sizes(model: Model, layout: Layout, sample: Sample, slopes: Slopes) -> Array:
    """A variable's size is that of its start. Where that stands for zero, the functions decide."""
    box = model.box
    start, guess = layout.free_part(box.start), layout.free_part(box.typical)
    if not len(start) or np.abs(start).min() > NEGLIGIBLE:
        return guess
    share = _shares(slopes, guess)
    is_rounded = (share < NEGLIGIBLE) & (np.abs(start) < NEGLIGIBLE) & (start != 0)
    is_open, is_doubtful = (start == 0) | is_rounded, share < INSIGNIFICANT
    if np.count_nonzero(is_doubtful & (share > 0)) <= DOUBTFUL_SHARE * len(start) and _fits_values(slopes, guess):
        is_open &= share < INSIGNIFICANT**2
    if not np.count_nonzero(is_open):
        return guess

    limits = np.abs((layout.free_part(box.lower), layout.free_part(box.upper)))
    limit = np.where(limits < np.inf, limits, 0.0).max(axis=0)
    guess = np.where(is_rounded, np.minimum(layout.free_part(box.upper - box.lower), 1.0), guess)
    every, m = np.arange(layout.n), layout.m  # Function m is the objective.
    kinds = [
        *_first_order_terms(model, layout, sample, slopes, guess * (np.abs(start) < NEGLIGIBLE * guess)),
        Terms(m, every, slopes.curvature, 2.0, OBJECTIVE_WEIGHT),
    ]
    is_unseen = is_open.copy()
    for kind in kinds:
        is_unseen[kind.variable[kind.coefficient > 0]] = False
    if np.count_nonzero(is_unseen) <= MOST_PROBED:
        for j in np.flatnonzero(is_unseen):
            kinds.extend(_second_order_terms(model, layout, sample, j, guess[j]))
    kinds += [
        Terms(np.arange(m), -1, slopes.to_limit),
        Terms(m, -1, np.array([slopes.value])),
        Terms(-1, every, 1 / limit, weight=LIMIT_WEIGHT),
        Terms(-1, every, 1 / guess, weight=GUESS_WEIGHT),
    ]
    has_limit = limit > 0
    found = equilibrate(kinds, np.where(is_open & has_limit, limit, guess), is_open, ~is_open | has_limit)
    found = np.minimum(np.clip(found, guess / SIZE_RANGE, guess * SIZE_RANGE), limits.sum(axis=0))
    return np.where(is_open, found, guess)


def _shares(slopes: Slopes, sizes: Array) -> Array:
    """For each variable, its largest share of the objective or a row, when it has this size."""
    terms = slopes.of_objective(sizes)
    share = terms / (largest(terms) or 1.0)
    if len(slopes.violation):
        scaled = scale_columns(slopes.jacobian, sizes)
        rows = np.maximum(row_sizes(scaled), slopes.violation)
        share = np.maximum(share, column_sizes(scale_rows(scaled, 1 / (rows + 1e-300))))
    return share


def _fits_values(slopes: Slopes, sizes: Array) -> bool:
    """Whether steps of these sizes change some function by something like its own value."""
    changes = np.append(row_sizes(scale_columns(slopes.jacobian, sizes)), largest(slopes.of_objective(sizes)))
    ratios = np.abs(np.log(np.append(slopes.to_limit, slopes.value) / changes))
    ratios = ratios[np.isfinite(ratios)]
    return not len(ratios) or ratios.min() < -np.log(INSIGNIFICANT)


def _first_order_terms(
    model: Model, layout: Layout, sample: Sample, slopes: Slopes, sizes: Array
) -> list[Terms]:
    """Without the derivatives that vanish or blow up at zero: a short step changes those wholly."""
    rows, columns, values = nonzeros(slopes.jacobian)
    gradient, radius = slopes.gradient, np.zeros(len(sample.x))
    radius[layout.free] = SHORT_STEP * sizes
    step = probe_step(sample.x, radius, model.box, model.interior)
    if step is not None and step.any():
        beside = model.evaluate(model.box.clip(sample.x + step))
        model.differentiate(beside)
        there = abs(layout.stack(beside.jacobians))
        at_entries = there[rows, columns] if isinstance(there, np.ndarray) else there.to_scipy()[rows, columns]
        values = _if_steady(values, at_entries if len(rows) else values)
        gradient = _if_steady(gradient, np.abs(layout.free_part(beside.gradient)))
    objective = Terms(layout.m, np.arange(layout.n), gradient, weight=OBJECTIVE_WEIGHT)
    return [Terms(rows, columns, values), objective]


def _if_steady(here: Array, there: Array) -> Array:
    return np.where(np.abs(there - here) < np.minimum(here, there) / 2, here, 0.0)


def _second_order_terms(
    model: Model, layout: Layout, sample: Sample, j: int, guess: float
) -> Iterator[Terms]:
    """For a variable with no slope: from the shortest step that changes some function."""
    box, column, values = model.box, layout.free[j], sample.values()
    visible = VISIBLE * max(function.precision for function in model.functions) * np.abs(values)
    for step in guess * np.array(PROBE_STEPS):
        target = sample.x[column] + (step if sample.x[column] + step < box.upper[column] else -step)
        x = with_entry(sample.x, column, target)
        if not box.lower[column] < target or not model.is_inside(x):
            return
        change = np.abs(model.evaluate(x).values() - values)
        change[~(change > visible)] = 0.0
        if change.any():
            by_function = np.append(change[1:][layout.rows], change[0]) / step**2
            functions = np.flatnonzero(by_function)
            yield Terms(functions, np.full(len(functions), j), by_function[functions], 2.0, OBJECTIVE_WEIGHT)
            return


def pooled(sizes: Array) -> Array:
    """Sizes that are alike become one, since their differences are mostly the start's accident."""
    logs, n = np.log10(sizes), len(sizes)
    if not n:
        return sizes
    ordered = np.sort(logs)
    middle = (ordered[n // 2] + ordered[(n - 1) // 2]) / 2
    distance = np.abs(logs - middle)
    if distance.sum() > ALIKE * n:
        return sizes
    common = 1.0 if abs(middle) <= ONE else 10**middle
    return np.where(distance <= OUTLIER, common, sizes)
