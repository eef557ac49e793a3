"""Jacobians by differences that never leave the bounds."""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._linalg.matrices import Matrix, Pattern, SparseMatrix
from .._numbers import EPS, Array, is_single, length
from .colouring import colour_columns, members

Evaluate: TypeAlias = Callable[[Iterable[Array]], Iterator[Array]]

SCHEMES = ("2-point", "3-point", "cs")
DEFAULT_STEPS = {"2-point": EPS ** (1 / 2), "3-point": EPS ** (1 / 3), "cs": 1e-20}
CENTRAL_STEP_RANGE = (1e-7, 0.05)
RETREATS = (0.0, 2.0, 16.0, 128.0)  # In difference steps, towards the inside of the kept rows.
HALVINGS = 60
FOURTH_ORDER = 3 / 5  # The best step goes from the cube root of the noise to its fifth root.
KINK_STEP = 3e-10
BEND_WIDTH = 10.0  # Times the distance over which curvature doubles a value.
NARROWEST_BEND = 1e-4  # These two are relative to the variable's size.
SHORTEST_STEP = 1e-10


class Interior(NamedTuple):
    """Where the objective may be called in feasible mode, and a point well within."""

    contains: Callable[[Array], bool]
    anchor: Array


@dataclass(frozen=True)
class Box:
    """The bounds, and the size below which a variable counts as near zero."""

    lower: Array
    upper: Array
    start: Array
    """The user's x0, clipped to the bounds."""
    typical: Array
    """The solver revises these in place, as it learns the variables' sizes."""
    has_given_sizes: bool = False

    @classmethod
    def around(cls, x0: Array, lower: Array, upper: Array, sizes: Array | None = None) -> "Box":
        start = np.minimum(np.maximum(x0, lower), upper)
        if sizes is not None:
            return cls(lower, upper, start, sizes, has_given_sizes=True)
        width = np.where(lower < upper, upper - lower, 1.0)
        return cls(lower, upper, start, np.minimum(np.where(start, np.abs(start), 1.0), width))

    def sizes(self, x: Array) -> Array:
        return np.maximum(np.abs(x), self.typical)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def fitted(self, x: Array, steps: Array) -> Array:
        """The steps, turned round or shortened where they would cross a bound."""
        above, below = self.upper - x, x - self.lower
        room = np.where(steps > 0, above, below)
        roomier_side = np.where(above >= below, 1.0, -1.0)
        turned = roomier_side * np.minimum(np.abs(steps), np.maximum(above, below))
        return np.where(np.abs(steps) <= room, steps, turned)


class Differences:
    """Forward differences become central when `adapt` is called. Fixed variables get NaN."""

    def __init__(
        self,
        scheme: str,
        box: Box,
        pattern: Pattern | None = None,
        relative_step: Array | None = None,
        absolute_step: Array | None = None,
        check_budget: Callable[[], None] | None = None,
    ) -> None:
        self.scheme, self.box, self.pattern = scheme, box, pattern
        self._given_relative, self._given_absolute = relative_step, absolute_step
        self.has_given_steps = relative_step is not None or absolute_step is not None
        self._noise: Array | None = None
        self._longest: Array | float = np.inf
        self._is_extrapolated = False
        self._relative = DEFAULT_STEPS[scheme]
        self._free = np.flatnonzero(box.lower < box.upper)
        self._groups: Iterable[Array | int] = self._free.tolist()
        self._check_budget = check_budget
        if pattern is not None:
            self.use_pattern(pattern)
        self.steps = np.ones(len(box.lower))
        """The size of each variable's last step."""
        self.looks_rounded: bool | None = None
        """Whether the first steps changed nothing, or met only single-precision values."""

    def use_pattern(self, pattern: Pattern) -> None:
        """Group the columns that share no row."""
        is_free = self.box.lower < self.box.upper
        colours = np.where(is_free, colour_columns(pattern, self._check_budget), -1)
        count = colours.max(initial=-1) + 1
        pairs = zip(members(colours, count), members(colours[pattern.columns], count), strict=True)
        filled = [pair for pair in pairs if pair[1].size]
        self._groups, self._entries = [p[0] for p in filled], [p[1] for p in filled]
        self.pattern, self._rows = pattern, pattern.rows()

    def jacobian(
        self, evaluate: Evaluate, x: Array, value: Array, interior: Interior | None = None
    ) -> Matrix:
        if not self._free.size:
            shape = (len(value), 0) if self.pattern is None else len(self._rows)
            return self._arrange(np.full(shape, np.nan))
        steps = self.step_sizes(x)
        if self.scheme == "cs":
            moved = self._evaluate(evaluate, x.astype(complex), [x + 1j * steps])[0]
            return self._arrange(moved.imag / self._by_entry(steps))
        if interior is None:
            return self._arrange(self._slopes(evaluate, x, value, self._targets(x, steps)))
        base, targets = self._stay_inside(x, steps, interior)
        if base is x:
            return self._arrange(self._slopes(evaluate, x, value, targets))
        slopes = self._slopes(evaluate, base, next(evaluate([base])), targets)
        further = self.box.clip(2 * base - x)
        if self.scheme == "3-point" and interior.contains(further):
            # The retreat costs first-order accuracy. Extrapolating back to x restores the second.
            further, targets = self._stay_inside(further, steps, interior)
            beyond = self._slopes(evaluate, further, next(evaluate([further])), targets)
            slopes += (slopes - beyond) * (length(base - x) / (length(further - base) or np.inf))
        return self._arrange(slopes)

    def _slopes(self, evaluate: Evaluate, x: Array, value: Array, targets: list[Array]) -> Array:
        slopes = self._fitted_slopes(evaluate, x, value, targets)
        if self._is_extrapolated and len(targets) == 2:
            halves = [(x + target) / 2 for target in targets]
            slopes = (4 * self._fitted_slopes(evaluate, x, value, halves) - slopes) / 3
        return slopes

    def _fitted_slopes(
        self, evaluate: Evaluate, x: Array, value: Array, targets: list[Array]
    ) -> Array:
        moved = self._evaluate(evaluate, x, targets)
        centre = value[:, None] if self.pattern is None else value[self._rows]
        self.steps = np.abs(targets[0] - x)
        a, change = self._by_entry(targets[0] - x), moved[0] - centre
        if self.looks_rounded is None:
            self.looks_rounded = not change.any() or is_single(moved[0])
        if len(targets) == 1:
            return change / a
        b = self._by_entry(targets[1] - x)
        first, second = change / a, (moved[1] - centre) / b
        slopes = (first * b - second * a) / (b - a)  # Of the parabola through all three.
        if self.pattern is None and self._noise is not None:
            # An active row's value is near zero, but its terms are not.
            terms = np.abs(value) + np.abs(slopes * x[self._free]).max(axis=1)
            self._fit_to_curvature(x, terms, self._noise, np.abs(2 * (first - second) / (a - b)))
        return slopes

    def _fit_to_curvature(self, x: Array, terms: Array, noise: Array, curvature: Array) -> None:
        """Shorten the next central steps where a function bends within a variable's size."""
        sizes = self.box.sizes(x)[self._free]
        width = BEND_WIDTH * np.sqrt(terms[:, None] / curvature)
        width = np.minimum(sizes, np.maximum(width, NARROWEST_BEND * sizes))
        wanted = np.cbrt(3 * noise[:, None] * width / curvature)
        if self._is_extrapolated:
            wanted = width * (wanted / width) ** FOURTH_ORDER
        wanted[~(wanted > 0)] = np.inf
        self._longest = np.full(len(x), np.inf)
        self._longest[self._free] = np.maximum(wanted.min(axis=0), SHORTEST_STEP * sizes)

    def along(self, evaluate: Evaluate, x: Array, value: Array, direction: Array) -> Array:
        """The derivative in one direction. Components that would cross a bound go backwards."""
        size = np.abs(direction / self.step_sizes(x)).max()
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

    def adapt(self, noise: Array, variation: Array) -> bool:
        """Take central steps that balance noise against truncation. True if they differ."""
        if self.scheme == "cs" or self._is_extrapolated:
            return False
        self._noise = noise
        varies = variation > 0
        relative_noise = (noise[varies] / variation[varies]).max(initial=0.0)
        step = float(np.clip(np.cbrt(3 * relative_noise), *CENTRAL_STEP_RANGE))
        if self.scheme == "3-point" and (self.has_given_steps or 1 / 3 < step / self._relative < 3):
            return False
        self.scheme, self._relative = "3-point", step
        return True

    def extrapolate(self, x: Array) -> bool:
        """Cancel the central steps' truncation by Richardson's rule, so that they can be wider."""
        if self.scheme != "3-point" or self.has_given_steps or self._is_extrapolated:
            return False
        sizes, self._is_extrapolated = self.box.sizes(x), True
        self._relative = self._relative**FOURTH_ORDER
        self._longest = sizes * (self._longest / sizes) ** FOURTH_ORDER
        return True

    def shorten(self) -> None:
        """Take very short forward steps, which seldom cross a kink."""
        if self.scheme != "cs":
            self.scheme, self._relative, self._longest = "2-point", KINK_STEP, np.inf

    def step_sizes(self, x: Array) -> Array:
        if self._given_absolute is not None:
            return np.maximum(self._given_absolute, 4 * EPS * np.abs(x))
        if self._given_relative is not None:
            return self._given_relative * np.maximum(1.0, np.abs(x))
        return np.minimum(self._relative * self.box.sizes(x), self._longest)

    def _targets(self, x: Array, steps: Array, two_sided: Array | bool = True) -> list[Array]:
        """For each variable, the one or two values at which it is sampled."""
        box = self.box
        if self.scheme == "2-point":
            ahead = x + steps
            if two_sided is True and not np.count_nonzero(ahead > box.upper):
                return [ahead]
            return [box.clip(x + box.fitted(x, steps))]
        sizes = np.abs(steps)
        central = two_sided & (box.lower <= x - sizes) & (x + sizes <= box.upper)
        far = np.where(central, -steps, box.fitted(x, 2 * steps))
        return [box.clip(x + np.where(central, steps, far / 2)), box.clip(x + far)]

    def _stay_inside(self, x: Array, steps: Array, interior: Interior) -> tuple[Array, list[Array]]:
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
            stuck = outside(base, self._targets(base, signed, two_sided), self._free)
            two_sided[stuck] = False
            for _ in range(2):
                signed[stuck] *= -1
                stuck = outside(base, self._targets(base, signed, two_sided), stuck)
            if not stuck.size:
                return base, self._targets(base, signed, two_sided)
        stuck = self._free
        for _ in range(HALVINGS):
            stuck = outside(base, self._targets(base, signed, two_sided), stuck)
            signed[stuck] *= -0.5
        return base, self._targets(base, signed, two_sided)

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
            return SparseMatrix(self.pattern, slopes)
        if len(self._free) == len(self.steps):
            return np.ascontiguousarray(slopes)
        jacobian = np.full((len(slopes), len(self.steps)), np.nan)
        jacobian[:, self._free] = slopes
        return jacobian


def push_inside(
    values: Array, lower: Array, upper: Array, fraction: float, sizes: Array | None = None
) -> Array:
    """The nearest values that keep this fraction of their size, or the width, from both limits."""
    if not len(values):
        return values
    widest = np.minimum(upper - lower, sys.float_info.max)  # Finite, to leave infinity as it is.
    if sizes is None:
        below, above = fraction * np.minimum(np.maximum(1.0, np.abs((lower, upper))), widest)
    else:
        below = above = fraction * np.minimum(sizes, widest)
    return np.minimum(np.maximum(values, lower + below), upper - above)


def with_entries_of(x: Array, group: Array | int, target: Array) -> Array:
    moved = x.copy()
    moved[group] = target[group]
    return moved
