"""Many fits as a problem for the stage: Gauss and Newton's model for a step, the whole to judge."""

import numpy as np

from .._numbers import Array
from .expansion import checked_points, expand, fit_scales, inverse_normal
from .model import Quadratics, Scales
from .smooth import Calls, Smooth
from .stencil import STENCIL_STEP, steps_within
from .verdict import Finished

CALL_VALUES = 2**15  # With so many from one call of a model, its temporaries stay in the cache.
FORWARD = 1e-3  # A forward difference's step, over a central one's.


class Squares:
    """`rows` has the constraints, and an objective of zero. The arrays have members first."""

    damping = 1e-3

    def __init__(self, rows: Smooth, curve: Calls, y: Array, sigma: Array, is_used: Array) -> None:
        self._rows, self._curve, self.limits, n = rows, curve, rows.limits, len(rows.limits.box[0])
        self._y, self._weights = np.where(is_used, y, 0.0), np.where(is_used, 1 / sigma, 0.0)
        self._counts, self._is_weighted = is_used.sum(1), (self._weights != 1).any()
        data = self._y * self._weights
        self._sizes = np.linalg.norm([data - data.mean(1, keepdims=True), data], axis=2)
        self._normals = np.empty((n, n, len(y)))  # J'J, where each member was last examined.

    def values(self, members: Array, x: Array) -> Array:
        values = self._rows.values(members, x)
        values[0] = self._products(members, x[:, None])[0, 0] / 2
        return values

    def measure(
        self, members: Array, x: Array, lengths: Array, is_survey: bool = False
    ) -> Quadratics:
        model, n = self._rows.measure(members, x, lengths, is_survey), len(x)
        steps = steps_within(x, FORWARD * STENCIL_STEP * lengths, self.limits.box)[0]
        grid = x[:, None] + np.eye(n, n + 1, 1)[:, :, None] * steps[:, None]
        products = self._products(members, grid)
        model.values[0], model.slopes[:, 0] = products[0, 0] / 2, products[0, 1:] / steps
        model.curvatures[:, :, 0] = products[1:, 1:] / (steps * steps[:, None])
        return model

    def scales(self, model: Quadratics, multipliers: Array) -> Scales:
        slopes, misfit = model.bends[:, 0] ** 0.5, (2 * model.values[0]) ** 0.5
        return fit_scales(model.x, slopes, misfit, *self._sizes[:, model.members])

    def examine(self, model: Quadratics, lengths: Array) -> tuple[Quadratics, Array]:
        whole, errors = self._rows.examine(
            self._rows.measure(model.members, model.x, lengths), lengths
        )
        whole.values[0] = model.values[0]
        grid = checked_points(model.x, whole.steps, self.limits.box)
        for block in self._blocks(grid):
            members, at = model.members[block], grid[..., block]
            gradient, normal, hessian, error = expand(self._changes(members, at, True), at)
            whole.slopes[:, 0, block], whole.curvatures[:, :, 0, block] = gradient, hessian
            self._normals[..., members], errors[0, block] = normal, error
        return whole, errors

    def covariances(self, found: Finished, is_absolute: bool) -> tuple[Array, Array]:
        """Return the covariances along the equalities, and whether each is sound.

        As for one fit, a bound or an inequality does not shrink it.
        """
        inverse, is_sound = inverse_normal(self._normals[..., found.members].T)
        if (is_equality := self.limits.is_equality[: self.limits.m, 0]).any():
            rows = self._rows.measure(found.members, found.x, found.lengths, is_survey=True)
            normals = rows.slopes[:, 1:][:, is_equality].T
            moves = normals @ inverse
            weights, are_independent = inverse_normal(moves @ normals.swapaxes(1, 2))
            inverse -= moves.swapaxes(1, 2) @ weights @ moves
            is_sound &= are_independent
        spare = self._counts[found.members] - len(found.x) + is_equality.sum()
        variances = 1.0 if is_absolute else (2 * found.values[0] / spare)[:, None, None]
        return variances * inverse, is_sound & (spare > 0)

    def _blocks(self, grid: Array) -> list[slice]:
        size = max(CALL_VALUES // (grid.shape[1] * self._y.shape[1]), 1)
        return [slice(start, start + size) for start in range(0, grid.shape[2], size)]

    def _products(self, members: Array, grid: Array) -> Array:
        """Take the inner products of the residuals and their changes, each with each."""
        each = (self._changes(members[b], grid[..., b], False) for b in self._blocks(grid))
        return np.concatenate([rows @ rows.swapaxes(1, 2) for rows in each]).transpose(1, 2, 0)

    def _changes(self, members: Array, grid: Array, has_probe: bool) -> Array:
        """Return the weighted residuals at the first point, and their change at each other one."""
        (n, count, k), shared = grid.shape, grid.shape[1] - has_probe
        values = self._curve.together(np.tile(members, shared), grid[:, :shared].reshape(n, -1))
        values, changes = values.T.reshape(shared, k, -1), np.empty((count, k, len(values)))
        np.subtract(values[0], self._y[members], out=changes[0])
        np.subtract(values[1:], values[0], out=changes[1:shared])
        if has_probe:
            np.subtract(self._curve.plain(members, grid[:, -1]).T, values[0], out=changes[-1])
        if self._is_weighted:
            changes *= self._weights[members]
        return changes.swapaxes(0, 1)
