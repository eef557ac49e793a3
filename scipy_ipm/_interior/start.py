"""Where a run starts, and its first iterate: near x0, or afresh after a stall."""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.krylov import generic_direction
from .._linalg.matrices import is_finite
from .._numbers import Array, largest
from .._problem.difference_steps import find_precision, refit_steps
from .._problem.differences import Interior, push_inside
from .._problem.function import NotFiniteError
from .._problem.layout import Layout
from .._problem.model import Model, Sample
from .._problem.noise import probe_step
from .._problem.point import Point
from .._problem.scaling import choose_units
from .._problem.slack_form import SlackProblem
from .._problem.zero_starts import find_zero_starts
from .iterate import Iterate
from .multipliers import least_squares_multipliers
from .workspace import Workspace

PUSH = 1e-2  # Of a variable's size, off a bound from which a poor start begins.
ON_BOUND = 1e-6
GOOD_START = 0.03
GOOD_MU = 0.1
FIRST_MULTIPLIER = 10.0  # Times μ.
LARGEST_FIRST_PRODUCT = 1e3  # Times μ, so that a bound of 1e9 does not swamp the others.
LARGEST_FIRST_MULTIPLIER = 1e3
LARGEST_FIT = 1000  # Variables and rows.
RESTART_BARRIER = 0.1
PUSH_RANGE = (1e-6, 1e-3)
SLACK_NUDGE = 1e-14


class Origin(NamedTuple):
    """The user's start, moved only far enough to be strictly inside the bounds."""

    problem: SlackProblem
    point: Point
    curvature: float
    """The objective's, roughly, in our units."""


def find_origin(model: Model, x: Array) -> Origin:
    """Raises `NotFiniteError` if the problem is undefined at x and beside it."""
    if model.kept.any():
        model.interior = Interior(model.is_inside, x)
    sample = _first_sample(model, x)
    return _origin_at(model, Layout(model), sample)


def _origin_at(model: Model, layout: Layout, sample: Sample, known: Array | None = None) -> Origin:
    units, curvature = choose_units(model, layout, sample, known)
    if known is None and refit_steps(model, sample):
        units, curvature = choose_units(model, layout, sample, units.of_variables)
    problem = SlackProblem(model, layout, units, sample)
    w = problem.unadjusted(sample)
    w[problem.n :] = push_inside(w[problem.n :], *problem.slack_limits, SLACK_NUDGE)
    if (point := problem.point_at(w, sample)) is None:
        raise NotFiniteError("the problem")
    return Origin(problem, point, curvature)


def _first_sample(model: Model, x: Array) -> Sample:
    """At x, or beside it if x is a pole on a bound, or a kink such as the origin of a norm."""
    box, sizes = model.box, model.box.sizes(x)
    try:
        return _finite_sample(model, x)
    except NotFiniteError as error:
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
    is_free = model.box.lower < model.box.upper
    derivatives = [sample.gradient[None], *sample.jacobians]
    for function, derivative in zip(model.functions, derivatives, strict=True):
        if not is_finite(derivative) and not is_finite((np.ones(function.size) @ derivative)[is_free]):
            raise NotFiniteError(f"the derivative of {function.name}", is_derivative=True)
    return sample


def first_iterate(model: Model, origin: Origin, work: Workspace) -> Iterate:
    """Close to the user's start if that nearly solves the problem; otherwise well inside."""
    problem, point, _ = origin
    pushed = _pushed(problem, point)
    if pushed.user is not point.user and not (problem.has_only_linear_rows and 0.1 * point.slope <= pushed.slope <= 10 * point.slope):
        problem, point, _ = _origin_at(model, problem.layout, pushed.user, problem.units.of_variables)
        pushed = _pushed(problem, point)
    return cold_start(problem, pushed, work)


def _pushed(problem: SlackProblem, point: Point) -> Point:
    """Variables that lie on a bound move off it. Slacks keep a margin from their limits."""
    bounds, n, w = problem.bounds, problem.n, point.w.copy()
    sizes = np.maximum(problem.sizes(point), SIZE_FLOOR)
    lower, upper = bounds.lower[:n], bounds.upper[:n]
    is_on_bound = np.minimum(w[:n] - lower, upper - w[:n]) < ON_BOUND * sizes
    if np.count_nonzero(is_on_bound):
        w[:n] = np.where(is_on_bound, push_inside(w[:n], lower, upper, PUSH, sizes), w[:n])
        point = problem.point_at(w) or point
    if not problem.slacks:
        return point
    w = problem.unadjusted(point.user)
    w[n:] = push_inside(w[n:], *problem.slack_limits, PUSH)
    return problem.point_at(w, point.user) or point


SIZE_FLOOR = 1.0


def cold_start(problem: SlackProblem, point: Point, work: Workspace) -> Iterate:
    mu = work.options.initial_barrier_parameter
    z = mu * np.minimum(FIRST_MULTIPLIER, LARGEST_FIRST_PRODUCT / point.distance)
    return _with_row_multipliers(problem, point, z, mu, work)


def restart(problem: SlackProblem, point: Point, work: Workspace) -> Iterate:
    """Forget the multipliers and the curvature that led to a stall."""
    work.curvature.restart()
    z = np.minimum(RESTART_BARRIER / point.distance, LARGEST_FIRST_MULTIPLIER)
    return _with_row_multipliers(problem, point, z, RESTART_BARRIER, work)


def _with_row_multipliers(
    problem: SlackProblem, point: Point, z: Array, mu: float, work: Workspace
) -> Iterate:
    """Only the first Hessian depends on y. A fit repays its factorisation only if that is small."""
    is_curved = problem.m and not problem.has_only_linear_rows
    y = None
    if is_curved and problem.n + problem.m <= LARGEST_FIT:
        y = least_squares_multipliers(problem, point, z, work.solver)
    if y is None or largest(y) > LARGEST_FIRST_MULTIPLIER:
        y = np.zeros(problem.m)
        y[: problem.slacks] = -problem.bounds.force(z)[problem.n :]
    return Iterate(problem, point, y, z, mu)


def recentred(problem: SlackProblem, point: Point, perturbation: float = 0.0) -> Point:
    """Off the bounds that the point has jammed against, with each slack at its row's value."""
    w, n = problem.unadjusted(point.user), problem.n
    if perturbation:
        w[:n] += perturbation * (perturbation + np.abs(w[:n])) * generic_direction(n)
    push = float(np.clip(1e-2 * point.infeasibility, *PUSH_RANGE))
    w = push_inside(w, problem.bounds.lower, problem.bounds.upper, push)
    return problem.point_at(w, point.user) or point
