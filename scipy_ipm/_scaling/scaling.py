"""Choosing the first units, from the start, the limits and the derivatives there."""

import math

import numpy as np

from .._differences.noise import probe_step
from .._linalg.matrices import magnitudes, row_sizes, scale_columns
from .._numbers import ROUNDING_MARGIN, SINGLE_EPS, Array, is_single, largest
from .._problem.layout import Layout
from .._problem.model import Model, Sample
from .._problem.units import Units, power_of_two
from .variable_sizes import Slopes, estimate_sizes, pooled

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
LEAST_TYPICAL = 0.01  # Of a variable's unit.
PROBE = 2e-3  # The step that shows the curvature, relative to the variables' sizes.


def choose_units(
    model: Model, layout: Layout, sample: Sample, known: Units | None = None
) -> tuple[Units, float]:
    """With them comes the objective's curvature. With `known`, the variables keep their units."""
    slopes, has_hessian = _slopes(model, layout, sample)
    if known is not None:
        sizes = known.of_variables
    elif model.box.has_given_sizes:
        sizes = power_of_two(layout.free_part(model.box.typical))
    else:
        own = estimate_sizes(model, layout, sample, slopes)
        sizes = pooled(own)
        model.box.typical[layout.free] = np.maximum(own, LEAST_TYPICAL * sizes)
    rows = row_sizes(scale_columns(slopes.jacobian, sizes)) if layout.m else slopes.to_limit
    if has_hessian:
        curvature = largest(slopes.curvature * sizes * sizes)
    else:
        probed = _probe_curvature(model, layout, sample, sizes)
        curvature = probed.item(0)
        # A row that is flat here still has a slope where its curvature takes it to its limit.
        bends = probed[1:][layout.rows]
        rows = np.fmax(
            rows, np.maximum(ROW_CURVATURE_SHARE * bends, np.sqrt(bends * slopes.to_limit))
        )
    if layout.m:
        rows = np.where(rows > LIMIT_SHARE * slopes.to_limit, rows, slopes.to_limit)
        rows = row_units(rows, ROW_SLOPES, STEEP_ROW_SLOPE)
    slope = max(
        largest(slopes.gradient * sizes), CURVATURE_SHARE * curvature, VALUE_SHARE * slopes.value
    )
    objective = objective_unit(slope, OBJECTIVE_SLOPES)
    return Units(objective, rows, sizes), curvature / objective


def objective_unit(slope: float, kept: tuple[float, float]) -> float:
    if kept[0] <= slope <= kept[1] or not 0 < slope < math.inf:
        return 1.0
    return power_of_two(np.array([slope / NEW_SLOPE])).item()


def row_units(slopes: Array, kept: tuple[float, float], steep: float = NEW_SLOPE) -> Array:
    is_steep = (slopes > kept[1]) & (slopes < np.inf)
    is_changed = is_steep | ((slopes < kept[0]) & (slopes > 0))
    if not np.count_nonzero(is_changed):
        return np.ones(len(slopes))
    return np.where(is_changed, power_of_two(slopes / np.where(is_steep, steep, NEW_SLOPE)), 1.0)


def _slopes(model: Model, layout: Layout, sample: Sample) -> tuple[Slopes, bool]:
    """Also whether the objective's Hessian is given as a matrix."""
    rows, objective = sample.rows[layout.rows], model.objective
    room = np.minimum(rows - layout.row_limits[0], layout.row_limits[1] - rows)
    hessian = None
    if callable(objective.hessian):
        hessian = objective.given_hessian(sample.x, np.ones(1), keep=True).matrix
    if hessian is None:
        curvature = np.zeros(layout.n)
    else:
        curvature = np.abs(layout.free_part(hessian.diagonal()))
        if not largest(curvature) < np.inf:
            curvature[~(curvature < np.inf)] = 0.0
    gradient = np.abs(layout.free_part(sample.gradient))
    jacobian = magnitudes(layout.stack(sample.jacobians))
    value = max(abs(sample.fun) - ROUNDING_MARGIN * objective.noise.item(), 0.0)
    slopes = Slopes(value, gradient, curvature, jacobian, np.abs(room), np.maximum(-room, 0.0))
    return slopes, hessian is not None


def _probe_curvature(model: Model, layout: Layout, sample: Sample, sizes: Array) -> Array:
    """Of the objective and each of the user's rows, from one step in units of `sizes`."""
    radius = np.zeros(len(sample.x))
    radius[layout.free] = PROBE * sizes
    step = probe_step(sample.x, radius, model.box, model.interior)
    if step is None or not largest(step):
        return np.zeros(1 + len(sample.rows))
    here, there = sample.values(), model.evaluate(model.box.clip(sample.x + step)).values()
    # A generic point gives a value in single precision only if the function works in it.
    if there.item(0) != here.item(0) and is_single(there[:1]) and is_single(here[:1]):
        model.objective.precision = SINGLE_EPS
    linear = model.linear_change(sample, step)
    relative = layout.free_part(step) / sizes
    curvature = np.abs(there - here - linear) * (2 / relative.dot(relative))
    return np.where(curvature < np.inf, curvature, 0.0)
