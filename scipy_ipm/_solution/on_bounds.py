"""Putting the variables that end at a bound exactly on it, as SLSQP and L-BFGS-B do."""

from contextlib import suppress

import numpy as np

from .._differences.box import TypicalScales
from .._methods.projected import ON_BOUND
from .._numbers import largest
from .._problem.model import Model
from .record import Solution

FARTHEST = 1e-4  # Relative. From this far a variable is moved, if its multiplier is larger still.


def move_onto_bounds(solution: Solution, model: Model, tolerance: float) -> None:
    """Move the solution in place, unless the functions are worse or not finite there."""
    box, x, v = model.box, solution.x, solution.v[solution.m :]
    scales = TypicalScales.around(x, np.asarray(solution.scales)).at(x)
    slope = largest(np.nan_to_num(solution.gradient) * scales) or 1.0
    nearer = np.where(box.upper - x < x - box.lower, box.upper, box.lower)
    farthest = FARTHEST if solution.success else ON_BOUND
    reach = np.fmin(np.fmax(np.abs(v) * scales / slope, ON_BOUND), farthest) * scales
    moved = np.where(np.abs(x - nearer) <= reach, nearer, x)
    if largest(moved - x) and model.is_inside(moved):
        with suppress(ArithmeticError, ValueError, RuntimeWarning):  # As from log(0).
            sample, fun = model.evaluate(moved), solution.fun
            is_as_low = -np.inf < sample.fun <= fun + tolerance * max(1.0, abs(fun))
            violation = largest(model.violation(sample.constr))
            if is_as_low and violation <= max(tolerance, solution.violation):
                solution.x, solution.fun = moved, sample.fun
