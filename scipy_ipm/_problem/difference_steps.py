"""Fitting the difference steps to the functions: at the start, and when noise is suspected."""

import numpy as np

from .._numbers import SINGLE_EPS, Array, is_single
from .model import Model, Sample
from .noise import measure_noise, wide_probe

VISIBLE = 1e3  # A change this many times the rounding error of a value gives a slope.
MISFIT = 300.0  # A step this far from the one that a variable's size asks for is taken again.
NEW_NOISE = 3.0  # Times what was known.


def find_precision(model: Model, sample: Sample) -> None:
    """Notice functions in single precision, and differentiate again if any was differenced."""
    if not any(stencil.differences.looks_rounded for stencil in model.stencils):
        return
    # Round data can give round values, so single precision is confirmed at a wider step.
    probe = wide_probe(model.values, sample.x, model.box, model.interior)
    if probe is None:
        return
    here, there, is_found = sample.values(), probe.value, False
    for function in model.functions:
        own = model.positions(function)
        if (here[own] != there[own]).any() and is_single(here[own]) and is_single(there[own]):
            function.precision, is_found = SINGLE_EPS, True
    if is_found:
        adapt_to_noise(model, sample)
        model.differentiate(sample)


def refit_steps(model: Model, sample: Sample) -> bool:
    """Difference again if the variables' sizes have left the last steps far out."""
    for stencil in model.stencils:
        differences = stencil.differences
        ratios = (differences.step_sizes(sample.x) / differences.steps)[model.free]
        if differences.scheme != "cs" and len(ratios) and not 1 / MISFIT < ratios.min() <= ratios.max() < MISFIT:
            model.differentiate(sample)
            return True
    return False


def adapt_to_noise(model: Model, sample: Sample) -> bool:
    """Measure each function's noise, and fit the differences to it. True if either changed."""
    value = sample.values()
    measured = measure_noise(model.values, sample.x, value, model.box, model.interior)
    if measured is None:
        return False
    has_changed, level = False, np.abs(value)
    for function in model.functions:
        own = model.positions(function)
        level[own] *= function.precision
        if not function.is_linear:
            noise = measured.level[own]
            has_changed |= bool(np.any(noise > NEW_NOISE * (function.noise + level[own])))
            function.noise, level[own] = noise, np.maximum(noise, level[own])
    for stencil in model.stencils:
        parts = model.part_for(stencil, level), model.part_for(stencil, measured.variation)
        has_changed |= stencil.differences.adapt(*parts)
    return has_changed
