"""The bounds on the constraints and on the variables, which all members share."""

from functools import cached_property

import numpy as np

from .._numbers import Array


class Limits:
    """Its rows are the m constraints, and then the free variables.

    A side is a finite bound of a row that is no equality. Its gap is positive where it holds.
    """

    def __init__(self, lower: Array, upper: Array, m: int) -> None:
        self.m, self.lower, self.upper = m, lower[:, None], upper[:, None]
        self.is_equality = self.lower == self.upper
        self.targets = np.where(self.is_equality, self.lower, 0.0)
        below, above = (np.flatnonzero(np.isfinite(b) & (lower < upper)) for b in (lower, upper))
        self.rows = np.concatenate((below, above))
        self.signs = np.repeat([1.0, -1.0], [len(below), len(above)])[:, None]
        self.sides = np.concatenate((self.lower[below], self.upper[above]))
        self.is_on_variable = self.rows[:, None] >= m
        self.box = self.lower[m:], self.upper[m:]

    @cached_property
    def by_row(self) -> Array:
        """This matrix sums over each row's sides. It is dense, so only the stage may ask for it."""
        return np.equal.outer(np.arange(len(self.lower)), self.rows) * 1.0

    def gaps(self, rows: Array) -> Array:
        return self.signs * (rows[self.rows] - self.sides)

    def violations(self, constr: Array) -> Array:
        m = self.m
        return np.maximum(np.maximum(self.lower[:m] - constr, constr - self.upper[:m]), 0.0)

    def inside(self, x: Array, margin: Array | float = 0.0) -> Array:
        """Return the nearest point that is strictly inside the bounds, by this margin."""
        lower, upper = self.box
        return np.clip(x, np.nextafter(lower + margin, upper), np.nextafter(upper - margin, lower))
