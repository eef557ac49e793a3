"""The user's problem in the user's units, once SciPy's argument shapes are out of the way."""

import sys
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from .._numbers import Array, largest
from .differences import Box, Differences, Interior
from .function import Function
from .point import Point

PUSH = 1e-2
WARM_PUSH = 1e-14  # Only enough to be off the boundary.


@dataclass
class Model:
    """min objective(x) for x in the box, subject to row_lower <= constraints(x) <= row_upper."""

    objective: Function
    constraints: list[Function]
    box: Box
    row_lower: Array
    row_upper: Array
    kept: Array
    """The inequality rows that must hold wherever the objective is called."""

    @cached_property
    def blocks(self) -> list[slice]:
        """The rows of each constraint."""
        ends = accumulate((constraint.size for constraint in self.constraints), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def free(self) -> Array:
        return (self.box.lower < self.box.upper).nonzero()[0]

    @cached_property
    def differences(self) -> list[Differences]:
        """Of the functions whose first derivatives are not given."""
        functions = (self.objective, *self.constraints)
        return [f.differences for f in functions if f.differences is not None]

    @cached_property
    def has_only_linear_rows(self) -> bool:
        return all(constraint.is_linear for constraint in self.constraints)

    def forward_differences(self) -> Differences | None:
        return next((d for d in self.differences if d.scheme == "2-point"), None)

    def is_below_resolution(self, step: Array, margin: float) -> bool:
        """Whether forward differences are too coarse to tell one end of a step from the other."""
        forward = self.forward_differences() if self.differences else None
        return forward is not None and largest(step / forward.steps) < margin

    def adapt_to_noise(self, point: Point, interior: Interior | None) -> bool:
        """Measure each function's noise and fit its differences. True if anything changed."""
        x, box = point.user_x, self.box
        has_changed = self.objective.adapt_to_noise(x, point.user_fun, box, interior)
        for constraint, block in zip(self.constraints, self.blocks, strict=True):
            if not constraint.is_linear:
                has_changed |= constraint.adapt_to_noise(x, point.user_rows[block], box, None)
        return has_changed

    def rows(self, x: Array) -> Array:
        if len(self.constraints) == 1:
            return self.constraints[0].value(x)
        values = [constraint.value(x) for constraint in self.constraints]
        return np.concatenate(values) if values else np.zeros(0)

    def violation(self, rows: Array) -> Array:
        return np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0.0)

    def is_inside(self, x: Array) -> bool:
        """Whether x satisfies every kept row strictly."""
        if not np.count_nonzero(self.kept):
            return True
        for constraint, block in zip(self.constraints, self.blocks, strict=True):
            kept = self.kept[block]
            if kept.any():
                values = constraint.value(x)
                inside = (self.row_lower[block] < values) & (values < self.row_upper[block])
                if not inside[kept].all():
                    return False
        return True


def push_inside(values: Array, lower: Array, upper: Array, fraction: float = PUSH) -> Array:
    """The nearest values that keep a margin from both limits."""
    if not len(values):
        return values
    widest = np.minimum(upper - lower, sys.float_info.max)  # Finite, to leave infinity as it is.
    margins = fraction * np.minimum(np.maximum(1.0, np.abs((lower, upper))), widest)
    return np.minimum(np.maximum(values, lower + margins[0]), upper - margins[1])
