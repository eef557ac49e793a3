"""The slack form at the user's start, in the units that the problem shows there."""

from typing import NamedTuple

import numpy as np

from .._differences.differences import Interior, push_inside
from .._differences.noise import probe_step
from .._linalg.matrices import is_finite
from .._numbers import Array
from .._problem.difference_steps import find_precision, refit_steps
from .._problem.function import NotFiniteError
from .._problem.layout import Layout
from .._problem.model import Model, Sample
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .._problem.units import Units
from .scaling import choose_units
from .zero_starts import find_zero_starts

PUSH = 1e-2  # Of a variable's size, off a bound that is no place to start from.


class Origin(NamedTuple):
    problem: SlackProblem
    point: Point
    """The user's start, moved only far enough to be strictly inside the bounds."""
    curvature: float
    """The objective's, roughly, in our units."""


def find_origin(model: Model, x: Array) -> Origin:
    """Raises `NotFiniteError` if the problem is undefined at x and beside it."""
    if model.has_kept_rows:
        model.interior = Interior(model.is_inside, x)
    return origin_at(model, Layout(model), _first_sample(model, x))


def origin_at(model: Model, layout: Layout, sample: Sample, known: Units | None = None) -> Origin:
    """With `known`, the variables keep their units from there."""
    units, curvature = choose_units(model, layout, sample, known)
    if known is None and refit_steps(model, sample):
        units, curvature = choose_units(model, layout, sample, units)
    problem = SlackProblem(model, layout, units, sample)
    if (point := problem.point_from(sample)) is None:
        raise NotFiniteError("the problem")
    return Origin(problem, point, curvature)


def _first_sample(model: Model, x: Array) -> Sample:
    """At x, or beside it if x is a pole on a bound, or a kink such as the origin of a norm."""
    try:
        return _finite_sample(model, x)
    except NotFiniteError as error:
        box, sizes = model.box, model.box.sizes(x)
        beside = push_inside(x, box.lower, box.upper, PUSH, sizes)
        if error.is_derivative:
            step = probe_step(beside, PUSH * sizes, box, Interior(model.is_inside, x))
            beside = beside if step is None else beside + step / 2
        if np.array_equal(beside, x) or not model.is_inside(beside):
            raise
    return _finite_sample(model, beside)


def _finite_sample(model: Model, x: Array) -> Sample:
    sample = model.evaluate(x)
    if not is_finite(values := sample.values()):
        culprit = next(f for f in model.functions if not is_finite(values[model.positions(f)]))
        raise NotFiniteError(culprit.name)
    find_zero_starts(model, sample)
    model.differentiate(sample)
    find_precision(model, sample)
    derivatives = [sample.gradient[None], *sample.jacobians]
    for function, derivative in zip(model.functions, derivatives, strict=True):
        # A fixed variable is not differenced, and its derivative is not needed.
        if not is_finite(derivative) and not is_finite(
            (np.ones(function.size) @ derivative)[model.free]
        ):
            raise NotFiniteError(f"the derivative of {function.name}", is_derivative=True)
    return sample
