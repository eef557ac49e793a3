"""Fitting the difference steps to the functions: at the start, and when noise is suspected."""

import numpy as np

from .._linalg.matrices import entries
from .._numbers import SINGLE_EPS, Array, is_single
from .differences import with_entry
from .model import Model, Sample
from .noise import measure_noise, wide_probe
from .stencil import Stencil

VISIBLE = 1e3  # A change this many times the rounding error of a value gives a slope.
STEP_GROWTH = 1e4
LONGEST_STEP = 1e-4  # Times the variable's size, or 1 if that is more.
NEW_NOISE = 3.0  # Times what was known.


def differentiate_first(model: Model, sample: Sample) -> None:
    """Differentiate at the start, again with longer steps if the first were lost in rounding."""
    model.differentiate(sample)
    if any(stencil.differences.looks_rounded for stencil in model.stencils):
        # Round data can give round values, so single precision is confirmed at a wider step.
        probe = wide_probe(model.values, sample.x, model.box, model.interior)
        if probe is not None and _find_single_precision(model, sample.values(), probe.value):
            adapt_to_noise(model, sample)
            model.differentiate(sample)
    if any([_enlarge_hidden_variables(model, stencil, sample) for stencil in model.stencils]):  # noqa: C419
        model.differentiate(sample)


def _find_single_precision(model: Model, here: Array, there: Array) -> bool:
    is_found = False
    for function in model.functions:
        own = model.positions(function)
        if (here[own] != there[own]).any() and is_single(here[own]) and is_single(there[own]):
            function.precision, is_found = SINGLE_EPS, True
    return is_found


def _enlarge_hidden_variables(model: Model, stencil: Stencil, sample: Sample) -> bool:
    """Find the size of each variable whose step changed nothing. True if one has grown."""
    differences, box, x = stencil.differences, model.box, sample.x
    if len(model.stencils) > 1 or differences.pattern is not None or differences.has_given_steps:
        return False
    value = model.values_of(stencil, sample)
    precision = max(function.precision for function in stencil.functions)
    visible = VISIBLE * precision * np.abs(value)
    blocks = [sample.gradient[None], *sample.jacobians]
    slopes = np.vstack([entries(blocks[model.functions.index(f)]).reshape(-1, len(x)) for f in stencil.functions])
    is_hidden = (np.abs(slopes) * differences.steps <= visible[:, None]).all(axis=0)
    has_grown = False
    for j in np.flatnonzero(is_hidden & value.any()):
        size, step = box.sizes(x)[j], differences.steps[j]
        while step < LONGEST_STEP * max(size, 1.0):
            step *= STEP_GROWTH
            target = x[j] + step if x[j] + step < box.upper[j] else x[j] - step
            moved = with_entry(x, j, target)
            if not box.lower[j] < target or not model.is_inside(moved):
                break
            change = np.abs(next(stencil.values([moved])) - value)
            if (change > visible).any():
                # The change may be all curvature, so only its square root is evidence of size.
                found = step / np.sqrt(np.nanmax(change / np.abs(value)))
                if found > 10 * size:
                    box.typical[j], has_grown = found, True
                break
    return has_grown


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
