"""Each variable's length, from how the functions respond and bend.

A function's terms, each a derivative times a length, should be alike, and like its own level.
TypicalScales are fitted to that, and a guess stands unless the fit is far from it.
"""

import math
from typing import NamedTuple

import numpy as np

from .._differences.box import probe_step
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
from .._problem.scaling import power_of_two
from .equilibration import Terms, equilibrate

INSIGNIFICANT = 1e-3  # A variable's largest share in any function, at which its guess is in doubt.
DOUBTFUL_SHARE = 0.1  # With more variables in doubt than this, a start of zero is not believed.
REFUTED = 2.0  # Decades between the fit and a guess that the user's unit does not side with.
OUT_OF_REACH = 300.0  # A violation, over what the guessed lengths can change its row by.
TOO_LONG = 30.0  # A guess, over the width that curvature shows.
SNAP = 1.7  # A measured length within these decades of 1 is taken as 1.
ZERO_START_RANGE = 1e9  # Either side of the guess.
# Weights in the fit:
LIMIT_WEIGHT, OBJECTIVE_WEIGHT, START_WEIGHT, ZERO_WEIGHT = 3.0, 0.3, 0.1, 1e-3
SHORT_STEP = 3e-8  # Of a guess. A derivative that changes over it tells no length.
FIRST_PROBES = (1e-7, 1e-5, 0.5)  # Of a guess: for a start of zero, a long one and a short one.
FURTHER = 1e3  # The factor from one probe to the next.
VISIBLE = 1e3  # Times a value's error.
MOST_PROBED = 200  # Variables.
ALIKE = 1.0  # The mean distance from the median, in decades, at which lengths are pooled.
OUTLIER = 2.0  # A length further out than this stays apart.
PLAIN = (-2.0, 1.0)  # A common length within these decades of 1 is taken as 1.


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

    def of_objective(self, scales: Array) -> Array:
        """The change in the objective that each variable causes over its length."""
        return np.maximum(self.gradient, self.curvature * scales) * scales


def is_plausible(slopes: Slopes, guess: Array, starts_at_zero: Array) -> bool:
    """Whether a guess can stand unmeasured: it is near the user's unit, and has some effect."""
    if largest(pooled(guess) - 1):
        return False
    if not np.count_nonzero(starts_at_zero):
        return True
    in_rows = row_sizes(scale_columns(slopes.jacobian, guess))
    if np.count_nonzero(
        (slopes.violation > OUT_OF_REACH * in_rows) & (in_rows > INSIGNIFICANT * largest(in_rows))
    ):
        return False
    known = np.count_nonzero(~starts_at_zero)
    share = _shares(slopes, guess)
    is_doubtful = (share < (INSIGNIFICANT**2 if known else INSIGNIFICANT)) & (share > 0)
    if known >= 3 or np.count_nonzero(is_doubtful) > DOUBTFUL_SHARE * len(guess):
        return bool(known >= 3)
    changes = np.append(in_rows, largest(slopes.of_objective(guess)))
    ratios = np.abs(np.log(np.append(slopes.to_limit, slopes.value) / changes))
    ratios = ratios[np.isfinite(ratios)]
    return not len(ratios) or bool(ratios.min() < -math.log(INSIGNIFICANT))


def measure_lengths(
    model: Model,
    layout: Layout,
    sample: Sample,
    slopes: Slopes,
    guess: Array,
    starts_at_zero: Array,
    is_thorough: bool,
) -> Array:
    """`starts_at_zero` marks the guesses that rest on nothing, as for a start of zero.

    With `is_thorough`, each variable whose guess is far from the user's unit is probed.
    """
    every, m = np.arange(layout.n), layout.m  # Function m is the objective.
    in_rows, gradient, levels = _steady_slopes(
        model, layout, sample, slopes, guess * starts_at_zero
    )
    is_seen, is_odd = slopes.curvature > 0, np.abs(np.log10(guess)) > ALIKE
    is_seen[np.asarray(in_rows.variable)[in_rows.coefficient > 0]] = True
    is_probed = (starts_at_zero & ~is_seen) | (is_odd & (is_thorough | ~is_seen))
    found = Responses.of(
        model, layout, sample, slopes._replace(gradient=gradient), levels, guess, is_probed
    )
    is_cut = ~starts_at_zero & (
        guess > np.where(guess > 10**ALIKE, TOO_LONG, TOO_LONG**3) * found.widths
    )
    is_cut |= (
        is_odd
        & is_probed
        & (TOO_LONG * guess < np.minimum(found.widths, 1.0))
        & (found.widths < np.inf)
    )
    guess = np.where(is_cut, np.minimum(_snapped(found.widths), np.maximum(guess, 1.0)), guess)
    lower, upper = layout.free_part(model.box.lower), layout.free_part(model.box.upper)
    limits, width = np.abs((lower, upper)), upper - lower
    limit = starts_at_zero * np.where(
        width < np.inf, width, np.where(limits < np.inf, limits, 0).max(axis=0)
    )
    kinds = [
        in_rows,
        *found.in_rows,
        Terms(m, every, found.gradient * (found.curvature == 0), weight=OBJECTIVE_WEIGHT),
        Terms(m, every, found.curvature, 2.0, OBJECTIVE_WEIGHT),
        Terms(np.arange(m + 1), -1, np.append(levels[:m], found.level)),
        Terms(-1, every, 1 / limit, weight=LIMIT_WEIGHT),
        Terms(
            -1,
            every,
            1 / guess,
            weight=np.where(
                starts_at_zero, ZERO_WEIGHT, np.where(is_odd & ~is_cut, START_WEIGHT, 1.0)
            ),
        ),
    ]
    first, is_open = np.where(limit > 0, limit, guess), starts_at_zero
    is_odd &= ~starts_at_zero & ~is_cut
    if np.count_nonzero(is_odd):
        starts = first, np.where(is_odd, 1.0, first)
        fits = [
            equilibrate(kinds, start, is_odd | starts_at_zero, ~starts_at_zero) for start in starts
        ]
        fit = min(fits, key=lambda fit: fit.misfit).scales
        # The guess stands unless the fit is far from it, and nearer to the user's unit.
        is_open = starts_at_zero | (
            is_odd
            & (np.abs(np.log10(fit / guess)) > np.minimum(np.abs(np.log10(fit)) + ALIKE, REFUTED))
        )
        first = np.where(is_open & is_odd, fit, first)
    if not np.count_nonzero(is_open):
        return guess
    fit = _snapped(equilibrate(kinds, first, is_open, ~starts_at_zero | (limit > 0)).scales)
    least = np.where(starts_at_zero, guess / ZERO_START_RANGE, np.minimum(guess, 1.0))
    most = np.where(starts_at_zero, guess * ZERO_START_RANGE, np.maximum(guess, 1.0))
    return np.where(is_open, np.minimum(np.clip(fit, least, most), width), guess)


def shortened(model: Model, layout: Layout, sample: Sample, slopes: Slopes) -> Array:
    """The lengths in mid-run, when levels and slopes may have vanished and so tell nothing."""
    scales = layout.free_part(model.box.modest_scales(sample.x))
    levels = np.append(slopes.to_limit, slopes.value)
    widths = Responses.of(model, layout, sample, slopes, levels, scales, scales > TOO_LONG).widths
    return np.where(scales > TOO_LONG * np.maximum(widths, 1.0), np.maximum(widths, 1.0), scales)


class Responses(NamedTuple):
    """The objective's derivatives and the rows' terms, with what probes add to them."""

    gradient: Array
    curvature: Array
    in_rows: list[Terms]
    level: float
    """The objective's value, or what there is to gain if that is more."""
    widths: Array
    """The distance over which curvature doubles some function."""

    @classmethod
    def of(
        cls,
        model: Model,
        layout: Layout,
        sample: Sample,
        slopes: Slopes,
        levels: Array,
        guess: Array,
        is_probed: Array,
    ) -> "Responses":
        gradient, curvature, m = slopes.gradient.copy(), slopes.curvature.copy(), layout.m
        in_rows, widths = [], np.full(layout.n, np.inf)
        for j in (
            np.flatnonzero(is_probed).tolist() if np.count_nonzero(is_probed) <= MOST_PROBED else ()
        ):
            slope, bend = _response(model, layout, sample, j, guess[j])
            curvature[j], gradient[j] = bend[m], slope[m] or gradient[j]
            in_rows += [Terms(np.arange(m), j, slope[:m]), Terms(np.arange(m), j, bend[:m], 2.0)]
            in_row = np.sqrt(levels / bend + (slope / bend) ** 2)[:m]
            widths[j] = in_row[in_row > 0].min(initial=np.inf)
        # With curvature known, a slope tells how much there is to gain, and not a length.
        level = max(levels[m], np.max(gradient**2 / curvature, initial=0.0, where=curvature > 0))
        widths = np.fmin(widths, np.sqrt((level or np.inf) / curvature))
        return cls(gradient, curvature, in_rows, level, widths)


def _snapped(lengths: Array) -> Array:
    """A measurement is rough, so where the user's unit is near to it, that is the better length."""
    return np.where(np.abs(np.log10(lengths)) < SNAP, 1.0, lengths)


def _shares(slopes: Slopes, scales: Array) -> Array:
    """For each variable, its largest share of the objective or a row, when it has this length."""
    terms = slopes.of_objective(scales)
    share = terms / (largest(terms) or 1.0)
    if len(slopes.violation):
        scaled = scale_columns(slopes.jacobian, scales)
        rows = np.maximum(row_sizes(scaled), slopes.violation)
        share = np.maximum(share, column_sizes(scale_rows(scaled, 1 / (rows + 1e-300))))
    return share


def _steady_slopes(
    model: Model, layout: Layout, sample: Sample, slopes: Slopes, scales: Array
) -> tuple[Terms, Array, Array]:
    """Without the derivatives that vanish or blow up at zero, or that are lost in their error."""
    rows, columns, values = nonzeros(slopes.jacobian)
    levels, order = np.append(slopes.to_limit, slopes.value), np.append(layout.constraints + 1, 0)
    gradient, radius = slopes.gradient, np.zeros(len(sample.x))
    errors = ROUNDING_MARGIN * model.errors(sample)[order]
    levels = levels * (levels > errors)
    if model.stencils:
        steps = layout.free_part(np.max([s.differences.steps for s in model.stencils], axis=0))
        values = values * (values * steps[columns] > errors[rows])
        gradient = gradient * (gradient * steps > errors[-1])
    radius[layout.free] = SHORT_STEP * scales
    step = probe_step(sample.x, radius, model.box, model.interior)
    if step is not None and step.any() and (beside := model.probe(model.box.clip(sample.x + step))):
        model.differentiate(beside)
        there = magnitudes(layout.stack(beside.jacobians))
        there = there if isinstance(there, np.ndarray) else there.to_scipy()
        values = _if_steady(values, there[rows, columns] if len(rows) else values)
        gradient = _if_steady(gradient, np.abs(layout.free_part(beside.gradient)))
        levels = _if_steady(levels, levels + np.abs(beside.values() - sample.values())[order])
    return Terms(rows, columns, values), gradient.copy(), levels


def _if_steady(here: Array, there: Array) -> Array:
    return np.where(np.abs(there - here) < np.minimum(here, there) / 2, here, 0.0)


def _response(
    model: Model, layout: Layout, sample: Sample, j: int, guess: float
) -> tuple[Array, Array]:
    """Each row's and the objective's slope and curvature, from ever longer steps in x[j]."""
    box, column, order = model.box, layout.free[j], np.append(layout.constraints + 1, 0)
    values, errors = sample.values()[order], model.errors(sample)[order]
    unit = np.zeros(len(sample.x))
    unit[column] = 1.0
    slope, bend = model.linear_change(sample, unit)[order], np.zeros(len(values))
    shorter = max((s.differences.steps[column] for s in model.stencils), default=np.inf)
    is_zero = abs(sample.x[column]) < INSIGNIFICANT * guess
    size = guess * FIRST_PROBES[0 if is_zero else 1 if guess > 1 else 2]
    while True:
        step = 0.999 * box.fitted(sample.x, size * unit)
        if (there := model.probe(sample.x + step)) is None or not is_finite(there.values()):
            break
        change, taken = there.values()[order] - values, step[column]
        turn = np.abs(change - slope * taken)
        visible = errors * max(VISIBLE, 10 * abs(taken) / shorter) + INSIGNIFICANT**2 * np.abs(
            change
        )
        bend = 2 * turn * (turn > visible) / taken**2
        if bend.any():
            slope = slope * (np.abs(slope * taken) > turn / FURTHER)
            break
        slope, shorter = change * (np.abs(change) > VISIBLE * errors) / taken, abs(taken)
        if (
            size >= (INSIGNIFICANT if slope.any() else 1.0) * max(guess, 1.0) / 20
            or shorter < size / 2
        ):
            break
        size *= FURTHER
    return np.abs(slope), bend


def pooled(scales: Array) -> Array:
    """Scaling factors. Scales that are alike share one, as they differ mostly by accident."""
    logs, n = np.log10(scales), len(scales)
    if largest(logs) <= ALIKE:
        return np.ones(n)
    ordered = np.sort(logs)
    middle = (ordered[n // 2] + ordered[(n - 1) // 2]) / 2
    distance = np.abs(logs - middle)
    if distance.sum() > ALIKE * n:
        return power_of_two(scales)
    common = 1.0 if PLAIN[0] <= middle <= PLAIN[1] else 10**middle
    # Among n starts drawn at random from near zero upwards, the least is about n times too small.
    is_pooled = (logs - middle <= OUTLIER) & (middle - logs <= OUTLIER + math.log10(n))
    return power_of_two(np.where(is_pooled, common, scales))
