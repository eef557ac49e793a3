"""Fitting the difference steps to the functions: at the start, and when noise is suspected."""

import numpy as np

from .._numbers import SINGLE_EPS, is_single
from .model import Model, Sample
from .noise import measure_noise, wide_probe

MISFIT = 300.0  # A step this far from the one that a variable's size asks for is taken again.
NEW_NOISE = 3.0  # Times what was known.


def find_precision(model: Model, sample: Sample) -> None:
    """Notice differenced functions in single precision, and difference them again."""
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
        find_noise(model, sample)
        fit_steps_to_noise(model, sample)
        model.differentiate(sample)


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
    model.variation, has_grown = measured.variation, False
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
