"""Choosing units at a point, from the limits, the derivatives and one probe there."""

import math
from typing import NamedTuple

import numpy as np

from .._differences.box import Lengths, probe_step
from .._linalg.matrices import magnitudes, row_sizes, scale_columns
from .._numbers import ROUNDING_MARGIN, Array, largest
from .._problem.layout import Layout
from .._problem.model import Model, Sample
from .._problem.units import Units, power_of_two
from .lengths import Slopes, is_plausible, measure_lengths, pooled

# A function whose slope is in this range keeps the user's unit. Others get the slope below.
ROW_SLOPES = (0.01, 100.0)
OBJECTIVE_SLOPES = (1.0, 100.0)
NEW_SLOPE = 10.0
STEEP_ROW_SLOPE = 100.0  # Scaled down further, a row's other entries and its multiplier suffer.
# A small slope may only mean a nearly stationary start, so these count as slopes too:
CURVATURE_SHARE = 0.1
ROW_CURVATURE_SHARE = 0.01
VALUE_SHARE = 1e-4
LIMIT_SHARE = 1e-6
LEAST_LENGTH = 0.01  # Of a variable's unit.
PROBE = 1e-4  # The step that shows the curvature, relative to the variables' units.
NOISY_PROBE = 1e-2
VERY_LONG, LONG_PROBE = 1e4, 1e-6  # Such a length may be far beyond any feature.
SHARP = 100.0  # Curvature, over what the slopes and the level suggest.
LARGEST_MISS = 1e-3  # A probe that misses by this share of the linear terms is looked into.


class Probe(NamedTuple):
    """What one step in no special direction showed."""

    sizes: Array
    curvature: Array
    """Of the objective and each of the user's rows, over those sizes."""
    is_sharp: bool
    """Some function bends far more over those sizes than its slopes and its level suggest."""
    has_sound_slopes: bool
    """False if differenced derivatives failed to predict it."""


def read_slopes(model: Model, layout: Layout, sample: Sample) -> Slopes:
    rows, objective = sample.rows[layout.rows], model.objective
    room = np.minimum(rows - layout.row_limits[0], layout.row_limits[1] - rows)
    curvature = np.zeros(layout.n)
    if callable(objective.hessian):
        if not objective.keeps_hessian_at(sample.x):
            model.return_to(sample)
        hessian = objective.given_hessian(sample.x, np.ones(1), keep=True).matrix
        if hessian is not None:
            curvature = np.abs(layout.free_part(hessian.diagonal()))
        if not largest(curvature) < np.inf:
            curvature[~(curvature < np.inf)] = 0.0
    gradient = np.abs(layout.free_part(sample.gradient))
    jacobian = magnitudes(layout.stack(sample.jacobians))
    noise = 0.0 if model.roughness is None else model.roughness.noise.item(0)
    value = max(abs(sample.fun) - ROUNDING_MARGIN * noise, 0.0)
    return Slopes(value, gradient, curvature, jacobian, np.abs(room), np.maximum(-room, 0.0))


def find_lengths(
    model: Model, layout: Layout, sample: Sample, slopes: Slopes, is_in_doubt: bool
) -> Array:
    """Revise the model's lengths, if there is reason to, and return the variables' units."""
    box, x = model.box, sample.x
    sizes = box.sizes(x)
    guess = layout.free_part(sizes)
    if box.has_given_lengths and not is_in_doubt:
        return power_of_two(guess)
    starts_at_zero = layout.free_part((box.start == 0) & (np.abs(x) < 1e-6 * sizes)) & (
        not box.has_given_lengths
    )
    own = guess
    if is_in_doubt or not is_plausible(slopes, guess, starts_at_zero):
        own = measure_lengths(model, layout, sample, slopes, guess, starts_at_zero, is_in_doubt)
        # A slope may be small only here, as that of a product is at zero.
        if (
            largest(own / guess) > SHARP
            and probe_curvature(model, layout, sample, pooled(own)).is_sharp
        ):
            own = np.minimum(own, np.maximum(guess, 1.0))
    return adopt_lengths(model, layout, x, own)


def adopt_lengths(model: Model, layout: Layout, x: Array, own: Array) -> Array:
    """Returns the variables' units."""
    box = model.box
    sizes = box.sizes(x)
    units = pooled(own)
    sizes[layout.free] = np.maximum(own, LEAST_LENGTH * units)
    box.lengths = Lengths.around(x, sizes)
    return units


def choose_units(
    model: Model, layout: Layout, sample: Sample, slopes: Slopes, sizes: Array, probe: Probe | None
) -> tuple[Units, float]:
    """Given those of the variables. With them comes the objective's curvature, roughly."""
    rows = row_sizes(scale_columns(slopes.jacobian, sizes)) if layout.m else slopes.to_limit
    if model.objective.has_hessian_matrix:
        curvature = largest(slopes.curvature * sizes * sizes)
    else:
        if probe is None or largest(probe.sizes - sizes):
            probe = probe_curvature(model, layout, sample, sizes)
        probed = probe.curvature
        curvature = probed.item(0)
        # A row that is flat here still has a slope where its curvature takes it to its limit.
        bends = probed[1:][layout.rows]
        rows = np.fmax(
            rows, np.maximum(ROW_CURVATURE_SHARE * bends, np.sqrt(bends * slopes.to_limit))
        )
    if layout.m:
        rows = _row_units(np.where(rows > LIMIT_SHARE * slopes.to_limit, rows, slopes.to_limit))
    slope = max(
        largest(slopes.gradient * sizes), CURVATURE_SHARE * curvature, VALUE_SHARE * slopes.value
    )
    objective = 1.0
    if 0 < slope < math.inf and not OBJECTIVE_SLOPES[0] <= slope <= OBJECTIVE_SLOPES[1]:
        objective = 2.0 ** max(round(math.log2(slope) - math.log2(NEW_SLOPE)), -300)
    return Units(objective, rows, sizes), curvature / objective


def _row_units(slopes: Array) -> Array:
    is_steep = (slopes > ROW_SLOPES[1]) & (slopes < np.inf)
    is_changed = is_steep | ((slopes < ROW_SLOPES[0]) & (slopes > 0))
    if not np.count_nonzero(is_changed):
        return np.ones(len(slopes))
    wanted = np.where(is_steep, STEEP_ROW_SLOPE, NEW_SLOPE)
    return np.where(is_changed, power_of_two(slopes / wanted), 1.0)


def probe_curvature(model: Model, layout: Layout, sample: Sample, sizes: Array) -> Probe:
    radius, here = np.zeros(len(sample.x)), sample.values()
    share = LONG_PROBE if largest(sizes) > VERY_LONG else PROBE
    share = share if model.roughness is None else NOISY_PROBE
    radius[layout.free] = share * sizes
    for stencil in model.stencils:  # A step that the user gave tells of noise.
        if stencil.differences.has_given_steps:
            radius[layout.free] = np.maximum(radius, 4 * stencil.differences.steps)[layout.free]
    step = probe_step(sample.x, radius, model.box, model.interior)
    if step is None or not largest(step):
        return Probe(sizes, np.zeros(len(here)), False, True)

    whole, is_sound = model.miss(sample, step), True
    terms = model.linear_change(sample, step, cancels=False)
    is_differenced = model.stencils and not model.has_given_steps
    if is_differenced and np.count_nonzero(np.abs(whole) > LARGEST_MISS * terms):
        # Curvature gives a quarter of the miss at half the step, and a wrong slope a half.
        of_slope = np.abs(4 * model.miss(sample, step / 2) - whole)
        is_sound = not np.count_nonzero(of_slope > LARGEST_MISS * (terms + 50 * np.abs(whole)))
    relative = layout.free_part(step) / sizes
    curvature = np.abs(whole) * (2 / relative.dot(relative))
    room = np.minimum(sample.rows - model.row_lower, model.row_upper - sample.rows)
    levels = np.abs(np.append(sample.fun / 10, room))
    is_sharp = not (curvature <= SHARP * (terms / share + levels)).all()
    return Probe(sizes, np.where(curvature < np.inf, curvature, 0.0), is_sharp, is_sound)
