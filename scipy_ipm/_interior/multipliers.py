"""Least-squares multipliers for the rows: to start from, and when Newton's have diverged."""

import numpy as np

from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.linear_solver import LinearSolver
from .._numbers import Array, largest
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate

SLIGHT = 1e-3  # Below this dual residual, a shift has done no harm.
LARGE = 0.03  # Above this share of the slope, even a worse fit is the safer one.
DIVERGED = 1e3  # A dual residual this far above that of y = 0.


def least_squares_multipliers(
    problem: SlackProblem, point: Point, z: Array, solver: LinearSolver
) -> Array | None:
    """The y that makes the Lagrangian's gradient least."""
    matrix = KKTMatrix(Hessian(), point.jacobian, np.ones(len(point.w)))
    if (factorization := solver.factor_if_convex(matrix)) is None:
        return None
    top = problem.bounds.force(z) - point.gradient
    y = solver.solve_or_refactor(factorization, top, np.zeros(problem.m), refined=False)[1]
    return y if largest(y) < np.inf else None


def safeguard_multipliers(
    before: Iterate, after: Iterate, solver: LinearSolver, was_shifted: bool
) -> Iterate:
    """Replace y by its least-squares estimate if a step made it worse.

    A large y makes a large Hessian and shift, which make the next y larger still.
    """
    problem, error, point = after.problem, after.dual_error, after.point
    if not problem.m or (error <= DIVERGED and not was_shifted):
        return after
    was_distorted = was_shifted and error > max(before.dual_error, SLIGHT)
    if was_distorted or error > DIVERGED * max(1.0, largest(point.gradient), largest(after.z)):
        y = least_squares_multipliers(problem, point, after.z, solver)
        if y is not None:
            refitted = Iterate(problem, point, y, after.z, after.mu)
            if refitted.dual_error < error or error > LARGE * max(1.0, point.slope):
                return refitted
    return after
