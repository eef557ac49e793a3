"""Looking beyond a plateau, where a fit has ended with parameters that the data do not feel.

A peak that has left the data, or a decay that is over before they begin, has no slope that leads
back. Such parameters return to their start, and one at a time is tried at multiples of it.
"""

from collections.abc import Callable

import numpy as np

from .._differences.box import Box
from .._numbers import EPS, Array

MULTIPLES = (1.0, 0.3, 3.0, 0.1, 10.0, -0.1, -1.0)
MOST_PARAMETERS = 30
IDLE = 1e-4  # Of the cost: what a parameter changes it by over its own size, if the others adapt.
PROMISED_COST = 0.5  # Of the cost: the most that a new start may promise to end at.
ROUGH_STEP = 1e-6  # The relative step of the rough differences that make such a promise.
UNSEEN_CHANGE = 1e-8  # Of the residuals: a change over such a step that is too small to rely on.


def better_start(
    x: Array, residuals: Array, jacobian: Array, box: Box, residuals_at: Callable[[Array], Array]
) -> Array | None:
    """The trial from which a Gauss-Newton step promises the least cost, if that is far lower."""
    start, least = np.where(box.start, box.start, box.guess.least), residuals.dot(residuals)
    free, sizes = np.flatnonzero(box.lower < box.upper), np.maximum(np.abs(x), box.guess.least)
    if len(free) > min(MOST_PARAMETERS, len(residuals) - 1):
        return None
    _, values, vectors = np.linalg.svd((jacobian * sizes)[:, free], full_matrices=False)
    idle = free[(values**2 + EPS * least) ** -1 @ vectors**2 * IDLE * least > 1]

    def promise(trial: Array) -> float:
        steps = box.fitted(trial, ROUGH_STEP * np.maximum(np.abs(trial), box.guess.least) / 2)
        here = residuals_at(trial)
        changes = np.array([residuals_at(trial + move) - here for move in np.diag(steps)[free]])
        changes /= np.abs(changes).max(axis=1, keepdims=True) + UNSEEN_CHANGE * np.abs(here).max()
        if not np.isfinite(changes).all():
            return np.inf
        left = here - np.linalg.lstsq(changes.T, here, ROUGH_STEP)[0] @ changes
        return float(left.dot(left))

    base, trials = x.copy(), {}
    base[idle] = start[idle]
    for j in idle:
        for multiple in MULTIPLES:
            trial = np.where(np.arange(len(x)) == j, multiple * start, base)
            if ((box.lower < trial) & (trial < box.upper))[free].all():
                trials[trial.tobytes()] = trial
    promises = [(promise(trial), trial) for trial in trials.values()]
    cost, best = min(promises, key=lambda pair: pair[0], default=(np.inf, x))
    return best if cost < PROMISED_COST * least else None
