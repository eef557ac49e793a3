"""The recent steps that one quadratic explains, with the changes in the gradient along them.

For a quadratic, s_i' y_j = s_j' y_i. Pairs that pass this test are exact curvature: BFGS can keep
all their secant equations at once, and the stopping test need not probe along them again.
"""

import math
from typing import NamedTuple

import numpy as np

from .._numbers import Array

AGREEMENT = 0.2  # The most for s_i' y_j - s_j' y_i, where each s_i' y_i is 1.
INDEPENDENT = 1e-8  # The least share of a step's curvature that the others must leave.


class ConjugatePairs(NamedTuple):
    """One in each row, newest first, and combined so that S Y' = I."""

    steps: Array
    changes: Array
    places: Array
    """Where each was found, counted from the latest point."""
    is_confirmed: bool = False
    """Whether they were probed, or the newest agrees with the one before it."""

    @classmethod
    def none(cls, n: int) -> "ConjugatePairs":
        return cls(*np.zeros((3, 0, n)))

    def after(self, step: Array, change: Array) -> "ConjugatePairs":
        """With a new pair of positive curvature, and without those that disagree with it."""
        size = math.sqrt(step.dot(change))
        s, y = step / size, change / size
        a, b = self.changes.dot(s), self.steps.dot(y)
        is_confirmed, kept = bool(np.any(np.abs(a - b)[:1] < AGREEMENT)), _agreeing(a, b)
        if len(kept) < len(a):  # The new step may only replace the one that is most like it.
            others = np.flatnonzero(np.arange(len(a)) != (a * b).argmax())
            kept = max(kept, others[_agreeing(a[others], b[others])], key=len)
        a, b, steps, changes, places = (each[kept] for each in (a, b, *self[:3]))
        # Projecting out the new pair leaves S Y' = I - b a'. These factors are its inverse root.
        root = math.sqrt(1 - a.dot(b))
        steps = steps + b[:, None] * ((a.dot(steps) / (1 + root) - s) / root)
        changes = changes + a[:, None] * ((b.dot(changes) / (1 + root) - y) / root)
        return ConjugatePairs(
            np.concatenate((s[None], steps)),
            np.concatenate((y[None], changes)),
            np.concatenate((0 * step[None], places)) - step,
            is_confirmed,
        )

    def within(self, radius: Array) -> Array:
        """The changes of those that were found this close, if they are confirmed."""
        is_near = (np.abs(self.places) <= radius).all(axis=1) & self.is_confirmed
        return self.changes[np.logical_and.accumulate(is_near)]


def _agreeing(a: Array, b: Array) -> Array:
    """The leading pairs that agree with a new one, given their two products with it."""
    left = 1 - INDEPENDENT - (a * b).cumsum()
    holds = ((a - b) ** 2).cumsum() < AGREEMENT**2 * left
    return np.logical_and.accumulate(holds).nonzero()[0]
