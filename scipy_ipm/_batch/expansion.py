"""A sum of squares to second order, from the residuals at a whole stencil and one probe."""

from typing import Any

import numpy as np

from .._numbers import EPS, ROUNDING_MARGIN, Array
from .model import Scales
from .stencil import STENCIL_STEP, differences, points, probe_shares, probe_weights, steps_within

MOST_MISS = 1e-5  # The most error in the residuals, as a share of what a step changes them by.
# The most by which the last step may change the residuals: a share of their length, and for an
# exact fit, of the data's.
LAST_STEP, EXACT = 3e-3, 1e-10
LEAST_SIGNAL = 1e-6  # Of the data's length, for data that are constant.
MOST_INFLATION = 1e9  # Of a variance by the other parameters. Differences could not show more.


def checked_points(x: Array, steps: Array, box: tuple[Any, Any]) -> Array:
    """Return the points of the whole stencil, and then a probe."""
    first, second = steps_within(x, steps, box)
    probe = x + probe_shares(len(x))[0] * first
    return np.concatenate((points(x, first, second), probe[:, None]), axis=1)


def expand(changes: Array, grid: Array) -> tuple[Array, Array, Array, Array]:
    """Return the gradient, J'J, the Hessian, and the cost's error, which is NaN if it is rough.

    `changes` holds, by member, the residuals and then their change at each other point of `grid`.
    """
    n, moves = len(grid), grid - grid[:, :1]
    first = moves.diagonal(1).T
    ratios, areas = moves.diagonal(1 + n).T / first, first * first[:, None]
    along = np.matmul(changes, changes[:, 0, :, None])[:, :, 0].T
    misfit, along[0] = along[0] ** 0.5, 0.0
    gradient, bends = differences(along[:-1], ratios)
    rows = probe_weights(moves[:, -1] / first, ratios) @ changes[:, 1:]
    products = np.matmul(rows, rows.swapaxes(1, 2)).transpose(1, 2, 0)
    normal, lengths = products[:n, :n], products.diagonal().T ** 0.5
    miss = np.where(lengths[n] <= MOST_MISS * lengths[:n].min(0), lengths[n], np.nan)
    error = (miss + EPS * misfit) * (misfit + lengths.max(0))
    return gradient / first, normal / areas, (normal + bends) / areas, error


def fit_scales(x: Array, slopes: Array, misfit: Any, spread: Any, level: Any) -> Scales:
    """Find scales from the norms of J's columns, the residuals, and the centred and raw data.

    The model bends over about the data's spread, but has the rounding error of all its terms. The
    cube root balances the two.
    """
    signal = spread + misfit + LEAST_SIGNAL * level
    change = np.cbrt(signal**2 * (signal + level + (slopes * np.abs(x)).sum(0)))
    last = np.minimum(STENCIL_STEP * change, LAST_STEP * misfit + EXACT * change)
    return Scales(change / slopes, change**2, last / slopes)


def inverse_normal(normal: Array) -> tuple[Array, Any]:
    """Invert stacked matrices J'J, and tell whether the data determine every parameter."""
    squares = normal.diagonal(0, 1, 2)
    floor = ROUNDING_MARGIN * EPS * squares + (squares == 0)  # One singular member would raise.
    inverse = np.linalg.inv(normal + np.eye(normal.shape[1]) * floor[:, None])
    inflations = np.abs(inverse.diagonal(0, 1, 2)) * squares
    return inverse, ((inflations > 0) & (inflations < MOST_INFLATION)).all(1)
