"""The slack form at the user's start, with the scaling that the problem shows there."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import proxy

import numpy as np

from .._differences.box import Interior, TypicalScales, probe_step, push_inside
from .._differences.calibration import Calibration
from .._linalg.matrices import is_finite
from .._numbers import Array, largest
from .._problem.function import NotFiniteError
from .._problem.layout import Layout
from .._problem.model import Model, Sample
from .._problem.point import Point
from .._problem.roughness import diagnose, for_rounding
from .._problem.scaling import power_of_two
from .._problem.slack_form import SlackProblem
from .factors import choose_scaling
from .survey import SHARP, Probe, Survey
from .typical import SAME_SCALE, Slopes, shortened, typical_scales, variable_factors

STALE_STEPS = 100.0  # Differences are taken again if a step changes by this factor.
LEAST_SCALE = 0.01  # Of a variable's scaling factor.
PUSH = 1e-2  # Of a typical scale, off a bound that is no place to start from.


class InitialScaling(NamedTuple):
    problem: SlackProblem
    point: Point
    """The user's start, moved only far enough to be strictly inside the bounds."""
    curvature: float
    """The objective's, scaled, roughly."""


def scale_at_start(model: Model, x: Array, earlier: Array | None = None) -> InitialScaling:
    """`earlier` holds the typical scales of a warm start, which then need no measuring.

    Raises `NotFiniteError` if the problem is undefined at x and beside it.
    """
    if model.has_keep_feasible:
        model.interior = Interior(partial(Model.is_inside, proxy(model)), x)
    layout, calibration, box = Layout(model), model.first_calibration(), model.box
    earlier = None if box.has_given_scales else earlier
    if earlier is not None:
        calibration = calibration._replace(scales=TypicalScales.around(x, earlier))
    survey = Survey(model, layout, _first_sample(model, x, calibration), calibration)
    if model.stencils:
        survey = _recalibrated(survey, for_rounding(model, survey.sample, calibration))
    guess = layout.free_part(calibration.scales.at(survey.sample.x) if earlier is None else earlier)
    is_warm = earlier is not None
    slopes, factors, probe, is_sharp = survey.slopes(), variable_factors(guess), None, False
    is_long = largest(factors) > SAME_SCALE and not is_warm
    if layout.n and (model.stencils or is_long):
        probe = survey.probe(factors)
        is_sharp = (is_long and probe.is_sharp) or not probe.has_sound_slopes
        if not probe.has_sound_slopes:  # Scales that are fitted to noise would be wrong too.
            calibration = diagnose(
                model, survey.sample, survey.calibration, is_brief=True
            ).calibration
            better = _recalibrated(survey, calibration)
            if better.sample is not survey.sample:
                slopes, probe, is_sharp = better.slopes(), None, not calibration.is_noisy
            survey = better
    if is_warm or (box.has_given_scales and not is_sharp):
        return _scaled(survey, slopes, factors if is_warm else power_of_two(guess), probe)
    is_zero = layout.free_part(box.start == 0) & (not box.has_given_scales)
    bounds = layout.free_part(box.lower), layout.free_part(box.upper)
    scales = typical_scales(guess, is_zero, bounds, slopes, survey.respond, is_sharp)
    # A slope may be small only here, as that of a product is at zero.
    if largest(scales / guess) > SHARP and survey.probe(variable_factors(scales)).is_sharp:
        scales = np.minimum(scales, np.maximum(guess, 1.0))
    better, factors = _with_scales(survey, scales)
    return _scaled(
        better, slopes if better.sample is survey.sample else better.slopes(), factors, probe
    )


def scale_at(problem: SlackProblem, sample: Sample, scales: Array | None) -> InitialScaling:
    """The problem with the scaling that it shows at another point.

    Any `scales` replace the typical ones, but curvature may shorten them.
    """
    survey = Survey(problem.model, problem.layout, sample, problem.calibration)
    slopes, factors = survey.slopes(), problem.scaling.of_variables
    if scales is not None:
        scales = shortened(problem.layout.free_part(scales), slopes, survey.respond)
        survey, factors = _with_scales(survey, scales)
    return _scaled(survey, slopes if survey.sample is sample else survey.slopes(), factors, None)


def _with_scales(survey: Survey, scales: Array) -> tuple[Survey, Array]:
    """Adopt these typical scales, and return the variables' scaling factors too."""
    x, old, factors = survey.sample.x, survey.calibration, variable_factors(scales)
    least = old.scales.at(x)
    least[survey.layout.free] = np.maximum(scales, LEAST_SCALE * factors)
    calibration = old._replace(scales=TypicalScales.around(x, least))
    return _recalibrated(survey, calibration), factors


def _recalibrated(survey: Survey, calibration: Calibration) -> Survey:
    """Difference again if the steps are now far from those that were taken."""
    model, sample = survey.model, survey.sample
    for stencil, estimate in zip(model.stencils, sample.estimates, strict=True):
        ratios = stencil.differences.steps(sample.x, calibration) / estimate.steps
        if largest(np.log(ratios[model.free])) > np.log(STALE_STEPS):
            sample = Sample(sample.x, sample.fun, sample.constr)
            model.differentiate(sample, calibration)
            break
    return replace(survey, sample=sample, calibration=calibration)


def _scaled(survey: Survey, slopes: Slopes, factors: Array, probe: Probe | None) -> InitialScaling:
    scaling, curvature = choose_scaling(survey, slopes, factors, probe)
    problem = SlackProblem(survey.model, survey.layout, scaling, survey.calibration, survey.sample)
    if (point := problem.point_at(problem.unadjusted(survey.sample), survey.sample)) is None:
        raise NotFiniteError("the problem")
    return InitialScaling(problem, point, curvature)


def _first_sample(model: Model, x: Array, calibration: Calibration) -> Sample:
    """Evaluate at x, or beside it if x is a pole, or a kink such as the origin of a norm."""
    try:
        return _finite_sample(model, x, calibration)
    except NotFiniteError:
        box, scales = model.box, calibration.scales.at(x)
        inside = push_inside(x, box.lower, box.upper, PUSH, scales)
        step = probe_step(inside, PUSH * scales / 2, box, Interior(model.is_inside, x))
        for beside in (inside, inside if step is None else inside + step):
            if not np.array_equal(beside, x) and model.is_inside(beside):
                with suppress(NotFiniteError):
                    return _finite_sample(model, beside, calibration)
        raise


def _finite_sample(model: Model, x: Array, calibration: Calibration) -> Sample:
    sample = model.evaluate(x)
    if not is_finite(values := sample.values()):
        culprit = next(f for f in model.functions if not is_finite(values[model.positions(f)]))
        raise NotFiniteError(culprit.name)
    model.differentiate(sample, calibration)
    derivatives = [sample.gradient[None], *sample.jacobians]
    for function, derivative in zip(model.functions, derivatives, strict=True):
        # A fixed variable is not differenced, and its derivative is not needed.
        if not is_finite(derivative) and not is_finite(
            (np.ones(function.size) @ derivative)[model.free]
        ):
            raise NotFiniteError(f"the derivative of {function.name}")
    return sample
