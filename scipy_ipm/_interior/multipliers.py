"""Least-squares multipliers for the constraints, to start from."""

import numpy as np

from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.linear_solver import LinearSolver
from .._numbers import Array, largest
from .._problem.point import Point
from .._problem.slack_form import SlackProblem


def least_squares_multipliers(
    problem: SlackProblem, point: Point, z: Array, solver: LinearSolver
) -> Array | None:
    """The y that makes the Lagrangian's gradient least."""
    matrix = KKTMatrix(Hessian(), point.jacobian, np.ones(len(point.w)))
    if (factorization := solver.factor_if_convex(matrix)) is None:
        return None
    top = problem.bounds.adjoint(z) - point.gradient
    y = solver.solve_or_refactor(factorization, top, np.zeros(problem.m), refined=False)[1]
    return y if largest(y) < np.inf else None
