"""The slack form at the user's start, in the units that the problem shows there."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple
from weakref import proxy

import numpy as np

from .._differences.box import Interior, probe_step, push_inside
from .._linalg.matrices import is_finite
from .._numbers import Array, largest
from .._problem.function import NotFiniteError
from .._problem.layout import Layout
from .._problem.model import Model, Sample
from .._problem.point import Point
from .._problem.roughness import Cause, diagnose
from .._problem.slack_form import SlackProblem
from .factors import (
    Probe,
    adopt_lengths,
    choose_scaling,
    find_lengths,
    probe_curvature,
    read_slopes,
)
from .typical import Slopes, pooled, shortened

LONG = 10.0  # A length above this may be only a distance from a far zero.
MISFIT = 100.0  # A step this far from the one that a variable's length asks for is taken again.
PUSH = 1e-2  # Of a variable's size, off a bound that is no place to start from.


class InitialScaling(NamedTuple):
    problem: SlackProblem
    point: Point
    """The user's start, moved only far enough to be strictly inside the bounds."""
    curvature: float
    """The objective's, roughly, in our units."""


def scale_at_start(model: Model, x: Array) -> InitialScaling:
    """Raises `NotFiniteError` if the problem is undefined at x and beside it."""
    if model.has_keep_feasible:
        model.interior = Interior(partial(Model.is_inside, proxy(model)), x)
    layout, sample = Layout(model), _first_sample(model, x)
    guess, probe, is_in_doubt = pooled(layout.free_part(model.box.scales_at(x))), None, False
    is_long = largest(guess) > LONG
    if layout.n and (model.stencils or is_long):
        # This caches a given Hessian, before the probe moves the user's program elsewhere.
        read_slopes(model, layout, sample)
        probe = probe_curvature(model, layout, sample, guess)
        is_in_doubt = (is_long and probe.is_sharp) or not probe.has_sound_slopes
        # TypicalScales that are fitted to noise would be wrong too.
        if not probe.has_sound_slopes and diagnose(model, sample, is_brief=True) is Cause.NOISE:
            model.differentiate(sample)
            probe, is_in_doubt = None, False
    return _in_own_units(model, layout, sample, is_in_doubt, probe)


def scale_at(problem: SlackProblem, sample: Sample, keeps_lengths: bool) -> InitialScaling:
    """The problem in the units that it shows at another point.

    Unless `keeps_lengths`, this revises the model's lengths.
    """
    model, layout = problem.model, problem.layout
    slopes, scales = read_slopes(model, layout, sample), problem.scaling.of_variables
    if not keeps_lengths:
        scales = adopt_lengths(model, layout, sample.x, shortened(model, layout, sample, slopes))
    return _origin(model, layout, sample, slopes, scales, None)


def _in_own_units(
    model: Model, layout: Layout, sample: Sample, is_in_doubt: bool, probe: Probe | None
) -> InitialScaling:
    """The sample is differenced again if its steps were far from what the lengths ask for."""
    slopes = read_slopes(model, layout, sample)
    scales = find_lengths(model, layout, sample, slopes, is_in_doubt)
    if model.step_misfit(sample.x) > MISFIT:
        model.differentiate(sample)
        slopes = read_slopes(model, layout, sample)
    return _origin(model, layout, sample, slopes, scales, probe)


def _origin(
    model: Model, layout: Layout, sample: Sample, slopes: Slopes, scales: Array, probe: Probe | None
) -> InitialScaling:
    scaling, curvature = choose_scaling(model, layout, sample, slopes, scales, probe)
    problem = SlackProblem(model, layout, scaling, sample)
    if (point := problem.point_from(sample)) is None:
        raise NotFiniteError("the problem")
    return InitialScaling(problem, point, curvature)


def _first_sample(model: Model, x: Array) -> Sample:
    """At x, or beside it if x is a pole, or a kink such as the origin of a norm."""
    try:
        return _finite_sample(model, x)
    except NotFiniteError:
        box, scales = model.box, model.box.scales_at(x)
        inside = push_inside(x, box.lower, box.upper, PUSH, scales)
        step = probe_step(inside, PUSH * scales / 2, box, Interior(model.is_inside, x))
        for beside in (inside, inside if step is None else inside + step):
            if not np.array_equal(beside, x) and model.is_inside(beside):
                with suppress(NotFiniteError):
                    return _finite_sample(model, beside)
        raise


def _finite_sample(model: Model, x: Array) -> Sample:
    sample = model.evaluate(x)
    if not is_finite(values := sample.values()):
        culprit = next(f for f in model.functions if not is_finite(values[model.positions(f)]))
        raise NotFiniteError(culprit.name)
    model.differentiate(sample)
    derivatives = [sample.gradient[None], *sample.jacobians]
    for function, derivative in zip(model.functions, derivatives, strict=True):
        # A fixed variable is not differenced, and its derivative is not needed.
        if not is_finite(derivative) and not is_finite(
            (np.ones(function.size) @ derivative)[model.free]
        ):
            raise NotFiniteError(f"the derivative of {function.name}")
    return sample
