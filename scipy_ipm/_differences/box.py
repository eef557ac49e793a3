"""Where the functions may be called, and the typical scales that steps in there follow."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.krylov import generic_direction
from .._numbers import Array, largest

HALVINGS = 60
FAR_ZERO = 10.0  # A variable this many typical scales from zero is counted from where it is.


class TypicalScales(NamedTuple):
    """For each variable, the distance over which the functions change and bend.

    A variable that is further than `least` from its `origin` has that distance for its scale.
    """

    least: Array
    origin: Array

    @classmethod
    def around(cls, x: Array, least: Array) -> "TypicalScales":
        return cls(least, np.where(np.abs(x) > FAR_ZERO * least, x, 0.0))

    def at(self, x: Array) -> Array:
        return np.maximum(np.abs(x - self.origin), self.least)

    def modest(self, x: Array) -> Array:
        """No more than |x| or the user's unit, whatever was guessed."""
        return np.minimum(self.at(x), np.maximum(np.abs(x), 1.0))

    def inflation(self, x: Array) -> float:
        """The most that any scale exceeds the modest one by."""
        return largest(self.at(x) / self.modest(x))


class Interior(NamedTuple):
    """Where the objective may be called in feasible mode, and a point well within."""

    contains: Callable[[Array], bool]
    anchor: Array


@dataclass(frozen=True)
class Box:
    lower: Array
    upper: Array
    start: Array
    """The user's x0, clipped to the bounds."""
    guess: TypicalScales
    """The guess comes from x0 and the bounds alone, or from the option `x_scale`."""
    has_given_scales: bool = False

    @classmethod
    def around(cls, x0: Array, lower: Array, upper: Array, given: Array | None = None) -> "Box":
        start = np.minimum(np.maximum(x0, lower), upper)
        guess = np.where(start, np.abs(start), 1.0) if given is None else given
        guess = np.minimum(guess, np.where(lower < upper, upper - lower, 1.0))
        return cls(lower, upper, start, TypicalScales.around(start, guess), given is not None)

    def take_for_zero(self, marks: Array) -> None:
        """From now on these variables count as started at zero, which says nothing of a scale."""
        self.start[marks] = 0.0
        self.guess.least[marks] = np.minimum(self.upper - self.lower, 1.0)[marks]

    def generic_direction(self) -> Array:
        """The free variables get the entries that they would get without the fixed ones."""
        free = self.lower < self.upper
        return generic_direction(len(free))[np.cumsum(free) - 1] * free

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def fitted(self, x: Array, steps: Array) -> Array:
        """The steps, turned round or shortened where they would cross a bound."""
        above, below = self.upper - x, x - self.lower
        fits = np.abs(steps) < np.where(steps > 0, above, below)
        if np.count_nonzero(fits) == len(x):
            return steps
        roomier_side = np.where(above >= below, 1.0, -1.0)
        turned = roomier_side * np.minimum(np.abs(steps), np.maximum(above, below))
        return np.where(fits, steps, turned)


def probe_step(x: Array, radius: Array, box: Box, interior: Interior | None) -> Array | None:
    """A step in no special direction, at most `radius` long, that stays where calls are allowed."""
    step = box.fitted(x, radius * box.generic_direction())
    if interior is None:
        return step
    inwards = interior.anchor - x
    inwards /= max(1.0, np.nan_to_num(np.abs(inwards) / radius, posinf=0).max())
    for candidate in (step, inwards):
        if candidate.any() and interior.contains(box.clip(x + candidate)):
            return candidate
    for _ in range(HALVINGS):
        step = box.fitted(x, -step / 2)
        if interior.contains(box.clip(x + step)):
            return step
    return None


def push_inside(values: Array, lower: Array, upper: Array, fraction: float, scales: Array) -> Array:
    """The nearest values that are this fraction of their scale, or the width, from both bounds."""
    widest = np.minimum(upper - lower, sys.float_info.max)  # Finite, to leave infinity as it is.
    margin = fraction * np.minimum(scales, widest)
    return np.minimum(np.maximum(values, lower + margin), upper - margin)
