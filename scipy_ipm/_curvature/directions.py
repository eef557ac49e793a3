"""A basis of the directions that keep the active limits, conjugate in what the run has learnt."""

from collections.abc import Callable

import numpy as np

from .._numbers import Array


class Directions:
    """Built from forces, so that dense, sparse and limited-memory models are all alike to it.

    `respond` gives the model's step for a force. `stiffness` is the model's diagonal, and `leak`
    the share of a force against the active limits to which the step still gives way.
    """

    def __init__(
        self, respond: Callable[[Array], Array], stiffness: Array, leak: float, n: int
    ) -> None:
        self._respond, self._root, self._leak = respond, np.sqrt(stiffness), leak
        self.steps, self.forces = np.zeros((2, 0, len(stiffness)))
        """Each step is the response to its force, and their product is 1."""
        self._phase, self._n = 0, n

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
        if not min(margin * self._leak, 1e-2) * scaled.dot(scaled) < square < np.inf:
            return 0.0
        size = square**0.5
        self.steps = np.concatenate((self.steps, step[None] / size))
        self.forces = np.concatenate((self.forces, force[None] / size))
        return size

    def add_generic(self, margin: float = 1.0) -> bool:
        """One that shares no symmetry of the problem. False if the basis is complete."""
        for _ in range(2):  # One force may happen to lie close to those that are known.
            self._phase += 1
            angles = np.arange(1.0, len(self._root) + 1) + 0.37 * self._phase
            force = np.sin(angles * angles * (self._phase + 0.61)) * self._root
            force[self._n :] = 0.0
            if self.add(force, margin):
                return True
        return False
