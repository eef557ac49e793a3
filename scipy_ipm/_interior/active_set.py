"""Which bounds are active: the one rule, and the active set at a point that may be a solution."""

from typing import NamedTuple

import numpy as np

from .._numbers import ROUNDING_MARGIN, Array
from .iterate import Iterate

WEAK_MULTIPLIER = 1e-6  # Of the slope. A bound with less may hide negative curvature.
TOUCHING = 1e-3  # A scaled distance.


def is_active(multiplier: Array, distance: Array, slope: float) -> Array:
    """A bound is active if its multiplier is further from zero than its distance is.

    `slope` is the size of a typical multiplier, and 1 that of a typical distance.
    """
    return multiplier > slope * distance


class ActiveSet(NamedTuple):
    is_strong: Array
    """For each variable and slack, whether it is at a strongly active bound."""
    residual: Array
    """The Lagrangian's gradient, with the multipliers of the active bounds."""
    distance: Array
    """The distances to the bounds use the constraints' own values, and not their slacks."""
    complementarity: Array
    """Each multiplier times the distance to its bound, then times its constraint's violation."""


def find_active_set(iterate: Iterate, scales: Array, slope: float, allowed: float) -> ActiveSet:
    """A bound whose complementarity is within `allowed` takes a multiplier, wherever it is.

    The multipliers come from the gradient, since the run's own z may lag behind it.
    """
    problem, point, bounds = iterate.problem, iterate.point, iterate.problem.bounds
    is_strong = np.zeros(len(point.w), dtype=bool)
    residual, distance, products = iterate.gradient, point.distance, point.distance
    if bounds.count:
        moved = np.concatenate((np.zeros(problem.n), point.residual[: problem.slacks]))
        distance = np.maximum(distance + bounds.change(moved), 0.0)
        z = np.maximum(bounds.change(iterate.gradient), 0.0)
        products = z * np.maximum(distance - ROUNDING_MARGIN * bounds.gap, 0.0)
        is_slight = products <= allowed
        is_at = is_active(z * scales[bounds.index], distance, slope)
        is_at = (is_at | (is_slight & (distance < TOUCHING))) & (z > WEAK_MULTIPLIER * slope)
        is_strong, products = bounds.total(is_at * 1.0) > 0, products * (is_at | is_slight)
        residual = iterate.gradient - bounds.adjoint(z * (is_at | is_slight))
    if problem.m:
        # A constraint that was relaxed to give it an interior is not violated within that margin.
        violation = np.minimum(problem.violations(point), np.abs(point.residual))
        products = np.concatenate((products, np.abs(iterate.y) * violation))
    return ActiveSet(is_strong, residual, distance, products)
