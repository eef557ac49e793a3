"""Each member's quadratic model at its point, and what the stage asks of a problem."""

from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._numbers import Array
from .limits import Limits

Parts = TypeVar("Parts", bound=tuple[Any, ...])


def take(parts: Parts, chosen: Array) -> Parts:
    """Keep only the marked members, in each array of a named tuple."""
    if chosen.all():
        return parts
    return type(parts)(*(part.compress(chosen, axis=-1) for part in parts))


class Quadratics(NamedTuple):
    """Its functions are the objective, and then each constraint."""

    members: Array
    """The members are known by their places in the chunk."""
    x: Array
    steps: Array
    """The lengths of the difference steps."""
    values: Array
    slopes: Array
    """Its axes are the variable, the function and the member."""
    curvatures: Array
    """Its axes are two variables, the function and the member."""

    @property
    def rows(self) -> Array:
        """The values that `Limits` applies to."""
        return np.concatenate((self.values[1:], self.x))

    @property
    def magnitudes(self) -> Array:
        """Each function's terms have this size, to which its rounding error is proportional."""
        return np.abs(self.values) + np.einsum("ifk,ik->fk", np.abs(self.slopes), np.abs(self.x))

    @property
    def bends(self) -> Array:
        """The size of each function's curvature along each variable."""
        return np.abs(np.einsum("iifk->ifk", self.curvatures))

    def spans(self, scales: Array) -> Array:
        """How much each row changes over these scales of the variables, or 1 if it is flat."""
        changes = self.changes(scales)[:, 1:].sum(0)
        return np.concatenate((np.where(changes > 0, changes, 1.0), scales))

    def size(self, scales: "Scales") -> Array:
        """How much the objective changes over the scales. Its value alone is zero too often."""
        size = np.maximum(scales.magnitude, self.changes(scales.lengths)[:, 0].max(0))
        return np.where(size > 0, size, 1.0)

    def hessian(self, multipliers: Array) -> Array:
        """Return the Lagrangian's Hessian, given the multipliers of all the rows."""
        own, m = self.curvatures[:, :, 0], len(self.values) - 1
        return own + np.einsum("ijfk,fk->ijk", self.curvatures[:, :, 1:], multipliers[:m])

    def changes(self, scales: Array) -> Array:
        """How much each variable changes each function over its scale."""
        return (np.abs(self.slopes) + self.bends * scales[:, None]) * scales[:, None]


class Scales(NamedTuple):
    """What a model shows of its own units."""

    lengths: Array
    """For each variable, the distance over which the Lagrangian changes by its magnitude."""
    magnitude: Array
    reach: Array
    """For each variable, the longest step whose end the model can vouch for."""


class StageProblem(Protocol):
    limits: Limits
    damping: float
    """The first step is damped by this share of the usual curvature."""

    def values(self, members: Array, x: Array) -> Array:
        """Evaluate the objective and each constraint."""

    def measure(
        self, members: Array, x: Array, lengths: Array, is_survey: bool = False
    ) -> Quadratics:
        """Make a model that is good enough for a step. A survey needs no mixed derivatives."""

    def scales(self, model: Quadratics, multipliers: Array) -> Scales: ...

    def examine(self, model: Quadratics, lengths: Array) -> tuple[Quadratics, Array]:
        """Make a model that is good enough for a verdict, checked by plain calls of the functions.

        With it comes each function's error over the stencil, or NaN if it cannot be trusted.
        """
