"""The solver's own approximations to the part of the Lagrangian's Hessian that is not given."""

import numpy as np

from .._linalg.hessian import Hessian, LowRank
from .._numbers import Array, largest, length
from .._tune import T
from .._options import Options

LARGEST_DENSE = 400
DEFAULT_PAIRS = 8
POWELL_DAMPING = 0.2
SR1_SKIP = 1e-8


class DenseBFGS:
    def __init__(self, n: int) -> None:
        self._n = n
        self._shape = np.ones(n)
        self._sigma = 1.0
        self.restart()

    def restart(self) -> None:
        self._matrix, self._updates = np.diag(self._sigma * self._shape), 0

    def begin(self, gradient: Array, x: Array) -> None:
        if T.get("vs", 0):
            self._shape = np.maximum(np.abs(x), 1.0) ** -T["vs"]
        if T.get("s0", 0):
            self._sigma = max(T.get("s0min", 1e-2), T["s0"] * largest(gradient / self._shape / np.maximum(1.0, np.abs(x) if T.get("vs", 0) else largest(x))))
        self.restart()

    def hessian(self) -> Hessian:
        return Hessian(self._matrix)

    def _size(self, step, change, curvature):
        expected = float(step @ self._matrix @ step)
        if not self._updates:
            mode = T.get("init", 0)
            other = float(change @ (change / self._matrix.diagonal()))
            if mode == 0:
                if curvature > 0:
                    self._matrix = self._matrix * (curvature / expected)
            elif mode == 1:
                self._matrix = self._matrix * max(abs(curvature) / expected, 1e-4)
            elif mode == 2:
                self._matrix = self._matrix * max((other / expected) ** 0.5, 1e-4)
            elif mode == 3:
                self._matrix = self._matrix * max(T.get("im", 0.3) * abs(curvature) / expected, 1e-4)
        elif T.get("ss", 0.3) and expected > 0 and curvature < T.get("sst", 1) * expected and (curvature > 0 or T.get("ssn", 1)):
            self._matrix = self._matrix * max(curvature / expected, T.get("ss", 0.3))
        self._updates += 1

    def update(self, step: Array, change: Array) -> None:
        curvature = float(step @ change)
        self._size(step, change, curvature)
        image = self._matrix @ step
        expected = float(step @ image)
        if not expected > 0:
            return
        change, curvature = _damped(change, curvature, image, expected)
        self._matrix = (
            self._matrix
            + change[:, None] * (change / curvature)
            - image[:, None] * (image / expected)
        )


class DenseSR1(DenseBFGS):
    def update(self, step: Array, change: Array) -> None:
        curvature = float(step @ change)
        if not self._updates:
            self._size(step, change, curvature)
        miss = change - self._matrix @ step
        along = float(miss @ step)
        if abs(along) > T.get("skip", SR1_SKIP) * length(miss) * length(step):
            self._matrix = self._matrix + miss[:, None] * (miss / along)


class LimitedBFGS:
    """The compact form of Byrd, Nocedal and Schnabel: O(n) memory for each stored pair."""

    def __init__(self, n: int, pairs: int) -> None:
        self._n, self._pairs = n, pairs
        self.restart()

    def restart(self) -> None:
        self._steps = self._changes = np.zeros((0, self._n))
        self._form = LowRank(1.0, np.zeros((0, self._n)), np.zeros((0, 0)))

    def begin(self, gradient: Array, x: Array) -> None:
        pass

    def hessian(self) -> Hessian:
        return Hessian(low_rank=self._form)

    def update(self, step: Array, change: Array) -> None:
        size = length(step)
        step, change = step / size, change / size
        image = self.hessian() @ step
        expected, curvature = float(step @ image), float(step @ change)
        if not expected > 0:
            return self.restart()
        if curvature <= 0 or len(self._steps):
            change, curvature = _damped(change, curvature, image, expected)
        oldest = max(0, len(self._steps) + 1 - self._pairs)
        self._steps = steps = np.vstack((self._steps[oldest:], step))
        self._changes = changes = np.vstack((self._changes[oldest:], change))
        curvature = curvature ** (1 - T.get("lp", 0.5)) * (float(change @ change) / curvature) ** T.get("lp", 0.5)
        cross = steps @ changes.T
        below = np.tril(cross, -1)
        middle = np.block(
            [[curvature * steps @ steps.T, below], [below.T, -np.diag(cross.diagonal())]]
        )
        self._form = LowRank(curvature, np.vstack((curvature * steps, changes)), middle)


def _damped(change: Array, curvature: float, image: Array, expected: float) -> tuple[Array, float]:
    """Powell's damping, which keeps the approximation positive definite."""
    if curvature >= POWELL_DAMPING * expected:
        return change, curvature
    weight = (1 - POWELL_DAMPING) * expected / (expected - curvature)
    return weight * change + (1 - weight) * image, POWELL_DAMPING * expected


def choose_approximation(n: int, is_partial: bool, options: Options) -> DenseBFGS | LimitedBFGS:
    choice = options.quasi_newton
    if T.get("sr1") and n <= 400:
        return DenseSR1(n)
    if choice == "auto":
        choice = "l-bfgs" if n > LARGEST_DENSE else "sr1" if is_partial else "bfgs"
    if choice == "l-bfgs":
        return LimitedBFGS(n, options.maxcor or T.get("pairs", DEFAULT_PAIRS))
    return DenseSR1(n) if choice == "sr1" else DenseBFGS(n)
APPROXIMATIONS = ("bfgs", "sr1", "l-bfgs")
