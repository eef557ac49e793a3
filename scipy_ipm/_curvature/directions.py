"""A basis of the directions that keep the active limits, conjugate in what the run has learnt."""

from collections.abc import Callable

import numpy as np

from .._numbers import Array, largest

LEAK = 1e-8  # The share of a force against the active limits to which a step still gives way.
DEPENDENT_LEAK = 1e4  # Times that, for a direction that only dependent limits would leave.
LEAST_STIFFNESS = 1e-6  # Of the largest.


class Directions:
    """Built from forces, so that dense, sparse and limited-memory models are all alike to it.

    `respond` gives the model's step for a force, and `stiffness` is the model's diagonal.
    `sizes` are those of the variables and the slacks.
    """

    def __init__(
        self, respond: Callable[[Array], Array], stiffness: Array, scales: Array, dual_shift: float
    ) -> None:
        self._respond, self._n, self._leak = respond, len(stiffness), max(LEAK, 100 * dual_shift)
        squares = scales[: self._n] ** 2
        stiffness = np.maximum(stiffness, LEAST_STIFFNESS * largest(stiffness * squares) / squares)
        self._root = np.sqrt(
            np.append(stiffness, np.full(len(scales) - self._n, largest(stiffness)))
        )
        self.steps, self.forces = np.zeros((2, 0, len(scales)))
        """Each step is the response to its force, and their product is 1."""
        self._drawn = 0

    def __len__(self) -> int:
        return len(self.steps)

    def add(self, force: Array, margin: float = 1.0) -> float:
        """The response to this force, less what is known. Returns its length, 0 if none is left."""
        scaled = force / self._root
        force = force - self.steps.dot(force).dot(self.forces)
        step = self._respond(force)
        overlap = self.forces.dot(step)
        step, force = step - overlap.dot(self.steps), force - overlap.dot(self.forces)
        square = float(step.dot(force))
        if not min(margin * self._leak, 0.01) * scaled.dot(scaled) < square < np.inf:
            return 0.0
        size = square**0.5
        self.steps = np.concatenate((self.steps, step[None] / size))
        self.forces = np.concatenate((self.forces, force[None] / size))
        return size

    def add_generic(self, margin: float = 1.0) -> bool:
        """One that shares no symmetry of the problem. False if the basis is complete."""
        for _ in range(2):  # One force may happen to lie close to those that are known.
            self._drawn += 1
            angles = np.arange(1.0, len(self._root) + 1) + 0.37 * self._drawn
            force = np.sin(angles * angles * (self._drawn + 0.61)) * self._root
            force[self._n :] = 0.0
            if self.add(force, margin):
                return True
        return False

    def complete(self, least: int) -> None:
        """`least` is the count if the active limits are independent."""
        while len(self) < self._n and self.add_generic(
            1.0 if len(self) < least else DEPENDENT_LEAK
        ):
            pass
