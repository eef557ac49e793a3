"""Estimating the size of each variable, from the start, the limits and the derivatives there."""

import math
from typing import NamedTuple

import numpy as np

from .._differences.noise import probe_step
from .._linalg.matrices import (
    Matrix,
    column_sizes,
    is_finite,
    magnitudes,
    nonzeros,
    row_sizes,
    scale_columns,
    scale_rows,
)
from .._numbers import ROUNDING_MARGIN, Array, largest
from .._problem.layout import Layout
from .._problem.model import Model, Sample
from .._problem.units import power_of_two
from .equilibration import Terms, equilibrate

INSIGNIFICANT = 1e-3  # A variable's largest share in any function, at which its size is in doubt.
DOUBTFUL_SHARE = 0.1  # With more variables in doubt than this, no guess is believed.
SMALL = 1e-8
NEGLIGIBLE = 1e-13
SIZE_RANGE = 1e9  # Of a variable that starts at zero, either side of the first guess.
LIMIT_WEIGHT = 3.0
OBJECTIVE_WEIGHT = 0.3
GUESS_WEIGHT = 1e-3
SHORT_STEP = 3e-8
PROBE_STEPS = (1e-10, 1e-7, 1e-4, 1e-1, 1e2)
CURVED = 3e3  # A change that grows faster than this from one step to the next is not linear.
VISIBLE = 1e4  # Times a value's rounding error.
VISIBLE_IN_NOISE = 100.0  # Times its measured noise.
MOST_PROBED = 200
ALIKE = 1.0  # The mean distance from the median, in decades, at which sizes are pooled.
OUTLIER = 2.0  # A size further out than this stays apart.
PLAIN = (-2.0, 1.0)  # A common size within these decades of 1 is taken as 1.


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
    if not len(start) or np.abs(start).min() > SMALL:
        return guess
    share = _shares(slopes, guess)
    is_rounded = (share > 0) & (share < NEGLIGIBLE) & (np.abs(start) < SMALL) & (start != 0)
    if np.count_nonzero(is_rounded):
        start, guess = (
            start * ~is_rounded,
            np.where(is_rounded, np.minimum(guess / share, 1.0), guess),
        )
        share = _shares(slopes, guess)
    is_open, is_doubtful = start == 0, share < INSIGNIFICANT
    known = np.abs(np.log10(guess[~is_open]))
    if len(known) and np.count_nonzero(known <= OUTLIER) > 0.8 * len(known):
        is_doubtful &= is_open & (share < INSIGNIFICANT**2) & (len(known) < 3)
    if np.count_nonzero(is_doubtful & (share > 0)) <= DOUBTFUL_SHARE * len(start) and _fits_values(
        slopes, guess
    ):
        is_open &= is_doubtful & (share < INSIGNIFICANT**2)
    if not np.count_nonzero(is_open):
        return guess

    limits = np.abs((layout.free_part(box.lower), layout.free_part(box.upper)))
    limit = np.where(limits < np.inf, limits, 0.0).max(axis=0)
    every, m = np.arange(layout.n), layout.m  # Function m is the objective.
    in_rows, gradient, values = _steady_slopes(model, layout, sample, slopes, guess * (start == 0))
    curvature, kinds = slopes.curvature, [in_rows]
    is_unseen = is_open & (curvature == 0)
    is_unseen[np.asarray(in_rows.variable)[in_rows.coefficient > 0]] = False
    if np.count_nonzero(is_unseen) <= MOST_PROBED:
        curvature = curvature.copy()
        for j in np.flatnonzero(is_unseen).tolist():
            slope, bend = _probe(model, layout, sample, j, guess[j])
            curvature[j], gradient[j] = bend[m], slope[m] or gradient[j]
            kinds += [Terms(np.arange(m), j, slope[:m]), Terms(np.arange(m), j, bend[:m], 2.0)]
    # With curvature known, a slope tells how much there is to gain, and not a variable's size.
    gain = np.max(gradient * gradient / curvature, initial=0.0, where=curvature > 0)
    kinds += [
        Terms(m, every, gradient * (curvature == 0) * is_open, weight=OBJECTIVE_WEIGHT),
        Terms(m, every, curvature * is_open, 2.0, OBJECTIVE_WEIGHT),
        Terms(np.arange(m), -1, values[:m]),
        Terms(
            m,
            -1,
            np.array([max(values[m], gain, largest(slopes.of_objective(guess * (start != 0))))]),
        ),
        Terms(-1, every, 1 / limit, weight=LIMIT_WEIGHT),
        Terms(-1, every, 1 / guess, weight=GUESS_WEIGHT),
    ]
    has_limit = limit > 0
    found = equilibrate(
        kinds, np.where(is_open & has_limit, limit, guess), is_open, ~is_open | has_limit
    )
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
    changes = np.append(
        row_sizes(scale_columns(slopes.jacobian, sizes)), largest(slopes.of_objective(sizes))
    )
    ratios = np.abs(np.log(np.append(slopes.to_limit, slopes.value) / changes))
    ratios = ratios[np.isfinite(ratios)]
    return not len(ratios) or ratios.min() < -np.log(INSIGNIFICANT)


def _steady_slopes(
    model: Model, layout: Layout, sample: Sample, slopes: Slopes, sizes: Array
) -> tuple[Terms, Array, Array]:
    """Without the derivatives that vanish or blow up at zero: a short step changes those wholly."""
    rows, columns, values = nonzeros(slopes.jacobian)
    levels = np.append(slopes.to_limit, slopes.value)
    gradient, radius = slopes.gradient, np.zeros(len(sample.x))
    radius[layout.free] = SHORT_STEP * sizes
    step = probe_step(sample.x, radius, model.box, model.interior)
    if step is not None and step.any():
        errors, steps = _difference_errors(model, sample), _longest_steps(model, layout)
        beside = model.evaluate(model.box.clip(sample.x + step))
        model.differentiate(beside)
        there = magnitudes(layout.stack(beside.jacobians))
        at_entries = (
            there[rows, columns]
            if isinstance(there, np.ndarray)
            else there.to_scipy()[rows, columns]
        )
        values = _if_steady(values, at_entries if len(rows) else values)
        values *= values * steps[columns] > errors[layout.rows + 1][rows]
        gradient = _if_steady(gradient, np.abs(layout.free_part(beside.gradient)))
        gradient *= gradient * steps > errors[0]
        change = np.abs(beside.values() - sample.values())[np.append(layout.rows + 1, 0)]
        levels = _if_steady(levels, levels + change)
    return Terms(rows, columns, values), gradient.copy(), levels


def _difference_errors(model: Model, sample: Sample) -> Array:
    """For each value, the change that rounding and noise can make, if it is differenced."""
    values = np.abs(sample.values())
    errors = [
        (f.precision * values[model.positions(f)] + f.noise) * bool(f.differences)
        for f in model.functions
    ]
    return ROUNDING_MARGIN * np.concatenate(errors)


def _longest_steps(model: Model, layout: Layout) -> Array:
    steps = [stencil.differences.steps for stencil in model.stencils] or [model.box.typical]
    return layout.free_part(np.max(steps, axis=0))


def _if_steady(here: Array, there: Array) -> Array:
    return np.where(np.abs(there - here) < np.minimum(here, there) / 2, here, 0.0)


def _probe(
    model: Model, layout: Layout, sample: Sample, j: int, guess: float
) -> tuple[Array, Array]:
    """Each row's and the objective's slope or else curvature, from ever longer steps in x[j]."""
    box, column = model.box, layout.free[j]
    order = np.append(layout.rows + 1, 0)
    values = sample.values()[order]
    visible = VISIBLE * max(function.precision for function in model.functions) * np.abs(values)
    visible += VISIBLE_IN_NOISE * np.concatenate([f.noise for f in model.functions])[order]
    slope = bend = before = np.zeros(len(values))
    for relative in PROBE_STEPS:
        step = relative * guess
        target = sample.x[column] + (step if sample.x[column] + step < box.upper[column] else -step)
        x = sample.x.copy()
        x[column] = target
        if not box.lower[column] < target or not model.is_inside(x):
            break
        change = np.abs(model.evaluate(x).values()[order] - values)
        if not is_finite(change):
            break
        change[change <= visible] = 0.0
        is_curved = (change > CURVED * np.maximum(before, visible)) | (
            (before == 0) & (relative < 1)
        )
        slope, bend = change * ~is_curved / step, change * is_curved / step**2
        is_large = (change > INSIGNIFICANT * np.abs(values)) & ((values != 0) | is_curved)
        if (is_large & (before > 0)).any() or (change.any() and relative > 0.01):
            break
        before = change
    return slope, bend


def pooled(sizes: Array) -> Array:
    """The units. Sizes that are alike share one, as their differences are mostly accident."""
    logs, n = np.log10(sizes), len(sizes)
    if largest(logs) <= ALIKE:
        return np.ones(n)
    ordered = np.sort(logs)
    middle = (ordered[n // 2] + ordered[(n - 1) // 2]) / 2
    distance = np.abs(logs - middle)
    if distance.sum() > ALIKE * n:
        return power_of_two(sizes)
    common = 1.0 if PLAIN[0] <= middle <= PLAIN[1] else 10**middle
    # Among n starts drawn at random from near zero upwards, the least is about n times too small.
    is_pooled = (logs - middle <= OUTLIER) & (middle - logs <= OUTLIER + math.log10(n))
    return power_of_two(np.where(is_pooled, common, sizes))
