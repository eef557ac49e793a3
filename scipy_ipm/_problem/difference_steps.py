"""Fitting the difference steps to the functions: at the start, and when noise is suspected."""

import math

import numpy as np

from .._differences.differences import DEFAULT_STEPS
from .._differences.noise import WIDE_STEP, measure_noise, wide_probe
from .._linalg.krylov import generic_direction
from .._numbers import SINGLE_EPS, is_single
from .model import Model, Sample

MISFIT = 300.0  # A step this far from the one that a variable's size asks for is taken again.
HARMFUL_NOISE = 1e-12  # Relative. Forward differences then have fewer than four digits.
NEW_NOISE = 3.0  # Times what was known.


def find_precision(model: Model, sample: Sample) -> None:
    """Notice noise or single precision in the differenced functions, and difference them again."""
    if _is_single_precision(model, sample) or _is_noisy(model, sample):
        find_noise(model, sample)
        fit_steps_to_noise(model, sample)
        model.differentiate(sample)


def _is_single_precision(model: Model, sample: Sample) -> bool:
    """Also marks the functions that are."""
    if not any(stencil.differences.looks_rounded for stencil in model.stencils):
        return False
    # Round data can give round values, so single precision is confirmed at a wider step.
    probe = wide_probe(model.values, sample.x, model.box, model.interior)
    if probe is None:
        return False
    here, there, is_found = sample.values(), probe.value, False
    for function in model.functions:
        own = model.positions(function)
        if (here[own] != there[own]).any() and is_single(here[own]) and is_single(there[own]):
            function.precision, is_found = SINGLE_EPS, True
    return is_found


def _is_noisy(model: Model, sample: Sample) -> bool:
    """Whether forward differences fail to predict one more value, at a step as short as theirs."""
    forward, box, x = model.forward_differences(), model.box, sample.x
    if forward is None or forward.has_given_steps or model.has_kept_rows or not len(model.free):
        return False
    beside = box.clip(x + box.fitted(x, forward.steps * np.abs(generic_direction(len(x)))))
    here, linear = sample.values(), model.linear_change(sample, beside - x)
    miss = np.abs(model.evaluate(beside).values() - here - linear) / math.sqrt(len(x))
    sizes = np.abs(here) + np.abs(linear) / DEFAULT_STEPS["2-point"]
    if not np.count_nonzero(miss > HARMFUL_NOISE * sizes):
        return False
    # Curvature or a kink can do the same, and only a full measurement tells those from noise.
    if (probe := wide_probe(model.values, x, box, None)) is None:
        return False
    if not (miss > HARMFUL_NOISE * (sizes + np.abs(probe.value - here) / WIDE_STEP)).any():
        return False
    noise = measure_noise(model.values, x, here, box, None)
    return noise is not None and (noise.level > HARMFUL_NOISE * (sizes + noise.variation)).any()


def refit_steps(model: Model, sample: Sample) -> bool:
    """Difference again if the variables' sizes have left the last steps far out."""
    for stencil in model.stencils if len(model.free) else ():
        differences = stencil.differences
        ratios = (differences.step_sizes(sample.x) / differences.steps)[model.free]
        if differences.scheme != "cs" and not 1 / MISFIT < ratios.min() <= ratios.max() < MISFIT:
            model.differentiate(sample)
            return True
    return False


def find_noise(model: Model, sample: Sample) -> bool:
    """Measure each function's noise. True if any is more than was known."""
    value = sample.values()
    measured = measure_noise(model.values, sample.x, value, model.box, model.interior)
    if measured is None:
        return False
    model.variation, model.measured_at, has_grown = measured.variation, sample.x, False
    for function in model.functions:
        if not function.is_linear:
            own = model.positions(function)
            known = function.noise + function.precision * np.abs(value[own])
            has_grown |= bool(np.any(measured.level[own] > NEW_NOISE * known))
            function.noise = measured.level[own]
    return has_grown


def fit_steps_to_noise(model: Model, sample: Sample) -> bool:
    """Take central steps that suit the measured noise. True if they differ from the last."""
    if model.variation is None:
        return False
    value, has_changed = np.abs(sample.values()), False
    level = np.concatenate(
        [np.maximum(f.noise, f.precision * value[model.positions(f)]) for f in model.functions]
    )
    for stencil in model.stencils:
        parts = model.part_for(stencil, level), model.part_for(stencil, model.variation)
        has_changed |= stencil.differences.adapt(*parts)
    return has_changed
