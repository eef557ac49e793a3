"""A primal-dual iterate, and a step from one."""

from typing import NamedTuple

import numpy as np

from .._numbers import Array, largest, largest_finite
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

LEAST_FRACTION = 0.99
NEARLY_FEASIBLE = 1e-4
CENTRALITY_LIMIT = 1e10  # No d z may be further than this factor from μ.


class StepKind:
    """The names in `history["step_kind"]`."""

    NEWTON = "newton"
    CORRECTED = "corrected"
    TRUST_REGION = "trust region"
    NEGATIVE_CURVATURE = "negative curvature"
    SHIFTED = "shifted"
    RESTORATION = "restoration"
    ACTIVE_SET = "active set"
    BUNDLE = "bundle"
    PROJECTED = "projected"


class Iterate:
    """A differentiated point with multipliers y for the constraints and z > 0 for the bounds.

    The Lagrangian is f + y' (c - s) - z' d, where d holds the distances to the bounds.
    """

    # What a method may say about itself, for the log and the result.
    step_kind = StepKind.NEWTON
    radius: float | None = None
    penalty = 0.0
    barrier_tolerance = 0.0
    cg_stop = 0
    room = 1.0
    """The length that the bounds allowed the step that led here."""
    planned_step = np.inf
    """The length of the SQP step from here, relative to the typical scales."""
    is_saddle = False
    """The method knows of negative curvature here, so that this is no place to stop."""

    def __init__(self, problem: SlackProblem, point: Point, y: Array, z: Array, mu: float) -> None:
        if point.redundancy is not None:  # That part of y would only magnify the errors.
            y = y - point.redundancy[0].dot(y).dot(point.redundancy[1])
        self.problem, self.point, self.y, self.z, self.mu = problem, point, y, z, mu
        self.gradient = point.gradient + point.adjoint(y) if len(y) else point.gradient
        """This is the gradient of the Lagrangian, without the bounds' terms."""
        self.dual_residual = self.gradient - problem.bounds.adjoint(z) if len(z) else self.gradient
        self.products = point.distance * z
        self.dual_error = largest(self.dual_residual)
        self.primal_error = largest_finite(point.residual)
        self.complementarity = largest(self.products)
        self.gap = float(point.distance.dot(z)) / len(z) if len(z) else 0.0
        """The mean of d z."""

    @property
    def is_restoring(self) -> bool:
        return self.step_kind is StepKind.RESTORATION

    def error(self, mu: float = 0.0) -> float:
        """The largest residual of the optimality conditions for the barrier problem."""
        centrality = largest(self.products - mu) if mu else self.complementarity
        return max(self.dual_error, self.primal_error, centrality)


class Step(NamedTuple):
    w: Array
    y: Array
    z: Array
    distance: Array


def to_boundary(values: Array, changes: Array, fraction: float) -> float:
    """The longest step, up to 1, that uses at most `fraction` of any positive value."""
    if not len(values):
        return 1.0
    rates = changes / values
    fastest: float = -rates.item(rates.argmin())
    return fraction / fastest if fastest > fraction else 1.0


def near_centre(z: Array, point: Point, mu: float) -> Array:
    """The multipliers, kept from straying without limit from μ / d."""
    central = mu / point.distance
    return np.minimum(np.maximum(z, central / CENTRALITY_LIMIT), central * CENTRALITY_LIMIT)


def boundary_fraction(mu: float) -> float:
    """How much of the way to a bound a step may go: more as μ falls, for a superlinear finish."""
    return max(LEAST_FRACTION, 1.0 - max(mu, 1e-8))
