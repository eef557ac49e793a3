"""The points from which differences give a quadratic model, none of them outside the bounds.

The point itself comes first. Each variable then takes its step, and then a second one: the opposite
if there is room, and otherwise twice the first. Last, each pair takes its first steps together.
"""

from functools import cache

import numpy as np

from .._numbers import Array

STENCIL_STEP = 2e-5  # This share of a scale balances a second difference's two errors.
GOLDEN = (5**0.5 - 1) / 2
LEAST_PROBE, PROBE_RANGE = 0.3, 0.6  # Of a step, as a probe takes it.


def steps_within(x: Array, lengths: Array, box: tuple[Array, Array]) -> tuple[Array, Array]:
    """Choose the first and the second steps. Adding them to x is exact."""
    below, above = x - box[0], box[1] - x
    first = np.where(above < below, -lengths, lengths)
    second = np.where(np.minimum(below, above) > 2 * lengths, -first, 2 * first)
    return (x + first) - x, (x + second) - x


@cache
def pattern(n: int) -> tuple[Array, Array, Array]:
    """Mark the first steps that each point takes, in shape (n, points, 1), and list the pairs."""
    unit, (i, j) = np.eye(n), np.triu_indices(n, 1)
    return np.vstack((np.zeros(n), unit, 0 * unit, unit[i] + unit[j])).T[:, :, None].copy(), i, j


def points(x: Array, first: Array, second: Array, count: int | None = None) -> Array:
    """Return the stencil's first `count` points, in shape (n, count, members)."""
    n, grid = len(x), pattern(len(x))[0][:, :count] * first[:, None]
    grid[np.arange(n), 1 + n + np.arange(n)] = second
    grid += x[:, None]
    return grid


def differences(values: Array, ratios: Array) -> tuple[Array, Array]:
    """Return the first and second derivatives, in units of the first steps.

    The points lie along the first axis of `values`. `ratios` are the second steps over the first.
    Without the points of the pairs, the mixed derivatives are left at zero.
    """
    n, changes = len(ratios), values[1:] - values[0]
    near, far, pairs = changes[:n], changes[n : 2 * n], changes[2 * n :]
    bends = (far - ratios * near) * (2 / (ratios * (ratios - 1)))
    i, j = (index[: len(pairs)] for index in pattern(n)[1:])
    second = np.zeros((n, *near.shape))
    second[np.arange(n), np.arange(n)] = bends
    second[i, j] = second[j, i] = pairs - near[i] - near[j]
    return near - bends / 2, second


@cache
def probe_shares(n: int) -> Array:
    """Return the share of each variable's step, for two probes in no special direction."""
    return LEAST_PROBE + PROBE_RANGE * (GOLDEN * np.arange(1, 2 * n + 1) % 1).reshape(2, n, 1)


def probe_weights(shares: Array, ratios: Array) -> Array:
    """Build each member's matrix that combines the changes at the other points and at a probe.

    Its rows give the first derivatives in units of the first steps, and then what the quadratic
    model misses at the probe, which takes these shares of the first steps.
    """
    (n, k), (i, j), each = shares.shape, pattern(len(shares))[1:], np.arange(len(shares))
    weights, of_far = np.zeros((n + 1, 2 * n + len(i) + 1, k)), 1 / (ratios * (1 - ratios))
    weights[each, each], weights[each, n + each] = 1 - ratios * of_far, of_far
    far = shares * (1 - shares) * of_far
    near = shares * (1 + shares - shares.sum(0)) - ratios * far
    weights[n] = np.concatenate((near, far, shares[i] * shares[j], -np.ones((1, k))))
    return np.ascontiguousarray(weights.transpose(2, 0, 1))
