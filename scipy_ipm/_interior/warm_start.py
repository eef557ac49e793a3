"""Resuming from an earlier result, or from any iterate that is close to its bounds."""

from typing import NamedTuple

import numpy as np

from .._numbers import Array
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .active_set import is_active
from .iterate import Iterate
from .sqp import SQPStep, sqp_step
from .workspace import Workspace

SMALLEST_BARRIER = 1e-12
RESIDUAL_SHARE = 1e-2  # Of the squared residual that the change of problem has caused.
WARM_GUESSES = 10


class WarmStart(NamedTuple):
    """What an earlier result passes on, in the user's units."""

    constr_multipliers: Array
    bound_multipliers: Array
    """Positive at an upper bound, negative at a lower."""
    mu: float
    quasi_newton: Array | None
    scales: Array | None
    """The typical scales that it was solved in."""


def resumed(problem: SlackProblem, point: Point, earlier: WarmStart, work: Workspace) -> Iterate:
    """Make an iterate with the earlier multipliers, and resume the earlier approximation."""
    bounds, layout, scaling = problem.bounds, problem.layout, problem.scaling
    y = scaling.multipliers(earlier.constr_multipliers[layout.constraints])
    on_x = scaling.gradient(layout.free_part(earlier.bound_multipliers))
    signed = np.concatenate((on_x, y[: problem.slacks]))
    z = np.maximum(-bounds.sign * signed[bounds.index], 0.0)
    if earlier.quasi_newton is not None:
        work.curvature.resume(earlier.quasi_newton)
    return Iterate(problem, point, y, z, scaling.objective(earlier.mu))


def warm_start(start: Iterate, work: Workspace) -> Iterate | SQPStep:
    # If the residuals are zero, nothing moves.
    mu = max(start.mu, RESIDUAL_SHARE * min(start.error(), 1.0) ** 2)
    active = is_active(start.z, start.point.distance, 1.0)
    return sqp_step(start, work, active, WARM_GUESSES) or lifted(start, mu)


def lifted(iterate: Iterate, mu: float) -> Iterate:
    """Raise every product d z to about μ."""
    problem, point, z = iterate.problem, iterate.point, iterate.z
    mu, bounds = max(mu, SMALLEST_BARRIER), problem.bounds
    # Each d z is lifted through its smaller factor, so that a bound can change sides.
    width = (bounds.upper - bounds.lower)[bounds.index]
    least = np.minimum(mu / np.maximum(z, np.sqrt(mu)), width / 10)
    if np.any(2 * point.distance < least):
        w = point.w + bounds.adjoint(np.maximum(least - point.distance, 0.0))
        point = problem.point_at(w, point.user) or point
    return Iterate(problem, point, iterate.y, np.maximum(z, mu / point.distance / 2), mu)
