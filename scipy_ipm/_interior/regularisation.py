"""Softening the linearised rows while they cannot be met inside the bounds.

Far from a solution, Newton's equations may ask for a point that the bounds forbid. The steps then
collapse, and the multipliers and the Hessian explode. With the rows A Δw - δ Δy = -residual, a
step may leave some of the residual, and no multiplier changes by much more than residual / δ.
As δ falls with the residual, convergence stays quadratic.
"""

import numpy as np

from .._numbers import Array, largest
from .iterate import Iterate

COLLAPSED = 0.02  # The length of a step after which the rows are softened,
FREE = 0.9  # and of one after which they are not.
NEARLY_FEASIBLE = 1e-4
SLOPE_MULTIPLE = 100.0  # A multiplier may change by these multiples of the objective's slope
GROWTH = 10.0  # and of the largest multiplier.


def note_step(before: Iterate, after: Iterate, room: float) -> None:
    """Record on the new iterate how far the bounds let its step go."""
    after.room = room
    has_collapsed = room < COLLAPSED and before.primal_error > NEARLY_FEASIBLE
    after.is_regularised = has_collapsed or (before.is_regularised and room <= FREE)


def regularisation(iterate: Iterate) -> float:
    """δ."""
    if not iterate.is_regularised:
        return 0.0
    change = SLOPE_MULTIPLE * max(iterate.point.slope, 1.0) + GROWTH * largest(iterate.y)
    return iterate.primal_error / change


def dual_diagonal(iterate: Iterate, delta: float) -> Array | float:
    """δ for each row, but for the kept rows, which must hold."""
    problem = iterate.problem
    if not problem.keep_feasible.size or not delta:
        return delta
    diagonal = np.full(problem.m, delta)
    diagonal[problem.keep_feasible] = 0.0
    return diagonal
