"""Finding the problem's own units from its start, its limits and its derivatives there."""

import numpy as np

from .._linalg.matrices import row_sizes, scale_columns
from .._numbers import EPS, Array, largest
from .function import Function
from .layout import Layout
from .model import Model, Sample
from .noise import probe_step
from .units import Units, power_of_two
from .variable_sizes import Slopes, estimate_sizes, pooled

VALUE = 1e-4
BEND = 0.1
ROW_BEND = 0.01
ROW_SLOPES = (0.01, 100.0)
ROW_TARGET = 10.0
OBJECTIVE_SLOPES = (1.0, 100.0)
OBJECTIVE_TARGET = 9.9
BIG = 100.0
PROBE = 2e-3
ONE_WEIGHT = np.ones(1)


def choose_units(
    model: Model, layout: Layout, sample: Sample, known: Array | None = None
) -> tuple[Units, float]:
    """Also the objective's curvature in those units, if a probe measured it."""
    gradient, jacobian = np.abs(layout.free_part(sample.gradient)), abs(layout.stack(sample.jacobians))
    rows = sample.rows[layout.rows]
    below, above = rows - model.row_lower[layout.rows], model.row_upper[layout.rows] - rows
    to_limit = np.minimum(np.abs(below), np.abs(above))
    curvature = _given_curvature(model, sample)
    if curvature is not None:
        curvature = np.abs(layout.free_part(curvature))
    if known is not None:
        sizes = known
    elif not model.box.has_given_sizes:
        violation = np.maximum(-np.minimum(below, above), 0.0)
        slopes = Slopes(abs(sample.fun), gradient, np.zeros(layout.n) if curvature is None else curvature, jacobian, to_limit, violation)
        sizes = estimate_sizes(model, layout, sample, slopes)
        model.box.typical[layout.free] = sizes
        sizes = pooled(sizes)
    else:
        sizes = layout.free_part(model.box.typical)
    sizes = power_of_two(sizes)
    slope, row_slopes = largest(gradient * sizes), row_sizes(scale_columns(jacobian, sizes))
    bend = 0.0
    if curvature is None:
        bends = _probed_curvature(model, layout, sample, sizes)
        bend = bends.item(0)
        row_slopes = np.fmax(row_slopes, ROW_BEND * bends[1:][layout.rows])
    else:
        bend = largest(curvature * sizes * sizes)
    row_slopes = np.where(row_slopes > 1e-6 * to_limit, row_slopes, to_limit)
    slope = max(slope, BEND * bend)
    slope = max(slope, VALUE * abs(sample.fun))
    objective = unit_for(np.array([slope]), OBJECTIVE_SLOPES, OBJECTIVE_TARGET).item()
    return Units(objective, unit_for(row_slopes, ROW_SLOPES, ROW_TARGET), sizes), bend / objective


def unit_for(slopes: Array, band: tuple[float, float], target: float) -> Array:
    low, high = band
    is_fine = ((low <= slopes) & (slopes <= high)) | ~(slopes > 0) | (slopes == np.inf)
    return np.where(is_fine, 1.0, power_of_two(slopes / np.where(slopes > high, max(target, BIG * (target == 10)), target)))


def _given_curvature(model: Model, sample: Sample) -> Array | None:
    """The diagonal of the objective's Hessian, if that is given as a matrix."""
    objective: Function = model.objective
    if not callable(objective.hessian):
        return None
    matrix = objective.given_hessian(sample.x, ONE_WEIGHT, keep=True).matrix
    return None if matrix is None else np.nan_to_num(matrix.diagonal(), posinf=0, neginf=0)


def _probed_curvature(model: Model, layout: Layout, sample: Sample, sizes: Array) -> Array:
    """Of the objective and each row, along one step of the given sizes."""
    radius = np.zeros(len(sample.x))
    radius[layout.free] = PROBE * sizes
    step = probe_step(sample.x, radius, model.box, model.interior)
    if step is None or not step.any():
        return np.zeros(1 + len(sample.rows))
    moved = model.evaluate(model.box.clip(sample.x + step))
    linear = [np.nan_to_num(sample.gradient[None]) @ step, *(np.nan_to_num(J) @ step if isinstance(J, np.ndarray) else np.nan_to_num(J @ step) for J in sample.jacobians)]
    error = np.abs(moved.values() - sample.values() - np.concatenate(linear))
    relative = layout.free_part(step) / sizes
    return np.nan_to_num(2 * error / relative.dot(relative), posinf=0)
