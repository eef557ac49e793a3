"""Each variable's typical scale: the distance over which the functions change and bend.

The guess is |x0|, or 1 for a start of zero, and it stands unless the functions refute it. A small
start that changes no function is lengthened to where it does, and says nothing if a violation is
out of its reach. A guess far above the distance over which curvature doubles some function is only
a distance from a far zero, and is cut to that. A start of zero where 1 is implausible, and a large
start, are fitted so that each function's terms are alike. A scale near the user's unit becomes 1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._linalg.matrices import Matrix, column_sizes, nonzeros, row_sizes, scale_columns, scale_rows
from .._numbers import Array, largest
from .._problem.scaling import power_of_two
from .equilibration import Terms, equilibrate

INSIGNIFICANT = 1e-3  # A variable's largest share in any function, at which its guess is in doubt.
OUT_OF_REACH = 300.0  # A violation, over what the guessed scales can change its constraint by.
TOO_LONG = 30.0  # A guess, over the width that curvature shows.
SAME_SCALE = 10.0  # Scales within this factor do not differ.
NEAR_UNIT = 50.0  # A measured scale within this factor of 1 is taken as 1.
OUTLIER = 100.0  # A scale this far from the others keeps a scaling factor of its own.
WIDEST_FIT = 1e12  # Either side of the guess.
MOST_PROBED = 200  # Variables.
BOUND_WEIGHT, OBJECTIVE_WEIGHT, START_WEIGHT, ZERO_WEIGHT = 3.0, 0.3, 0.1, 1e-3  # In the fit.

# The slope and the curvature of each constraint and then the objective, in one variable.
Response: TypeAlias = Callable[[int, float], tuple[Array, Array]]


class Slopes(NamedTuple):
    """Magnitudes in the user's units, for our variables and constraints."""

    value: float
    gradient: Array
    curvature: Array
    """The diagonal of the objective's Hessian, or zeros."""
    jacobian: Matrix
    to_bound: Array
    """How far each constraint is from its nearer bound."""
    violation: Array

    def of_objective(self, scales: Array) -> Array:
        """The change in the objective that each variable causes over its scale."""
        return np.maximum(self.gradient, self.curvature * scales) * scales


def typical_scales(
    guess: Array,
    is_zero: Array,
    bounds: tuple[Array, Array],
    slopes: Slopes,
    respond: Response,
    is_sharp: bool,
) -> Array:
    """`is_sharp` says that some function bends far more over the guess than its slopes suggest."""
    is_short, is_long = guess < 1 / SAME_SCALE, guess > OUTLIER
    is_far = _is_out_of_reach(slopes, guess)
    if not (is_far or is_sharp or (is_zero | is_short | is_long).any()):
        return guess
    shares, width = _shares(slopes, guess, slopes.value), bounds[1] - bounds[0]
    if is_far:
        is_zero = is_zero | (guess == 1)
        guess = np.where(guess * OUT_OF_REACH < 1, np.minimum(width, 1.0), guess)
    elif not is_sharp and _is_unit_plausible(slopes, guess, is_zero):
        is_zero = np.zeros_like(is_zero)
    is_short &= ~is_zero & (shares < 1 / OUTLIER) & (width > SAME_SCALE * guess)
    is_probed = is_zero | is_short | ((guess > SAME_SCALE) & (is_sharp | (shares == 0)))
    if not (is_probed | is_long).any():
        return guess
    terms, widths, reaches = _probed_terms(slopes, respond, guess, is_probed)
    is_cut = (guess > SAME_SCALE) & (guess > TOO_LONG * widths)
    matters = np.clip(_near_unit(np.fmin(widths, reaches)), guess, np.minimum(width, 1.0))
    guess = np.where(is_cut, _near_unit(widths), np.where(is_short, matters, guess))
    if not (is_open := is_zero | (is_long & ~is_cut)).any():
        return guess
    every, extent = np.arange(len(guess)), np.abs(bounds)
    extent = is_zero * np.where(width < np.inf, width, np.where(extent < np.inf, extent, 0).max(0))
    weights = np.where(is_zero, ZERO_WEIGHT, np.where(is_open, START_WEIGHT, 1.0))
    terms += [
        Terms(-1, every, 1 / extent, weight=BOUND_WEIGHT),
        Terms(-1, every, 1 / guess, weight=weights),
    ]
    first = np.where(extent > 0, extent, guess)
    fit = _near_unit(equilibrate(terms, first, is_open, ~is_zero | (extent > 0)))
    # A large start does say something, so it gives way only to a fit that is far below it.
    guess = np.where(is_open & (fit < guess / OUTLIER), np.maximum(fit, 1.0), guess)
    return np.where(is_zero, np.minimum(np.clip(fit, 1 / WIDEST_FIT, WIDEST_FIT), width), guess)


def shortened(scales: Array, slopes: Slopes, respond: Response) -> Array:
    """The rule in mid-run, when levels and slopes may have vanished and only curvature tells."""
    widths = np.maximum(_probed_terms(slopes, respond, scales, scales > TOO_LONG)[1], 1.0)
    return np.where(scales > TOO_LONG * widths, widths, scales)


def variable_factors(scales: Array) -> Array:
    """Scales that are alike share one scaling factor, as they differ mostly by accident."""
    logs, n = np.log(scales), len(scales)
    if largest(logs) <= math.log(SAME_SCALE):
        return np.ones(n)
    ordered = np.sort(logs)
    middle = math.exp((ordered[n // 2] + ordered[(n - 1) // 2]) / 2)
    if np.abs(logs - np.log(middle)).sum() / n > math.log(SAME_SCALE):
        return power_of_two(scales)
    common = 1.0 if 1 / OUTLIER <= middle <= SAME_SCALE else middle
    # Among n starts drawn at random from near zero upwards, the least is about n times too small.
    is_alike = (scales <= OUTLIER * middle) & (middle <= OUTLIER * n * scales)
    return power_of_two(np.where(is_alike, common, scales))


def _is_out_of_reach(slopes: Slopes, guess: Array) -> bool:
    """A constraint far flatter than the others counts only if one small value fills the start."""
    if not largest(slopes.violation):
        return False
    changes = row_sizes(scale_columns(slopes.jacobian, guess))
    repeats = np.unique_counts(guess[guess < 1 / OUT_OF_REACH]).counts
    is_filler = 2 * largest(repeats * 1.0) > len(guess)
    counts = changes > INSIGNIFICANT * largest(changes) * (not is_filler)
    return bool((counts & (slopes.violation > OUT_OF_REACH * changes)).any())


def _is_unit_plausible(slopes: Slopes, guess: Array, is_zero: Array) -> bool:
    """Whether the other guesses are near 1 too, or else 1 has a fair effect on the functions."""
    if largest(variable_factors(guess) - 1):
        return False
    if (known := np.count_nonzero(~is_zero)) > 2:
        return True
    shares = _shares(slopes, guess, 0.0)
    is_doubtful = (shares > 0) & (shares < INSIGNIFICANT ** (2 if known else 1))
    changes = row_sizes(scale_columns(slopes.jacobian, guess)), largest(slopes.of_objective(guess))
    ratios = np.abs(np.log(np.append(slopes.to_bound, slopes.value) / np.append(*changes)))
    nearest = ratios[np.isfinite(ratios)].min() if np.isfinite(ratios).any() else 0.0
    return is_doubtful.mean() <= 1 / SAME_SCALE and nearest < -math.log(INSIGNIFICANT)


def _sizes(slopes: Slopes, scales: Array, level: float) -> Array:
    """Size each constraint and then the objective by its largest term, violation or level."""
    constr = np.maximum(row_sizes(scale_columns(slopes.jacobian, scales)), slopes.violation)
    return np.append(constr + 1e-300, max(largest(slopes.of_objective(scales)), level) or 1.0)


def _shares(slopes: Slopes, scales: Array, level: float) -> Array:
    """For each variable, its largest share of any function's size."""
    sizes = _sizes(slopes, scales, level)
    in_constraints = column_sizes(scale_rows(slopes.jacobian, 1 / sizes[:-1])) * scales
    return np.maximum(slopes.of_objective(scales) / sizes[-1], in_constraints)


def _probed_terms(
    slopes: Slopes, respond: Response, guess: Array, is_probed: Array
) -> tuple[list[Terms], Array, Array]:
    """The fit's terms, and the distances over which curvature, or slope, doubles some function."""
    gradient, curvature, m = slopes.gradient.copy(), slopes.curvature.copy(), len(slopes.to_bound)
    is_probed = is_probed & (np.count_nonzero(is_probed) <= MOST_PROBED)
    rows, columns, entries = nonzeros(slopes.jacobian)
    terms = [Terms(rows, columns, entries * ~is_probed[columns])]
    widths, sizes = np.full(len(guess), np.inf), _sizes(slopes, guess, slopes.value)
    reaches = guess / _shares(slopes, guess, slopes.value)
    for j in np.flatnonzero(is_probed).tolist():
        slope, bend = respond(j, guess[j])
        gradient[j], curvature[j], reaches[j] = slope[m], bend[m], (sizes / slope).min()
        terms += [Terms(np.arange(m), j, slope[:m]), Terms(np.arange(m), j, bend[:m], 2.0)]
        doubling = np.sqrt(slopes.to_bound / bend[:m] + (slope / bend)[:m] ** 2)
        widths[j] = doubling[doubling > 0].min(initial=np.inf)
    # With curvature known, a slope tells how far the objective can fall, and not a scale.
    level = max(slopes.value, np.max(gradient**2 / curvature, initial=0.0, where=curvature > 0))
    level = max(level, largest(gradient * np.minimum(guess, 1.0) * ~is_probed))
    every = np.arange(len(guess))
    terms += [
        Terms(m, every, gradient * (curvature == 0), weight=OBJECTIVE_WEIGHT),
        Terms(m, every, curvature, 2.0, OBJECTIVE_WEIGHT),
        Terms(np.arange(m + 1), -1, np.append(slopes.to_bound, level)),
    ]
    return terms, np.fmin(widths, np.sqrt((level or np.inf) / curvature)), reaches


def _near_unit(scales: Array) -> Array:
    return np.where(np.abs(np.log(scales)) < math.log(NEAR_UNIT), 1.0, scales)
