"""A point of the slack form, and the bounds that it stays strictly inside."""

import numpy as np

from .._differences.box import TypicalScales
from .._linalg.matrices import Matrix
from .._numbers import Array, largest
from .model import Sample

CLOSEST = 1e-60  # To a bound of zero; to any other, one unit in the last place.
DAMPING_DISTANCE = 1e5
SMALL_MATRIX = 2000  # Entries.
MAX_INFEASIBILITY_GROWTH = 10.0  # In one step.
LONG_STEP = 1.0
LEAST_FALL = 0.1


class Bounds:
    """All finite bounds on w = (x, s) as one vector, so that none needs a case of its own.

    Bound k is at distance `sign[k] * (w[index[k]] - value[k])`, and has a multiplier z[k].
    """

    def __init__(self, lower: Array, upper: Array, start: Array) -> None:
        self.lower, self.upper, self._variables = lower, upper, len(lower)
        values = np.concatenate((lower, upper))
        finite = np.isfinite(values).nonzero()[0]
        self.index, self.value = finite % max(len(lower), 1), values[finite]
        self.sign = np.where(finite < len(lower), 1.0, -1.0)
        self.count = len(finite)
        self.gap = np.maximum(np.spacing(np.abs(self.value)), CLOSEST)
        """How close a variable can get."""
        values[finite] += self.sign * self.gap
        self._inner_lower, self._inner_upper = values[: len(lower)], values[len(lower) :]
        self._normals = self._touches = None
        if self.count * self._variables <= SMALL_MATRIX:  # One product then beats any indexing.
            self._touches = (self.index[:, None] == np.arange(self._variables)).astype(float)
            self._normals = self._touches * self.sign[:, None]
        self._offsets, self._ones = self.sign * self.value, np.ones(self.count)
        self.damping = 1.0 / np.maximum(DAMPING_DISTANCE, self.distance(start))
        """A linear term that stops the barrier from driving a variable to infinity."""

    def distance(self, w: Array) -> Array:
        return self.change(w) - self._offsets

    def change(self, dw: Array) -> Array:
        """The change in each distance."""
        return self.sign * dw[self.index] if self._normals is None else self._normals.dot(dw)

    def total(self, values: Array) -> Array:
        """For each variable, the sum over its bounds."""
        if self._touches is not None:
            return values.dot(self._touches)
        return np.bincount(self.index, values, self._variables)

    def adjoint(self, multipliers: Array) -> Array:
        """For each variable, the signed sum of its bounds' multipliers."""
        if self._normals is not None:
            return multipliers.dot(self._normals)
        return np.bincount(self.index, self.sign * multipliers, self._variables)

    def barrier(self, distance: Array) -> float:
        if not self.count:
            return 0.0
        return float(self.damping.dot(distance) - self._ones.dot(np.log(distance)))

    def clip(self, w: Array) -> Array:
        """Undo any rounding that has put w on or past a bound."""
        return np.minimum(np.maximum(w, self._inner_lower), self._inner_upper)


class Point:
    """Values at w, scaled. Derivatives are added once it is taken."""

    __slots__ = (
        "barrier",
        "distance",
        "excess",
        "gradient",
        "infeasibility",
        "jacobian",
        "objective",
        "redundancy",
        "residual",
        "scales",
        "slope",
        "user",
        "w",
    )
    w: Array
    objective: float
    residual: Array
    """c(x) - s for the inequalities, which come first, then c(x) - b for the equalities."""
    infeasibility: float
    """The Euclidean norm of the residual."""
    excess: Array | None
    distance: Array
    barrier: float
    """The damped barrier, to be weighted by μ."""
    gradient: Array
    """The objective's gradient is taken with respect to w."""
    slope: float
    """The largest entry of the gradient."""
    jacobian: Matrix
    """The constraints' Jacobian is taken with respect to x."""
    redundancy: tuple[Array, Array] | None
    """The factors of a projection onto the multipliers that redundant equalities leave free."""
    scales: TypicalScales
    user: Sample

    def barrier_objective(self, mu: float) -> float:
        return self.objective + mu * self.barrier

    def is_far_worse_than(self, origin: "Point") -> bool:
        """Tell whether one measure is so much worse that no gain in the other makes up for it."""
        rise = self.objective - origin.objective
        if self.infeasibility > max(MAX_INFEASIBILITY_GROWTH * origin.infeasibility, 1.0):
            return True
        # A long step that falls far short of its slope may have crossed the valley.
        step = self.w - origin.w
        predicted = origin.gradient.dot(step)
        is_closer = self.infeasibility < origin.infeasibility / 2
        if predicted >= 0 or rise <= LEAST_FALL * predicted or is_closer:
            return False
        scales = self.scales.at(origin.w[: len(self.scales.least)])
        return largest(step[: len(scales)] / np.maximum(scales, 1.0)) > LONG_STEP

    def residual_change(self, dw: Array) -> Array:
        """A Δw, where A = [J, -I] is the Jacobian of the residual."""
        n = self.jacobian.shape[1]
        change = self.jacobian.dot(dw[:n])
        change[: len(dw) - n] -= dw[n:]
        return change

    def linearisation_error(self, origin: "Point") -> Array:
        """The residual here, less what the linearisation at `origin` predicts."""
        return self.residual - origin.residual - origin.residual_change(self.w - origin.w)

    def adjoint(self, y: Array) -> Array:
        """A' y."""
        product = (
            y.dot(self.jacobian) if isinstance(self.jacobian, np.ndarray) else y @ self.jacobian
        )
        slacks = len(self.w) - len(product)
        return np.concatenate((product, -y[:slacks])) if slacks else product
