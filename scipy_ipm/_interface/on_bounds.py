"""Putting the variables that end at a bound exactly on it, as SLSQP and L-BFGS-B do."""

import numpy as np
from scipy.optimize import OptimizeResult

from .._differences.box import TypicalScales
from .._methods.projected import TOUCHING
from .._numbers import largest
from .._problem.model import Model

FARTHEST = 1e-4  # Relative. From this far a variable is moved, if its multiplier is larger still.


def move_onto_bounds(result: OptimizeResult, model: Model, tolerance: float) -> None:
    """In place, unless the functions are worse or not finite there."""
    box, x = model.box, result.x
    scales = TypicalScales.around(x, result.x_scale).at(x)
    slope = largest(np.nan_to_num(result.grad) * scales) or 1.0
    moved = x.copy()
    for bound, multipliers in (
        (box.lower, result.lower_multipliers),
        (box.upper, result.upper_multipliers),
    ):
        near = np.fmin(
            np.fmax(multipliers * scales / slope, TOUCHING),
            FARTHEST if result.success else TOUCHING,
        )
        np.copyto(moved, bound, where=np.abs(x - bound) <= near * scales)
    if largest(moved - x) and model.is_inside(moved):
        try:
            sample = model.evaluate(moved)
        except (ArithmeticError, ValueError, RuntimeWarning):  # As from log(0).
            sample = None
        if sample is not None:
            is_as_low = -np.inf < sample.fun <= result.fun + tolerance * max(1.0, abs(result.fun))
            violation = largest(model.violation(sample.constr))
            if is_as_low and violation <= max(tolerance, result.constr_violation):
                result.update(x=moved, fun=sample.fun)
