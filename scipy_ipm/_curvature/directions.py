"""A basis of the directions that keep the active set, conjugate in the run's own Hessian."""

from collections.abc import Callable

import numpy as np

from .._numbers import Array, largest

LEAK = 1e-8  # The share of a gradient normal to the active set that still shows in a step.
DEPENDENT_LEAK = 1e4  # Times that, for a direction that only dependent constraints would leave.
KNOWN_SHARE = 0.9  # Of the curvature along a direction.
LEAST_DIAGONAL = 1e-6  # Of the largest.


class Directions:
    """Built from solves, so that dense, sparse and limited-memory models are all alike to it.

    `solve` applies the inverse of the model's reduced Hessian, and `diagonal` is that Hessian's.
    `scales` are those of the variables and the slacks. Generic directions move the `support`.
    """

    def __init__(
        self,
        solve: Callable[[Array], Array],
        diagonal: Array,
        scales: Array,
        dual_shift: float,
        support: Array | bool = True,
    ) -> None:
        self._support = support
        self._solve, self._n, self._leak = solve, len(diagonal), max(LEAK, 100 * dual_shift)
        squares = scales[: self._n] ** 2
        diagonal = np.maximum(diagonal, LEAST_DIAGONAL * largest(diagonal * squares) / squares)
        self._root = np.sqrt(np.append(diagonal, np.full(len(scales) - self._n, largest(diagonal))))
        self.steps, self.images = np.zeros((2, 0, len(scales)))
        """Each step solves for its image, and their product is 1."""
        self._drawn = 0

    def __len__(self) -> int:
        return len(self.steps)

    def start_with(self, changes: Array) -> None:
        """The directions that lie almost wholly along the conjugate pairs with these changes."""
        if not len(changes):
            return
        images = np.zeros((len(changes), len(self._root)))
        images[:, : self._n] = changes
        steps = np.array([self._solve(image) for image in images])
        shares, vectors = np.linalg.eigh(np.nan_to_num(steps.dot(images.T)))
        weights = (vectors / np.sqrt(shares)).T[shares > KNOWN_SHARE]
        self.steps, self.images = weights.dot(steps), weights.dot(images)

    def add(self, image: Array, margin: float = 1.0) -> float:
        """The step that solves for it, less what is known. Returns its length, which may be 0."""
        scaled = image / self._root
        image = image - self.steps.dot(image).dot(self.images)
        step = self._solve(image)
        overlap = self.images.dot(step)
        step, image = step - overlap.dot(self.steps), image - overlap.dot(self.images)
        square = float(step.dot(image))
        if not min(margin * self._leak, 0.01) * scaled.dot(scaled) < square < np.inf:
            return 0.0
        size = square**0.5
        self.steps = np.concatenate((self.steps, step[None] / size))
        self.images = np.concatenate((self.images, image[None] / size))
        return size

    def add_generic(self, margin: float = 1.0) -> bool:
        """Add a direction that shares no symmetry of the problem. False if none is left."""
        for _ in range(2):  # One may happen to lie close to those that are known.
            self._drawn += 1
            angles = np.arange(1.0, len(self._root) + 1) + 0.37 * self._drawn
            image = np.sin(angles * angles * (self._drawn + 0.61)) * self._root
            image[: self._n] *= self._support
            image[self._n :] = 0.0
            if self.add(image, margin):
                return True
        return False

    def complete(self, least: int) -> None:
        """`least` is the count if the active constraints are independent."""
        while len(self) < self._n and self.add_generic(
            1.0 if len(self) < least else DEPENDENT_LEAK
        ):
            pass
