"""Which limits hold a point, and what is at stake at each."""

from typing import NamedTuple

import numpy as np

from .._interior.iterate import Iterate
from .._numbers import ROUNDING_MARGIN, Array

WEAK_MULTIPLIER = 1e-6  # Of the scale. A limit that bears less may hide negative curvature.
TOUCHING = 1e-3  # Of our unit.


class ActiveLimits(NamedTuple):
    is_held: Array
    """For each variable and slack. One at a weak limit is not."""
    residual: Array
    """The Lagrangian's gradient, less what the limits bear."""
    distance: Array
    """To each bound, by the rows' own values and not their slacks'."""
    stakes: Array
    """Each force times its distance, then each multiplier times its row's violation."""


def find_active_limits(
    iterate: Iterate, scales: Array, scale: float, allowed: float
) -> ActiveLimits:
    """`scale` is that of a force. A limit with no more than `allowed` at stake bears its force.

    The forces are taken from the gradient, since the run's own z may lag behind it.
    """
    problem, point, bounds = iterate.problem, iterate.point, iterate.problem.bounds
    is_held = np.zeros(len(point.w), dtype=bool)
    residual, distance, stakes = iterate.gradient, point.distance, point.distance
    if bounds.count:
        if problem.slacks:
            moved = np.concatenate((np.zeros(problem.n), point.residual[: problem.slacks]))
            distance = np.maximum(distance + bounds.change(moved), 0.0)
        forces = np.maximum(bounds.change(iterate.gradient), 0.0)
        stakes = forces * np.maximum(distance - ROUNDING_MARGIN * bounds.gap, 0.0)
        is_slight = stakes <= allowed
        is_close = (forces * scales[bounds.index] > scale * distance) | (
            is_slight & (distance < TOUCHING)
        )
        is_firm = is_close & (forces > WEAK_MULTIPLIER * scale)
        bears = is_firm | is_slight
        is_held, stakes = bounds.total(is_firm * 1.0) > 0, stakes * bears
        residual = iterate.gradient - bounds.adjoint(forces * bears)
    if problem.m:
        # A row that was widened to give it an interior is not violated within that margin.
        violation = np.minimum(
            np.abs(problem.scaling.constraints(problem.excess(point))), np.abs(point.residual)
        )
        stakes = np.concatenate((stakes, np.abs(iterate.y) * violation))
    return ActiveLimits(is_held, residual, distance, stakes)
