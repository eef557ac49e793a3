"""The solver's own approximations to the part of the Lagrangian's Hessian that is not given.

Each has `restart`, to begin again from a multiple of I, and `update`, to learn from a step and the
change in the gradient along it.
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from .._linalg.hessian import Hessian, LowRank
from .._linalg.matrices import is_finite
from .._linalg.memory import require_memory
from .._numbers import Array, length
from .._options import Options
from .conjugate_pairs import AGREEMENT, ConjugatePairs

APPROXIMATIONS = ("bfgs", "sr1", "l-bfgs")
LARGEST_DENSE = 400
LEAST_COSINE = 1e-10
DEFAULT_PAIRS = 8
POWELL_DAMPING = LEAST_SIZING = 0.2  # The least share of its curvature that B keeps in a step.
SR1_SKIP = 1e-8


class Dense:
    def __init__(self, n: int) -> None:
        self._n = n
        self.restart(1.0)

    def restart(self, size: float) -> None:
        self.matrix, self._is_new, self._is_guess = size * np.eye(self._n), True, True
        self.pairs = ConjugatePairs(*np.zeros((3, 0, self._n)))

    def resume(self, matrix: Array, measured: Array) -> None:
        """`measured` holds conjugate steps, along each of which it is known to be right."""
        if is_finite(matrix):
            self.matrix, self._is_new, self._is_guess = matrix, False, False
            self.pairs = ConjugatePairs(measured, measured.dot(matrix), 0 * measured, True)

    def hessian(self) -> Hessian:
        return Hessian(self.matrix)

    def _take_first_size(self, step: Array, curvature: float) -> None:
        if self._is_new and curvature > 0:
            self.matrix = curvature / step.dot(step) * np.eye(self._n)
        self._is_new = False


class DenseBFGS(Dense):
    """It keeps the secant equations of all the pairs that agree, so n steps learn a quadratic.

    In other directions a first guess shrinks when it overstates the curvature, which BFGS is slow
    to unlearn. Powell's damping keeps it positive definite.
    """

    def update(self, step: Array, change: Array) -> None:
        curvature, may_shrink = float(step.dot(change)), self._is_guess and not self._is_new
        self._take_first_size(step, curvature)
        matrix, image = self.matrix, self.matrix.dot(step)
        expected = float(step.dot(image))
        if not 0 < expected < np.inf:
            self.restart(1.0)
            return
        if may_shrink and curvature < (1 - AGREEMENT) * expected:
            factor = max(curvature / expected, LEAST_SIZING)
            matrix, image, expected = factor * matrix, factor * image, factor * expected
        is_positive = curvature > LEAST_COSINE * expected
        pairs = self.pairs.after(step, change) if is_positive else None
        if pairs is None or (len(pairs.steps) == 1 and curvature < POWELL_DAMPING * expected):
            weight = (1 - POWELL_DAMPING) * expected / (expected - curvature)
            pairs = ConjugatePairs.of(step, weight * change + (1 - weight) * image)
        # The block form of the update: B + Y'Y - B S' (S B S')⁻¹ S B.
        images = pairs.steps.dot(matrix)
        root, has_failed = dpotrf(images.dot(pairs.steps.T), lower=True)
        if has_failed:  # Rounding has made B indefinite.
            self.restart(expected / step.dot(step))
            return
        lost, self.pairs = dtrtrs(root, images, lower=True)[0], pairs
        self.matrix = matrix + pairs.changes.T.dot(pairs.changes) - lost.T.dot(lost)


class DenseSR1(Dense):
    """May be indefinite, as the missing part of a partly given Hessian often is."""

    def update(self, step: Array, change: Array) -> None:
        if self._is_new and not length(change):
            self.matrix = np.zeros_like(self.matrix)
        self._take_first_size(step, float(step.dot(change)))
        miss = change - self.matrix.dot(step)
        along = float(miss.dot(step))
        if abs(along) > SR1_SKIP * length(miss) * length(step):
            self.matrix = self.matrix + miss[:, None] * (miss / along)


class InverseBFGS:
    """The limited-memory inverse, in the compact form of Byrd, Nocedal and Schnabel.

    The pairs lie in a ring, so that an update moves no long vector.
    """

    def __init__(self, n: int, pairs: int) -> None:
        self._ring = np.zeros((pairs, 2, n))
        self._inverse_r = np.zeros((pairs, pairs))  # Of the upper triangle of S'Y, in ring order.
        self._changes = np.zeros((pairs, pairs))  # Y'Y.
        self._curvatures = np.zeros(pairs)
        self._count, self._size = 0, 0.0

    def restart(self) -> bool:
        """Forget the pairs, and tell whether there were any."""
        had_pairs, self._count = self._count > 0, 0
        self._inverse_r.fill(0.0)
        return had_pairs

    def pairs(self) -> tuple[Array, Array]:
        """The steps and the changes, oldest first."""
        order = np.arange(max(0, self._count - len(self._ring)), self._count) % len(self._ring)
        return self._ring[order, 0], self._ring[order, 1]

    def update(self, step: Array, change: Array) -> None:
        curvature, squared = float(step.dot(change)), float(change.dot(change))
        if not curvature > LEAST_COSINE * length(step) * math.sqrt(squared):
            return
        slot = self._count % len(self._ring)
        self._count, self._size = self._count + 1, curvature / squared
        self._ring[slot, 0], self._ring[slot, 1] = step, change
        used = min(self._count, len(self._ring))
        products = self._ring[:used].reshape(2 * used, -1).dot(change)
        self._changes[slot, :used] = self._changes[:used, slot] = products[1::2]
        inverse = self._inverse_r[:used, :used]
        inverse[slot] = inverse[:, slot] = 0.0
        inverse[:, slot] = inverse.dot(products[::2]) / -curvature
        inverse[slot, slot], self._curvatures[slot] = 1 / curvature, curvature

    def size(self, slope: float) -> float:
        """The multiple of I that the pairs correct."""
        return self._size if self._count else 1 / (slope or 1.0)

    def times(self, vector: Array, first_size: float) -> Array:
        """`first_size` is the multiple of I that serves while there are no pairs."""
        if not (used := min(self._count, len(self._ring))):
            return first_size * vector
        basis, inverse = self._ring[:used].reshape(2 * used, -1), self._inverse_r[:used, :used]
        products = basis.dot(vector)
        solved = inverse.dot(products[::2])
        inner = self._size * (self._changes[:used, :used].dot(solved) - products[1::2])
        products[::2] = (self._curvatures[:used] * solved + inner).dot(inverse)
        products[1::2] = -self._size * solved
        return self._size * vector + products.dot(basis)


class LimitedBFGS:
    """The compact form of Byrd, Nocedal and Schnabel: O(n) memory for each stored pair."""

    def __init__(self, n: int, pairs: int) -> None:
        self._n, self._pairs = n, pairs
        self.restart(1.0)

    def restart(self, size: float) -> None:
        self._form = LowRank(size, np.zeros((0, self._n)), np.zeros((0, 0)))

    def hessian(self) -> Hessian:
        return Hessian(low_rank=self._form)

    def pairs(self) -> tuple[Array, Array]:
        """The steps and the changes, oldest first."""
        steps, changes = np.split(self._form.basis, 2)
        return steps / self._form.identity, changes

    def update(self, step: Array, change: Array) -> None:
        """The multiple of I is the curvature along the step, and a negative one is reflected.

        Damping or skipping such a pair would keep B stiff, so that the steps stay short.
        """
        step, change = step / length(step), change / length(step)
        old_size, old_basis, _ = self._form
        curvature, stored = float(step @ change), len(old_basis) // 2
        if not LEAST_COSINE * length(change) < (size := abs(curvature)) < np.inf:
            self.restart(POWELL_DAMPING * old_size or 1.0)
            return
        change = change + (size - curvature) * step
        oldest = max(0, stored + 1 - self._pairs)
        kept_steps, kept_changes = old_basis[oldest:stored], old_basis[stored + oldest :]
        basis = np.vstack((kept_steps, step * old_size, kept_changes, change))
        steps = basis[: len(basis) // 2]
        steps *= size / old_size
        middle = np.zeros((len(basis), len(basis)))
        top, k = steps @ basis.T / size, len(steps)
        middle[:k, :k], middle[:k, k:] = top[:, :k], np.tril(top[:, k:], -1)
        middle[k:, :k], middle[k:, k:] = middle[:k, k:].T, -np.diag(top[:, k:].diagonal())
        self._form = LowRank(size, basis, middle)


def choose_approximation(
    n: int, is_partial: bool, options: Options
) -> DenseBFGS | DenseSR1 | LimitedBFGS:
    choice = options.quasi_newton
    if choice == "auto":
        choice = "l-bfgs" if n > LARGEST_DENSE else "sr1" if is_partial else "bfgs"
    if choice == "l-bfgs":
        return LimitedBFGS(n, options.maxcor or DEFAULT_PAIRS)
    if n > LARGEST_DENSE:
        require_memory(n, n, f"quasi_newton={choice!r}", "Choose 'l-bfgs'.")
    return DenseSR1(n) if choice == "sr1" else DenseBFGS(n)
