"""Models of sums of squares: Gauss and Newton's for a step, and the whole for a verdict."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._numbers import EPS, ROUNDING_MARGIN, Array
from .model import LocalModel, Scales
from .smooth import Calls, Smooth
from .stencil import STEP, differences, points, probe_shares, probe_weights, steps_within
from .verdict import Minima

BLOCK = 2**15  # The values from one call of a model, so that its temporaries stay in the cache.
FORWARD = 1e-3  # A forward difference's step, over a central one's.
ACCURATE = 1e-5  # The most error in the residuals, as a share of what a step changes them by.
LAST_STEP = 3e-3  # Of the residuals' length: the most by which the last step may change them,
MOST_INFLATION = 1e9  # Of a variance by the other parameters. Differences could not show more.
LEAST_SIGNAL = 1e-6  # Of the data's length, for data that are constant.
EXACT = 1e-10  # or of the data's spread, if the fit is exact.


class Expansion(NamedTuple):
    """Of the cost about a point."""

    gradient: Array
    normal: Array
    """J'J."""
    hessian: Array
    error: Array
    """In the cost, over the stencil. It is NaN if the residuals are not smooth there."""


def checked_points(x: Array, steps: Array, box: tuple[Any, Any]) -> tuple[Array, Array, Array]:
    """The whole stencil with a probe after it, and its first and second steps."""
    first, second = steps_within(x, steps, box)
    probe = x + probe_shares(len(x))[0] * first
    return np.concatenate((points(x, first, second), probe[:, None]), axis=1), first, second


def expand(changes: Array, grid: Array, first: Array, second: Array) -> Expansion:
    """`changes` holds, by member, the residuals and then their change at each other point."""
    n, ratios = len(first), second / first
    along = np.matmul(changes, changes[:, 0, :, None])[:, :, 0].T
    squares, along[0] = along[0].copy(), 0.0
    gradient, bends = differences(along[:-1], ratios)
    rows = probe_weights((grid[:, -1] - grid[:, 0]) / first, ratios) @ changes[:, 1:]
    products = np.matmul(rows, rows.swapaxes(1, 2)).transpose(1, 2, 0)
    normal, miss, effects = (
        products[:n, :n],
        products[n, n] ** 0.5,
        products.diagonal().T[:n] ** 0.5,
    )
    error = (miss + EPS * squares**0.5) * (squares**0.5 + effects.max(0))
    error[~(miss <= ACCURATE * effects.min(0))] = np.nan
    areas = first * first[:, None]
    return Expansion(gradient / first, normal / areas, (normal + bends) / areas, error)


def fit_scales(x: Array, slopes: Array, misfit: Any, spread: Any, level: Any) -> Scales:
    """From the lengths of J's columns, the residuals, and the data with and without their mean.

    The model bends over about the data's spread, but has the rounding error of all its terms. The
    cube root balances the two.
    """
    signal = spread + misfit + LEAST_SIGNAL * level
    change = np.cbrt(signal**2 * (signal + level + (slopes * np.abs(x)).sum(0)))
    return Scales(
        change / slopes,
        change**2,
        np.minimum(STEP * change, LAST_STEP * misfit + EXACT * change) / slopes,
    )


@dataclass
class Squares:
    """`data` and `weights` have a row for each member. `constraints` has an objective of zero."""

    constraints: Smooth
    curve: Calls
    data: Array
    weights: Array
    counts: Array
    """The number of points that each member has not omitted."""
    damping = 1e-3

    def __post_init__(self) -> None:
        self.limits, data = self.constraints.limits, self.data * self.weights
        self._is_weighted = (self.weights != 1).any()
        self._level, self._spread = np.linalg.norm(
            [data, data - data.mean(1, keepdims=True)], axis=2
        )
        n = len(self.limits.box[0])
        self.normals = np.empty((n, n, len(self.data)))
        """J'J, where each member was last examined."""

    def values(self, members: Array, x: Array) -> Array:
        values = self.constraints.values(members, x)
        values[0] = self._products(members, x[:, None])[0, 0] / 2
        return values

    def measure(
        self, members: Array, x: Array, lengths: Array, is_survey: bool = False
    ) -> LocalModel:
        model, n = self.constraints.measure(members, x, lengths, is_survey), len(x)
        steps = steps_within(x, FORWARD * STEP * lengths, self.limits.box)[0]
        products = self._products(
            members, x[:, None] + np.eye(n, n + 1, 1)[:, :, None] * steps[:, None]
        )
        model.values[0], model.slopes[:, 0] = products[0, 0] / 2, products[0, 1:] / steps
        model.curvatures[:, :, 0] = products[1:, 1:] / (steps * steps[:, None])
        return model

    def scales(self, model: LocalModel, multipliers: Array) -> Scales:
        slopes, members = np.einsum("iik->ik", model.curvatures[:, :, 0]) ** 0.5, model.members
        return fit_scales(
            model.x,
            slopes,
            (2 * model.values[0]) ** 0.5,
            self._spread[members],
            self._level[members],
        )

    def examine(self, model: LocalModel, lengths: Array) -> tuple[LocalModel, Array]:
        rows = self.constraints.measure(model.members, model.x, lengths)
        errors = self.constraints.examine(rows, lengths)[1]
        model = model._replace(slopes=model.slopes.copy(), curvatures=model.curvatures.copy())
        grid, first, second = checked_points(model.x, model.steps, self.limits.box)
        for block in self._blocks(grid):
            members = model.members[block]
            found = expand(
                self._changes(members, grid[..., block], True),
                grid[..., block],
                first[:, block],
                second[:, block],
            )
            (
                model.slopes[:, 0, block],
                self.normals[..., members],
                model.curvatures[:, :, 0, block],
                errors[0, block],
            ) = found
        return model, errors

    def _blocks(self, grid: Array) -> list[slice]:
        size = max(BLOCK // (grid.shape[1] * self.data.shape[1]), 1)
        return [slice(start, start + size) for start in range(0, grid.shape[2], size)]

    def _products(self, members: Array, grid: Array) -> Array:
        """Of the residuals and their changes, each with each."""
        products = np.empty((len(members), grid.shape[1], grid.shape[1]))
        for block in self._blocks(grid):
            changes = self._changes(members[block], grid[..., block], False)
            np.matmul(changes, changes.swapaxes(1, 2), out=products[block])
        return products.transpose(1, 2, 0)

    def _changes(self, members: Array, grid: Array, has_probe: bool) -> Array:
        """The weighted residuals at the first point, and their change at each other one."""
        n, count, k = grid.shape
        shared = count - has_probe
        values = self.curve.together(
            np.tile(members, shared), grid[:, :shared].reshape(n, -1)
        ).T.reshape(shared, k, -1)
        changes = np.empty((count, *values.shape[1:]))
        np.subtract(values[0], self.data[members], out=changes[0])
        np.subtract(values[1:], values[0], out=changes[1:shared])
        if has_probe:
            np.subtract(self.curve.plain(members, grid[:, -1]).T, values[0], out=changes[-1])
        if self._is_weighted:
            changes *= self.weights[members]
        return changes.swapaxes(0, 1)


def inverse_normal(normal: Array) -> tuple[Array, Any]:
    """The inverses of stacked matrices J'J, and whether the data determine every parameter."""
    squares = normal.diagonal(0, 1, 2)
    inverse = np.linalg.inv(
        normal
        + np.eye(normal.shape[1]) * (ROUNDING_MARGIN * EPS * squares + (squares == 0))[:, None]
    )
    return inverse, (
        (np.abs(inverse.diagonal(0, 1, 2)) * squares < MOST_INFLATION) & (squares > 0)
    ).all(1)


def covariances(problem: Squares, found: Minima, is_absolute: bool) -> tuple[Array, Array]:
    """From the inverse of J'J along the equalities, with whether each is sound.

    As for one fit, a bound or an inequality does not shrink it.
    """
    inverse, is_sound = inverse_normal(problem.normals[..., found.members].T)
    is_equality = problem.limits.is_equality[: problem.limits.m, 0]
    if is_equality.any():
        rows = problem.constraints.measure(found.members, found.x, found.lengths, is_survey=True)
        normals = rows.slopes[:, 1:][:, is_equality].T
        moves = normals @ inverse
        weights, are_independent = inverse_normal(moves @ normals.swapaxes(1, 2))
        inverse, is_sound = (
            inverse - moves.swapaxes(1, 2) @ weights @ moves,
            is_sound & are_independent,
        )
    spare = problem.counts[found.members] - len(found.x) + is_equality.sum()
    variances = 1.0 if is_absolute else (2 * found.values[0] / spare)[:, None, None]
    return variances * inverse, is_sound & (spare > 0)
