"""Where a run starts, and its first iterate: from nothing, or afresh after a stall."""

import numpy as np

from .._linalg.krylov import generic_direction
from .._numbers import Array, largest
from .._problem.differences import Interior
from .._problem.function import NoDerivativeError
from .._problem.model import PUSH, Model, push_inside
from .._problem.noise import probe_step
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate
from .multipliers import least_squares_multipliers
from .workspace import Workspace

FIRST_MULTIPLIER = 10.0  # Times μ.
LARGEST_FIRST_PRODUCT = 1e3  # Times μ, so that a bound of 1e9 does not swamp the others.
LARGEST_FIRST_MULTIPLIER = 1e3
LARGEST_FIT = 1000  # Variables and rows.
RESTART_BARRIER = 0.1
PUSH_RANGE = (1e-6, 1e-3)


def slack_form_at(model: Model, x: Array, push: float) -> SlackProblem:
    """Started at x, or beside it if x is a kink, as the origin is for a norm."""
    try:
        return SlackProblem(model, x, push)
    except NoDerivativeError:
        box = model.box
        step = probe_step(x, PUSH * box.sizes(x), box, Interior(model.is_inside, x))
        if step is None or not model.is_inside(x + step / 2):
            raise
    return SlackProblem(model, x + step / 2, push)


def cold_start(problem: SlackProblem, work: Workspace) -> Iterate:
    point, mu = problem.start, work.options.initial_barrier_parameter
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
    w, n = point.w.copy(), problem.n
    w[n:] += point.residual[: problem.slacks]
    if perturbation:
        w[:n] += perturbation * (perturbation + np.abs(w[:n])) * generic_direction(n)
    push = float(np.clip(1e-2 * point.infeasibility, *PUSH_RANGE))
    return (
        problem.point_at(push_inside(w, problem.bounds.lower, problem.bounds.upper, push)) or point
    )
