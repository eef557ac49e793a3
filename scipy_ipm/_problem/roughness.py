"""The one diagnosis of why a model fails to predict: noise, a kink or a wall."""

from enum import StrEnum
from functools import partial

import numpy as np

from .._differences.noise import measure_roughness
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest
from .model import Model, Sample

NOISY = 1e3  # Times the rounding error.
NEW_NOISE = 3.0  # Times what was known.
SAME_PLACE = 0.03  # Of the lengths: the distance over which a measurement holds,
SAME_VALUE = 10.0  # if the objective has not fallen by this factor.


class Cause(StrEnum):
    NONE = ""
    NOISE = "noise"
    KINK = "kink"
    WALL = "wall"


def diagnose(model: Model, sample: Sample, is_brief: bool = False) -> Cause:
    """Measure the roughness here, and fit the difference steps to it.

    The cause is noise only if there is more of it than was known. With `is_brief`, nothing but
    noise is looked for. Where noise was found before, a brief look comes first.
    """
    known, harmful = model.errors(sample), NOISY * model.rounding(sample)
    look = partial(
        measure_roughness,
        model.values,
        sample.x,
        sample.values(),
        model.box,
        model.interior,
        earlier=known,
    )
    was_noisy = model.roughness is not None and bool((known > harmful).any())
    found = look(is_brief=is_brief or was_noisy)
    if (is_brief or was_noisy) and not (found.noise > harmful).any():
        if is_brief:
            return Cause.NONE
        found = look()
    if model.forward_differences() is None:  # The line may have missed the variables that matter.
        terms = model.linear_change(sample, model.box.scales_at(sample.x), cancels=False)
        found = found._replace(variation=np.fmax(found.variation, terms / len(sample.x)))
    model.roughness, model.measured_at = found, Sample(sample.x, sample.fun, sample.constr)
    if found.has_wall:
        return Cause.WALL
    if found.has_kink.any():
        return Cause.KINK
    noise = model.errors(sample)
    is_noisy = noise > harmful
    for stencil in model.stencils:
        parts = (model.part_for(stencil, each) for each in (noise, found.variation, is_noisy))
        stencil.differences.allow_for(*parts)
    return Cause.NOISE if np.count_nonzero(found.noise > NEW_NOISE * known) else Cause.NONE


def known_cause(model: Model, is_noisy: bool) -> Cause:
    """By the last diagnosis."""
    if (found := model.roughness) is None:
        return Cause.NONE
    if found.has_wall or found.has_kink.any():
        return Cause.WALL if found.has_wall else Cause.KINK
    return Cause.NOISE if is_noisy else Cause.NONE


def cause_at(model: Model, sample: Sample) -> Cause:
    """A kink, or noise beyond what is known. Unlike a diagnosis, it changes nothing."""
    found = measure_roughness(model.values, sample.x, sample.values(), model.box, model.interior)
    if found.has_kink.any():
        return Cause.KINK
    known = 0.0 if model.roughness is None else model.roughness.noise
    rounding = EPS * (np.abs(sample.values()) + found.variation)
    is_new = found.noise > np.maximum(NOISY * rounding, NEW_NOISE * known)
    return Cause.NOISE if is_new.any() else Cause.NONE


def is_level_since(model: Model, sample: Sample, multipliers: Array) -> bool:
    """Whether the run has gained only noise since the last diagnosis, however far it has moved."""
    if (earlier := model.measured_at) is None or model.roughness is None:
        return False
    noise = model.roughness.noise  # That of a row moves the objective by its multiplier.
    unseen = noise.item(0) + float(np.abs(multipliers).dot(noise[1:]))
    return abs(earlier.fun - sample.fun) < ROUNDING_MARGIN * unseen


def has_stale_noise(model: Model, sample: Sample) -> bool:
    """Whether noise that would count here was measured elsewhere, as where the values were huge."""
    if (roughness := model.roughness) is None or is_diagnosed_near(model, sample):
        return False
    return bool((roughness.noise > NOISY * model.rounding(sample)).any())


def is_diagnosed_near(model: Model, sample: Sample) -> bool:
    """Noise that was measured elsewhere excuses nothing here."""
    if (earlier := model.measured_at) is None or model.roughness is None:
        return False
    level = abs(sample.fun) + SAME_VALUE * model.roughness.noise.item(0)
    distance = largest((sample.x - earlier.x) / model.box.scales_at(sample.x))
    return distance <= SAME_PLACE and abs(earlier.fun) <= SAME_VALUE * level
