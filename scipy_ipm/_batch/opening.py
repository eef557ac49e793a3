"""One plain fit: MINPACK opens, and its answer stands only if the test of `verdict` confirms it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.optimize import leastsq

from .._numbers import Array, length
from .expansion import checked_points, expand, fit_scales, inverse_normal
from .stencil import STENCIL_STEP
from .verdict import PROBE_MARGIN

MINPACK_TOLERANCE = 1e-10  # It leaves MINPACK's answer within the stencil of the minimum.
CONVERGED = (1, 2, 3, 4)  # MINPACK's statuses.
MOST_OPENED, MOST_VALUES = 20, 2**25  # Beyond these the stencil costs too much time or memory.
# Residuals that hold this share of the data's spread, and are this well correlated with their
# neighbours, are no noise. They suggest a wrong local minimum, so our own methods get their turn.
POOR, PATTERN = 0.1, 0.7


class Opened(NamedTuple):
    x: Array
    cost: float
    inverse: Array | None = None
    """J'J is inverted only if the point is a confirmed minimum, and looks like the right one."""


def open_fit(
    residuals: Callable[[Array], Array], jacobian: Any, start: Array, data: Array, most_calls: int
) -> Opened | None:
    """Return None if MINPACK fails. `data` are weighted, and 0 calls means MINPACK's limit."""
    n = len(start)
    if not n < len(data) <= 2 * MOST_VALUES / (n + 2) ** 2 or n > MOST_OPENED:
        return None
    try:
        with np.errstate(all="ignore"):
            fun, jac = _with_first(residuals, start), jacobian and _with_first(jacobian, start)
            limits = {"ftol": MINPACK_TOLERANCE, "xtol": MINPACK_TOLERANCE, "maxfev": most_calls}
            x, _, found, _, status = leastsq(fun, start, (), jac, full_output=True, **limits)
            if status not in CONVERGED:
                return None
            slopes = np.linalg.norm(np.tril(found["fjac"][:, :n]), axis=1)[found["ipvt"].argsort()]
            return _confirmed(residuals, x[:, None], found["fvec"], slopes[:, None], data)
    except (ArithmeticError, ValueError, TypeError, Warning):
        return None  # MINPACK's long steps may leave the model's domain, where ours need not.


def _with_first(function: Callable[[Array], Any], start: Array) -> Callable[[Array], Array]:
    """Cache the value at the start, which SciPy asks for up to three times."""
    first, key = np.array(function(start), float), start.tobytes()
    return lambda x: first.copy() if x.tobytes() == key else function(x)


def _confirmed(
    residuals: Callable[[Array], Array], x: Array, at_x: Array, slopes: Array, data: Array
) -> Opened:
    n, misfit, spread = len(x), length(at_x), length(data - data.sum() / len(data))
    scales, cost = fit_scales(x, slopes, misfit, spread, length(data)), misfit**2 / 2
    steps = STENCIL_STEP * scales.lengths
    has_effects = (steps < np.maximum(np.abs(x), 1.0)).all()
    is_poor = misfit > POOR * spread and at_x[1:].dot(at_x[:-1]) > PATTERN * misfit**2
    if is_poor or not has_effects:
        return Opened(x[:, 0], cost)
    grid = checked_points(x, steps, (-np.inf, np.inf))
    changes = np.empty((grid.shape[1], len(at_x)))
    changes[0] = at_x
    for row, point in zip(changes[1:], grid.T[0, 1:], strict=True):
        np.subtract(residuals(point), at_x, out=row)
    gradient, normal, hessian, error = expand(changes[None], grid)
    doubt = np.eye(n) * (PROBE_MARGIN * error / steps**2)
    step, is_not_convex = dposv(hessian[..., 0] - doubt, -gradient)[1:]
    inverse, is_sound = inverse_normal(normal.T)
    if is_not_convex or not (is_sound and (np.abs(step) <= scales.reach).all()):
        return Opened(x[:, 0], cost)
    return Opened((x + step)[:, 0], cost, inverse[0])
