"""Choosing units at a point, from the limits, the derivatives and one probe there."""

import math
from typing import NamedTuple

import numpy as np

from .._differences.box import TypicalScales, probe_step
from .._linalg.matrices import magnitudes, row_sizes, scale_columns
from .._numbers import ROUNDING_MARGIN, Array, largest
from .._problem.layout import Layout
from .._problem.model import Model, Sample
from .._problem.scaling import Scaling, power_of_two
from .typical import Slopes, is_plausible, measure_lengths, pooled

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

    scales: Array
    curvature: Array
    """Of the objective and each of the user's rows, over those sizes."""
    is_sharp: bool
    """Some function bends far more over those sizes than its slopes and its level suggest."""
    has_sound_slopes: bool
    """False if differenced derivatives failed to predict it."""


def read_slopes(model: Model, layout: Layout, sample: Sample) -> Slopes:
    constr, objective = sample.constr[layout.constraints], model.objective
    room = np.minimum(constr - layout.constr_bounds[0], layout.constr_bounds[1] - constr)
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
    scales = box.scales_at(x)
    guess = layout.free_part(scales)
    if box.has_given_scales and not is_in_doubt:
        return power_of_two(guess)
    starts_at_zero = layout.free_part((box.start == 0) & (np.abs(x) < 1e-6 * scales)) & (
        not box.has_given_scales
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
    scales = box.scales_at(x)
    scaling = pooled(own)
    scales[layout.free] = np.maximum(own, LEAST_LENGTH * scaling)
    box.scales = TypicalScales.around(x, scales)
    return scaling


def choose_scaling(
    model: Model, layout: Layout, sample: Sample, slopes: Slopes, scales: Array, probe: Probe | None
) -> tuple[Scaling, float]:
    """Given those of the variables. With them comes the objective's curvature, roughly."""
    constr = row_sizes(scale_columns(slopes.jacobian, scales)) if layout.m else slopes.to_limit
    if model.objective.has_hessian_matrix:
        curvature = largest(slopes.curvature * scales * scales)
    else:
        if probe is None or largest(probe.scales - scales):
            probe = probe_curvature(model, layout, sample, scales)
        probed = probe.curvature
        curvature = probed.item(0)
        # A row that is flat here still has a slope where its curvature takes it to its limit.
        bends = probed[1:][layout.constraints]
        constr = np.fmax(
            constr, np.maximum(ROW_CURVATURE_SHARE * bends, np.sqrt(bends * slopes.to_limit))
        )
    if layout.m:
        constr = _row_units(
            np.where(constr > LIMIT_SHARE * slopes.to_limit, constr, slopes.to_limit)
        )
    slope = max(
        largest(slopes.gradient * scales), CURVATURE_SHARE * curvature, VALUE_SHARE * slopes.value
    )
    objective = 1.0
    if 0 < slope < math.inf and not OBJECTIVE_SLOPES[0] <= slope <= OBJECTIVE_SLOPES[1]:
        objective = 2.0 ** max(round(math.log2(slope) - math.log2(NEW_SLOPE)), -300)
    return Scaling(objective, constr, scales), curvature / objective


def _row_units(slopes: Array) -> Array:
    is_steep = (slopes > ROW_SLOPES[1]) & (slopes < np.inf)
    is_changed = is_steep | ((slopes < ROW_SLOPES[0]) & (slopes > 0))
    if not np.count_nonzero(is_changed):
        return np.ones(len(slopes))
    wanted = np.where(is_steep, STEEP_ROW_SLOPE, NEW_SLOPE)
    return np.where(is_changed, power_of_two(slopes / wanted), 1.0)


def probe_curvature(model: Model, layout: Layout, sample: Sample, scales: Array) -> Probe:
    radius, here = np.zeros(len(sample.x)), sample.values()
    share = LONG_PROBE if largest(scales) > VERY_LONG else PROBE
    share = share if model.roughness is None else NOISY_PROBE
    radius[layout.free] = share * scales
    for stencil in model.stencils:  # A step that the user gave tells of noise.
        if stencil.differences.has_given_steps:
            radius[layout.free] = np.maximum(radius, 4 * stencil.differences.steps)[layout.free]
    step = probe_step(sample.x, radius, model.box, model.interior)
    if step is None or not largest(step):
        return Probe(scales, np.zeros(len(here)), False, True)

    whole, is_sound = model.miss(sample, step), True
    terms = model.linear_change(sample, step, cancels=False)
    is_differenced = model.stencils and not model.has_given_steps
    if is_differenced and np.count_nonzero(np.abs(whole) > LARGEST_MISS * terms):
        # Curvature gives a quarter of the miss at half the step, and a wrong slope a half.
        of_slope = np.abs(4 * model.miss(sample, step / 2) - whole)
        is_sound = not np.count_nonzero(of_slope > LARGEST_MISS * (terms + 50 * np.abs(whole)))
    relative = layout.free_part(step) / scales
    curvature = np.abs(whole) * (2 / relative.dot(relative))
    room = np.minimum(sample.constr - model.constr_lower, model.constr_upper - sample.constr)
    levels = np.abs(np.append(sample.fun / 10, room))
    is_sharp = not (curvature <= SHARP * (terms / share + levels)).all()
    return Probe(scales, np.where(curvature < np.inf, curvature, 0.0), is_sharp, is_sound)
