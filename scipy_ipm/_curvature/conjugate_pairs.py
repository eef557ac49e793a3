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
    """The pairs are rows, newest first, and are combined so that S Y' = I."""

    steps: Array
    changes: Array
    places: Array
    """These are the points at which the pairs were found, counted from the latest point."""
    is_confirmed: bool = False
    """Whether they were probed, or the newest agrees with the one before it."""

    @classmethod
    def of(cls, step: Array, change: Array) -> "ConjugatePairs":
        """Start with a single pair, whose curvature must be positive."""
        size, step = math.sqrt(abs(step.dot(change))), step[None]  # Rounding may flip its sign.
        return cls(step / size, change[None] / size, -step)

    def after(self, step: Array, change: Array) -> "ConjugatePairs":
        """Add a pair of positive curvature, and drop those that disagree with it."""
        s, y, place, _ = self.of(step, change)
        a, b = self.changes.dot(s[0]), self.steps.dot(y[0])
        products = list(zip(range(len(a)), a.tolist(), b.tolist(), strict=True))
        is_confirmed = any(abs(p - q) < AGREEMENT for _, p, q in products[:1])
        if len(kept := _agreeing(products)) < len(a):
            del products[(a * b).argmax()]  # The new step may only replace the one most like it.
            kept = max(kept, _agreeing(products), key=len)
        if not kept:
            return ConjugatePairs(s, y, place, is_confirmed)
        a, b, steps, changes, places = [each.take(kept, 0) for each in (a, b, *self[:3])]
        # Projecting out the new pair leaves S Y' = I - b a', whose inverse root is applied too.
        root = math.sqrt(1 - a.dot(b))
        steps += b[:, None] * ((a.dot(steps) / (1 + root) - s) / root)
        changes += a[:, None] * ((b.dot(changes) / (1 + root) - y) / root)
        return ConjugatePairs(
            np.concatenate((s, steps)),
            np.concatenate((y, changes)),
            np.concatenate((place, places + place)),
            is_confirmed,
        )

    def within(self, radius: Array) -> Array:
        """The changes of those that were found this close, if they are confirmed."""
        is_near = (np.abs(self.places) <= radius).all(axis=1) & self.is_confirmed
        return self.changes[np.logical_and.accumulate(is_near)]


def _agreeing(products: list[tuple[int, float, float]]) -> list[int]:
    """The leading pairs that agree with a new one, from each one's index, y_i' s and s_i' y."""
    kept, miss, left = [], 0.0, 1 - INDEPENDENT
    for index, a, b in products:
        miss, left = miss + (a - b) * (a - b), left - a * b
        if not miss < AGREEMENT**2 * left:
            break
        kept.append(index)
    return kept
