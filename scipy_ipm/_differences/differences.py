"""Jacobians by differences that never leave the bounds."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._linalg.matrices import Matrix, Pattern, SparseMatrix
from .._numbers import EPS, Array, largest, length
from .box import HALVINGS, Box, Interior
from .calibration import Calibration
from .colouring import colour_columns, members, symmetric_colours

Evaluate: TypeAlias = Callable[[Iterable[Array]], Iterator[Array]]

SCHEMES = ("2-point", "3-point", "cs")
COMPLEX_STEP = 1e-20  # Of the typical scale.
RETREATS = (0.0, 2.0, 16.0, 128.0)  # In difference steps, into the `keep_feasible` constraints.
JUMP = 0.1  # Of a value. A very short step that changes it by this much may have left its domain,
ONE_SIDED = 1e3  # and has, if the change is this many times that on the other side.


def is_jump(change: Array, value: Array) -> Array:
    return ~(np.abs(change) < JUMP * (1 + np.abs(value)))


class Estimate(NamedTuple):
    jacobian: Matrix
    x: Array
    steps: Array
    """The size of each variable's step."""
    curvature: Array | None = None
    """The size of each second difference, if they were central and dense."""


class Differences:
    """Fixed variables get NaN. With `is_symmetric`, the Jacobian is a Hessian."""

    finds_jumps = True
    """Whether a huge change on one side is taken for the edge of the function's domain."""

    def __init__(
        self,
        scheme: str,
        box: Box,
        pattern: Pattern | None = None,
        relative_step: Array | None = None,
        absolute_step: Array | None = None,
        check_budget: Callable[[], None] | None = None,
        is_symmetric: bool = False,
    ) -> None:
        self.scheme, self.box, self.pattern, self.is_symmetric = scheme, box, pattern, is_symmetric
        self._given_relative, self._given_absolute = relative_step, absolute_step
        self.has_given_steps = relative_step is not None or absolute_step is not None
        self._free = np.flatnonzero(box.lower < box.upper)
        self._groups: Iterable[Array | int] = self._free.tolist()
        self._check_budget = check_budget
        if pattern is not None:
            self.use_pattern(pattern)

    def use_pattern(self, pattern: Pattern) -> None:
        """Group the columns that one evaluation can difference together."""
        self.pattern, self._rows = pattern, pattern.rows()
        if self.is_symmetric not in pattern.colourings:
            pattern.colourings[self.is_symmetric] = (
                symmetric_colours(pattern, self._check_budget)
                if self.is_symmetric
                else (colour_columns(pattern, self._check_budget), slice(None))
            )
        colours, self._source = pattern.colourings[self.is_symmetric]
        colours = np.where(self.box.lower < self.box.upper, colours, -1)
        count = colours.max(initial=-1) + 1
        pairs = zip(members(colours, count), members(colours[pattern.columns], count), strict=True)
        filled = [pair for pair in pairs if pair[1].size]
        self._groups, self._entries = [p[0] for p in filled], [p[1] for p in filled]

    def order(self, calibration: Calibration) -> int:
        """Return the order of the truncation error."""
        return max(calibration.order, 1 if self.scheme == "2-point" else 2)

    def steps(self, x: Array, calibration: Calibration) -> Array:
        if self._given_absolute is not None:
            return np.maximum(self._given_absolute, 4 * EPS * np.abs(x))
        if self._given_relative is not None:
            return self._given_relative * np.maximum(1.0, np.abs(x))
        if self.scheme == "cs":
            return COMPLEX_STEP * calibration.scales.at(x)
        return calibration.steps(x, self.order(calibration))

    def estimate(
        self,
        evaluate: Evaluate,
        x: Array,
        value: Array,
        calibration: Calibration,
        interior: Interior | None = None,
    ) -> Estimate:
        steps, order = self.steps(x, calibration), self.order(calibration)
        if not self._free.size:
            shape = (len(value), 0) if self.pattern is None else len(self._rows)
            return Estimate(self._arrange(np.full(shape, np.nan)), x, steps)
        if self.scheme == "cs":
            moved = self._evaluate(evaluate, x.astype(complex), [x + 1j * steps])[0]
            return Estimate(self._arrange(moved.imag / self._by_entry(steps)), x, steps)
        if interior is None:
            slopes, curvature = self._slopes(
                evaluate, x, value, self._targets(x, steps, order), True
            )
            if order > 2:  # Richardson's rule.
                halves = [(x + target) / 2 for target in self._targets(x, steps, order)]
                slopes = (4 * self._slopes(evaluate, x, value, halves)[0] - slopes) / 3
            return Estimate(self._arrange(slopes), x, steps, curvature)
        base, targets = self._stay_inside(x, steps, order, interior)
        slopes, curvature = self._slopes(evaluate, base, value if base is x else None, targets)
        further = self.box.clip(2 * base - x)
        if order > 1 and base is not x and interior.contains(further):
            # The retreat costs first-order accuracy. Extrapolating back to x restores the second.
            further, targets = self._stay_inside(further, steps, order, interior)
            beyond = self._slopes(evaluate, further, None, targets)[0]
            slopes += (slopes - beyond) * (length(base - x) / (length(further - base) or np.inf))
        return Estimate(self._arrange(slopes), x, steps, curvature)

    def _slopes(
        self,
        evaluate: Evaluate,
        x: Array,
        value: Array | None,
        targets: list[Array],
        may_turn: bool = False,
    ) -> tuple[Array, Array | None]:
        """Return the slopes and any curvature. `may_turn` allows a step back from a boundary."""
        value = next(evaluate([x])) if value is None else value
        centre = value[:, None] if self.pattern is None else value[self._rows]
        changes, a = self._evaluate(evaluate, x, targets) - centre, self._by_entry(targets[0] - x)
        first = changes[0] / a
        has_jump = (
            self.finds_jumps
            and not largest(changes.ravel()) < JUMP
            and is_jump(changes, centre).any()
        )
        if len(targets) == 1:
            if has_jump and may_turn and not self.has_given_steps:
                behind = (x + self.box.clip(2 * x - targets[0])) / 2  # Never on a bound.
                back = self._evaluate(evaluate, x, [behind])[0] - centre
                first = _within_domain(first, first, back / self._by_entry(behind - x))
            return first, None
        b = self._by_entry(targets[1] - x)
        second = changes[1] / b
        both = (first * b - second * a) / (b - a)  # The slope of the parabola through all three.
        slopes = _within_domain(both, first, second) if has_jump else both
        curvature = np.where(slopes == both, np.abs(2 * (first - second) / (a - b)), 0.0)
        return slopes, self._all_columns(curvature) if self.pattern is None else None

    def along(
        self, evaluate: Evaluate, x: Array, value: Array, calibration: Calibration, direction: Array
    ) -> Array:
        """The derivative in one direction. Components that would cross a bound go backwards."""
        size = np.abs(direction / self.steps(x, calibration)).max()
        if not size:
            return np.zeros(len(value))
        step = direction / size
        if self.scheme == "cs":
            return next(evaluate([x + 1j * step])).imag * size
        ahead, behind = self.box.clip(x + step), self.box.clip(x - step)
        fits = ahead == x + step
        if self.scheme == "3-point" and fits.all() and (behind == x - step).all():
            return np.subtract(*evaluate([ahead, behind])) * (size / 2)
        if fits.all():
            return (next(evaluate([ahead])) - value) * size
        return np.subtract(*evaluate([np.where(fits, ahead, x), np.where(fits, x, behind)])) * size

    def _targets(
        self, x: Array, steps: Array, order: int, two_sided: Array | bool = True
    ) -> list[Array]:
        """For each variable, the one or two values at which it is sampled."""
        box = self.box
        if order == 1:
            ahead = x + steps
            if two_sided is True and not np.count_nonzero(ahead > box.upper):
                return [ahead]
            return [box.clip(x + box.fitted(x, steps))]
        central = two_sided & (box.lower <= x - np.abs(steps)) & (x + np.abs(steps) <= box.upper)
        far = np.where(central, -steps, box.fitted(x, 2 * steps))
        return [box.clip(x + np.where(central, steps, far / 2)), box.clip(x + far)]

    def _stay_inside(
        self, x: Array, steps: Array, order: int, interior: Interior
    ) -> tuple[Array, list[Array]]:
        """Choose each variable's side. In a corner with neither, move the base point inwards."""

        def outside(base: Array, targets: list[Array], columns: Array) -> Array:
            fails = [
                not all(interior.contains(with_entries_of(base, j, target)) for target in targets)
                for j in columns
            ]
            return columns[np.array(fails, dtype=bool)]

        inwards = interior.anchor - x
        inwards /= max(1.0, np.abs(inwards / steps).max())
        for retreat in RETREATS:
            base = self.box.clip(x + retreat * inwards) if retreat else x
            if retreat and not interior.contains(base):
                base = x
                break
            signed, two_sided = steps.copy(), np.ones(len(x), dtype=bool)
            stuck = outside(base, self._targets(base, signed, order, two_sided), self._free)
            two_sided[stuck] = False
            for _ in range(2):
                signed[stuck] *= -1
                stuck = outside(base, self._targets(base, signed, order, two_sided), stuck)
            if not stuck.size:
                return base, self._targets(base, signed, order, two_sided)
        stuck = self._free
        for _ in range(HALVINGS):
            stuck = outside(base, self._targets(base, signed, order, two_sided), stuck)
            signed[stuck] *= -0.5
        return base, self._targets(base, signed, order, two_sided)

    def _evaluate(self, evaluate: Evaluate, x: Array, targets: list[Array]) -> Array:
        """For each target, the value that belongs to each entry of the Jacobian."""
        values = evaluate(
            with_entries_of(x, group, target) for target in targets for group in self._groups
        )
        if self.pattern is None:
            return np.array(list(values)).reshape(len(targets), len(self._free), -1).swapaxes(1, 2)
        moved = np.full((len(targets), len(self._rows)), np.nan, dtype=x.dtype)
        for count, value in enumerate(values):
            target, group = divmod(count, len(self._entries))
            moved[target, self._entries[group]] = value[self._rows[self._entries[group]]]
        return moved

    def _by_entry(self, by_column: Array) -> Array:
        return by_column[self._free if self.pattern is None else self.pattern.columns]

    def _arrange(self, slopes: Array) -> Matrix:
        if self.pattern is not None:
            return SparseMatrix(self.pattern, slopes[self._source])
        return self._all_columns(slopes)

    def _all_columns(self, of_free: Array) -> Array:
        if len(self._free) == len(self.box.lower):
            return np.ascontiguousarray(of_free)
        matrix = np.full((len(of_free), len(self.box.lower)), np.nan)
        matrix[:, self._free] = of_free
        return matrix


def _within_domain(slopes: Array, first: Array, second: Array) -> Array:
    """Where one side's slope is undefined or dwarfs the other's, the other serves."""
    slopes = np.where(
        ~(np.abs(first) <= ONE_SIDED * np.abs(second)) & np.isfinite(second), second, slopes
    )
    return np.where(
        ~(np.abs(second) <= ONE_SIDED * np.abs(first)) & np.isfinite(first), first, slopes
    )


def with_entries_of(x: Array, group: Array | int, target: Array) -> Array:
    moved = x.copy()
    moved[group] = target[group]
    return moved
