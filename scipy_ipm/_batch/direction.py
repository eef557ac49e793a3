"""The primal-dual direction, with the barrier parameter and the corrector of Mehrotra (1992)."""

from typing import NamedTuple

import numpy as np

from .._numbers import Array
from .iterate import Iterates
from .limits import Limits
from .model import Quadratics, Scales
from .newton import cholesky, condensed, newton_step, stiffness, with_diagonal

LEAST_BARRIER = 1e-15  # Of the objective's size.
LEAST_SHIFT, RESTART_SHIFT, SHIFT_RISE, MOST_SHIFTS = 1e-8, 1e-3, 8.0, 12


class Direction(NamedTuple):
    x: Array
    slacks: Array
    duals: Array
    equalities: Array
    barrier: Array
    shift: Array


def directions(
    limits: Limits, iterate: Iterates, model: Quadratics, scales: Scales
) -> tuple[Direction, Direction]:
    """Return the predictor, which aims at a barrier of zero, and the direction to take."""
    slacks, duals, rows, size = iterate.slacks, iterate.duals, model.rows, model.size(scales)
    held = stiffness(model, scales, limits.is_equality)
    matrix = condensed(model, iterate.multipliers(limits), held + limits.by_row @ (duals / slacks))
    factor, shift = _shifted_factor(matrix, size / scales.lengths**2, iterate.shift)
    misses, pull = limits.gaps(rows) - slacks, held * (rows - limits.targets)

    def towards(products: Array, barrier: Array) -> Direction:
        """Find Newton's direction towards these products of each slack and its multiplier."""
        of_sides = limits.by_row @ (limits.signs * (products - duals * misses) / slacks)
        change = newton_step(model, factor, iterate.equalities + pull - of_sides)
        in_slacks = misses + limits.signs * change[limits.rows]
        in_duals = (products - duals * in_slacks) / slacks - duals
        in_equalities = pull + held * change
        return Direction(change[limits.m :], in_slacks, in_duals, in_equalities, barrier, shift)

    predictor = towards(0 * slacks, 0 * size)
    if not len(slacks):
        return predictor, predictor
    in_slacks = longest_step(slacks, predictor.slacks, 1.0) * predictor.slacks
    in_duals = longest_step(duals, predictor.duals, 1.0) * predictor.duals
    now, then = (slacks * duals).mean(0), ((slacks + in_slacks) * (duals + in_duals)).mean(0)
    barrier = np.maximum(now * np.minimum(then / now, 1.0) ** 3, LEAST_BARRIER * size)
    return predictor, towards(barrier - in_slacks * in_duals, barrier)


def longest_step(values: Array, changes: Array, share: float) -> Array:
    """Find the longest step, up to 1, that takes no value over `share` of the way to zero."""
    return np.minimum(share / np.abs((-changes / values).max(0, initial=0.0)), 1.0)


def _shifted_factor(matrix: Array, usual: Array, shift: Array) -> tuple[Array, Array]:
    """Each member's shift grows until its matrix is positive definite."""
    shift = np.maximum(shift, LEAST_SHIFT)
    factor = cholesky(with_diagonal(matrix, shift * usual))
    for _ in range(MOST_SHIFTS):
        if not len(left := np.flatnonzero(~(factor[-1, -1] > 0))):
            break
        shift[left] = np.maximum(SHIFT_RISE * shift[left], RESTART_SHIFT)
        factor[..., left] = cholesky(with_diagonal(matrix[..., left], (shift * usual)[:, left]))
    return factor, shift
