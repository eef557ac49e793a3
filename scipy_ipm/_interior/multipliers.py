"""Least-squares multipliers for the rows: to start from, and when Newton's have gone astray."""

import numpy as np

from .._linalg.hessian import Hessian
from .._numbers import Array, largest
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate

RUNAWAY = 1e3  # A dual residual this far above that of y = 0.


def fitted(problem: SlackProblem, point: Point, z: Array) -> Array | None:
    """The y that makes the Lagrangian's gradient least. This uses up the KKT factorisation."""
    kkt = problem.kkt
    kkt.load(Hessian(), point.jacobian, np.ones(len(point.w)), 0.0)
    if not kkt.factor():
        return None
    y = kkt.solve(problem.bounds.force(z) - point.gradient, np.zeros(problem.m), exactly=False)[1]
    return y if largest(y) < np.inf else None


def reviewed(problem: SlackProblem, before: Iterate, after: Iterate) -> Iterate:
    """Refit y if a step made it worse.

    A large y makes a large Hessian and shift, which make the next y larger still.
    """
    error, point = after.dual_error, after.point
    if not problem.m or (error <= RUNAWAY and not problem.kkt.shift):
        return after
    was_distorted = problem.kkt.shift and error > before.dual_error
    if was_distorted or error > RUNAWAY * max(1.0, largest(point.gradient), largest(after.z)):
        y = fitted(problem, point, after.z)
        if y is not None:
            return Iterate(problem, point, y, after.z, after.mu)
    return after
