"""The one diagnosis of why a model fails to predict: noise, a kink or a domain boundary."""

from enum import StrEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from .._differences.calibration import SIMULATION_NOISE, Calibration
from .._differences.noise import measure_roughness
from .._linalg.matrices import to_dense
from .._numbers import EPS, Array, largest
from .model import Model, Sample

NOISY = 1e3  # Times the rounding error.
NEW_NOISE = 3.0  # Times what was known.
FORWARD_NOISE = 1e-10  # The relative noise up to which forward differences are of use.
SAME_PLACE = 0.03  # Of the typical scales: the distance over which a diagnosis holds,
SAME_VALUE = 10.0  # if the objective has not fallen by this factor.


class Cause(StrEnum):
    NONE = ""
    NOISE = "noise"
    KINK = "kink"
    BOUNDARY = "boundary"


class Diagnosis(NamedTuple):
    x: Array
    fun: float
    cause: Cause
    """The cause is noise only if there is more noise than was known."""
    calibration: Calibration
    """The calibration holds the noise that was found."""

    def holds_at(self, sample: Sample) -> bool:
        """Noise that was measured elsewhere, as where the values were huge, excuses nothing."""
        level = abs(sample.fun) + SAME_VALUE * self.calibration.noise.item(0)
        distance = largest((sample.x - self.x) / self.calibration.scales.at(sample.x))
        return distance <= SAME_PLACE and abs(self.fun) <= SAME_VALUE * level


def diagnose(
    model: Model, sample: Sample, calibration: Calibration, is_brief: bool = False
) -> Diagnosis:
    """Find the cause of roughness, or with `is_brief` only noise. Known noise is checked first."""
    x, rounding, scales = sample.x, model.rounding(sample), calibration.scales.at(sample.x)
    known = rounding + calibration.noise
    look = partial(
        measure_roughness, model.values, x, sample.values(), scales, model.box, model.interior
    )
    found = look(is_brief or calibration.is_noisy, known, rounding / EPS)
    if calibration.is_noisy and not is_brief and not (found.noise > NOISY * rounding).any():
        found = look(False, known, rounding / EPS)
    variation = found.variation
    if calibration.order > 1 or not model.stencils:  # The line may miss the variables that matter.
        variation = np.fmax(variation, model.linear_change(sample, scales, cancels=False) / len(x))
    cause = Cause.NOISE if (found.noise > NEW_NOISE * known).any() else Cause.NONE
    if found.has_boundary or found.has_kink.any():
        cause = Cause.BOUNDARY if found.has_boundary else Cause.KINK
        return Diagnosis(x, sample.fun, cause, calibration)
    calibration = _for_errors(model, calibration, rounding + found.noise, variation)
    calibration = calibration._replace(
        noise=found.noise,
        is_noisy=bool((found.noise > NOISY * rounding + SAME_VALUE * EPS * variation).any()),
        variation=variation.item(0),
        longest=np.inf if cause is Cause.NOISE else calibration.longest,
    )
    return Diagnosis(x, sample.fun, cause, calibration)


def for_rounding(model: Model, sample: Sample, calibration: Calibration) -> Calibration:
    """Lengthen the steps so that a large value's rounding does not swallow a change of 1."""
    terms = model.linear_change(sample, calibration.scales.at(sample.x), cancels=False)
    return _for_errors(model, calibration, EPS * np.abs(sample.values()), np.fmax(terms, 1.0))


def _for_errors(
    model: Model, calibration: Calibration, errors: Array, variation: Array
) -> Calibration:
    """The differenced values share each step, so the noisiest sets it."""
    is_differenced = np.zeros(len(errors), dtype=bool)
    for function in model.functions:
        is_differenced[model.positions(function)] = function.differences is not None
    share = (errors / variation).max(
        initial=SIMULATION_NOISE, where=is_differenced & (variation > 0)
    )
    return calibration._replace(
        relative_noise=share, order=max(calibration.order, 2 if share > FORWARD_NOISE else 1)
    )


def finer_differences(
    model: Model, sample: Sample, calibration: Calibration, factor: float
) -> Calibration | None:
    """Go from forward to central differences, and then to steps that suit the curvature.

    None unless some step would change by more than `factor`.
    """
    x, errors = sample.x, model.rounding(sample) + calibration.noise
    longest, room = np.full(len(x), np.inf), np.minimum(x - model.box.lower, model.box.upper - x)
    for stencil, (jacobian, _, _, curvature) in zip(model.stencils, sample.estimates, strict=True):
        if stencil.differences.order(calibration) == 1:
            return calibration._replace(
                order=2, relative_noise=max(calibration.relative_noise, SIMULATION_NOISE)
            )
        if curvature is not None and not stencil.differences.has_given_steps:
            values, own = model.values_of(stencil, sample), model.part_for(stencil, errors)
            steps = calibration.longest_steps(
                x, room, values, own, np.abs(to_dense(jacobian)), curvature
            )
            longest = np.minimum(longest, steps)
    finer = calibration._replace(longest=longest)
    change = largest(np.log(finer.steps(x, 2) / calibration.steps(x, 2)))
    return finer if change > np.log(factor) else None
