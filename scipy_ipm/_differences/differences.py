"""Jacobians by differences that never leave the bounds."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from .._linalg.matrices import Matrix, Pattern, SparseMatrix
from .._numbers import EPS, Array, largest, length
from .box import HALVINGS, Box, Interior
from .colouring import colour_columns, members

Evaluate: TypeAlias = Callable[[Iterable[Array]], Iterator[Array]]

SCHEMES = ("2-point", "3-point", "cs")
DEFAULT_STEPS = {"2-point": EPS ** (1 / 2), "3-point": EPS ** (1 / 3), "cs": 1e-20}
CENTRAL_STEP_RANGE = (1e-7, 0.05)
RETREATS = (0.0, 2.0, 16.0, 128.0)  # In difference steps, towards the inside of the kept rows.
FOURTH_ORDER = 3 / 5  # The best step goes from the cube root of the noise to its fifth root.
KINK_STEP = 3e-10
BEND_WIDTH = 10.0  # Times the distance over which curvature doubles a value.
SHORTEST_STEP = 1e-10  # Relative to the variable's length.
RESOLVED = 100.0  # Scaling in the last place of x, below which no step goes.
TRUNCATION = 30.0  # Times the noise: the error that extrapolation may have to cancel.
FAR_TOO_LONG = 30.0  # Central steps that prove this much too long are taken again,
REFITS = 3  # this many times at most.
LEAP = 0.1
WALL = 1e3  # Times the change on the other side.


def is_leap(change: Array, value: Array) -> Array:
    """Whether a very short step has changed a value so much that it may have met a wall."""
    return ~(np.abs(change) < LEAP * (1 + np.abs(value)))


class Differences:
    """Forward differences become central when `refine` is called. Fixed variables get NaN."""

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
        self._noise: Array | float = 0.0
        self._longest: Array | float = np.inf
        self._interior: Interior | None = None
        self._is_extrapolated = False
        self._relative = DEFAULT_STEPS[scheme]
        self._free = np.flatnonzero(box.lower < box.upper)
        self._groups: Iterable[Array | int] = self._free.tolist()
        self._check_budget = check_budget
        if pattern is not None:
            self.use_pattern(pattern)
        self.steps = np.ones(len(box.lower))
        """The size of each variable's last step."""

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
        steps, self._interior = self.step_sizes(x), interior
        if self.scheme == "cs":
            moved = self._evaluate(evaluate, x.astype(complex), [x + 1j * steps])[0]
            return self._arrange(moved.imag / self._by_entry(steps))
        if interior is None:
            for _ in range(REFITS + 1):
                slopes = self._slopes(evaluate, x, value, self._targets(x, steps))
                if self.scheme == "2-point" or self.has_given_steps:
                    break
                steps, taken = self.step_sizes(x), steps
                if largest(taken / steps) < (3.0 if self._is_extrapolated else FAR_TOO_LONG):
                    break
            return self._arrange(slopes)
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
        if self._is_extrapolated and len(targets) == 2:  # Richardson's rule.
            halves, steps = [(x + target) / 2 for target in targets], self.steps
            finer = self._fitted_slopes(evaluate, x, value, halves)
            slopes, truncation, self.steps = (4 * finer - slopes) / 3, np.abs(finer - slopes), steps
            if (
                self.pattern is None
            ):  # The two show the truncation, which grows as the step squared.
                noise = self._errors(x, value, slopes)[1][:, None] / steps[self._free]
                factors = np.cbrt(TRUNCATION * noise / (truncation + 1e-300)).min(axis=0)
                self._limit_steps(x, steps[self._free] * np.clip(factors, 0.01, 2.0))
        return slopes

    def _fitted_slopes(
        self, evaluate: Evaluate, x: Array, value: Array, targets: list[Array]
    ) -> Array:
        centre = value[:, None] if self.pattern is None else value[self._rows]
        changes = self._evaluate(evaluate, x, targets) - centre
        self.steps, a = np.abs(targets[0] - x), self._by_entry(targets[0] - x)
        first = changes[0] / a
        may_have_wall = not largest(changes.ravel()) < LEAP and is_leap(changes, centre).any()
        if len(targets) == 1:
            if may_have_wall and not self.has_given_steps:
                behind = self.box.clip(2 * x - targets[0])
                if self._interior is None:
                    back = self._evaluate(evaluate, x, [behind])[0] - centre
                    return _off_walls(first, first, back / self._by_entry(behind - x))
            return first
        b = self._by_entry(targets[1] - x)
        second = changes[1] / b
        slopes = (first * b - second * a) / (b - a)  # Of the parabola through all three.
        curvature = np.abs(2 * (first - second) / (a - b))
        if may_have_wall:
            slopes, smooth = _off_walls(slopes, first, second), slopes
            curvature[slopes != smooth] = 0.0
        if self.pattern is None and not self._is_extrapolated:
            self._fit_to_curvature(x, value, slopes, curvature)
        return slopes

    def _fit_to_curvature(self, x: Array, value: Array, slopes: Array, curvature: Array) -> None:
        """Balance the next central steps' truncation against the noise: Gill et al. (1983)."""
        scales, (terms, noise) = self.box.scales_at(x)[self._free], self._errors(x, value, slopes)
        curvature = np.maximum(curvature, 1e-300)
        width = np.minimum(scales, BEND_WIDTH * np.sqrt(terms)[:, None] / np.sqrt(curvature))
        wanted = np.cbrt(3 * noise[:, None] * width) / np.cbrt(curvature)
        self._limit_steps(x, np.where(wanted > 0, wanted, np.inf).min(axis=0))

    def _errors(self, x: Array, value: Array, slopes: Array) -> tuple[Array, Array]:
        """Each value's largest term, which an active row has too, and its error."""
        slopes = np.abs(slopes)
        terms = np.abs(value) + (slopes * self.box.scales_at(x)[self._free]).max(axis=1)
        return terms, self._noise + EPS * (terms + slopes.dot(np.abs(x[self._free]))) + 1e-300

    def _limit_steps(self, x: Array, wanted: Array) -> None:
        self._longest = longest = SHORTEST_STEP * self.box.modest_scales(x)
        longest[self._free] = np.fmax(wanted, longest[self._free])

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

    @property
    def can_refine(self) -> bool:
        is_central = self.scheme == "3-point" and not self.has_given_steps
        return self.scheme == "2-point" or (is_central and not self._is_extrapolated)

    def refine(self, x: Array) -> None:
        """From forward steps to central ones, and from those to wider ones of fourth order."""
        if self.scheme == "2-point":
            self.scheme, self._relative = "3-point", DEFAULT_STEPS["3-point"]
        elif self.can_refine:
            scales, self._is_extrapolated = self.box.scales_at(x), True
            self._longest = scales * (self._longest / scales) ** FOURTH_ORDER

    def allow_for(self, noise: Array, variation: Array, is_noisy: Array) -> None:
        """Take central steps that balance this noise against truncation.

        `is_noisy` marks the values that have more of it than rounding explains.
        """
        if self.scheme != "cs":
            varies, known = variation > 0, self._noise
            shares = noise[varies] / variation[varies]
            relative_noise = shares.max(initial=EPS)
            # The values share each step, so an exact one must not shorten it for a noisy one.
            noise = np.maximum(noise, shares[is_noisy[varies]].max(initial=0.0) * variation)
            self.scheme, self._noise = "3-point", noise
            if np.any(noise > 3 * known):
                self._longest = np.inf
            self._relative = float(np.clip(np.cbrt(3 * relative_noise), *CENTRAL_STEP_RANGE))

    def shorten(self) -> None:
        """Take very short forward steps, which seldom cross a kink."""
        if self.scheme != "cs":
            self.scheme, self._relative, self._longest = "2-point", KINK_STEP, np.inf

    def step_sizes(self, x: Array) -> Array:
        if self._given_absolute is not None:
            return np.maximum(self._given_absolute, 4 * EPS * np.abs(x))
        if self._given_relative is not None:
            return self._given_relative * np.maximum(1.0, np.abs(x))
        scales, magnitudes = self.box.scales_at(x), np.abs(x)
        # Far from zero, rounding x is itself noise.
        rounded = (EPS * magnitudes / scales) ** (1 / 2 if self.scheme == "2-point" else 1 / 3)
        is_short = self._relative < DEFAULT_STEPS["2-point"]  # Complex, or among kinks.
        relative = np.maximum(self._relative, rounded * (not is_short))
        if self._is_extrapolated and self.scheme == "3-point":
            relative = relative**FOURTH_ORDER
        steps = np.minimum(relative * scales, self._longest)
        return steps if self.scheme == "cs" else np.maximum(steps, RESOLVED * EPS * magnitudes)

    def _targets(self, x: Array, steps: Array, two_sided: Array | bool = True) -> list[Array]:
        """For each variable, the one or two values at which it is sampled."""
        box = self.box
        if self.scheme == "2-point":
            ahead = x + steps
            if two_sided is True and not np.count_nonzero(ahead > box.upper):
                return [ahead]
            return [box.clip(x + box.fitted(x, steps))]
        scales = np.abs(steps)
        central = two_sided & (box.lower <= x - scales) & (x + scales <= box.upper)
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


def _off_walls(slopes: Array, first: Array, second: Array) -> Array:
    """Where one side's slope is undefined or dwarfs the other's, the other serves."""
    slopes = np.where(
        ~(np.abs(first) <= WALL * np.abs(second)) & np.isfinite(second), second, slopes
    )
    return np.where(~(np.abs(second) <= WALL * np.abs(first)) & np.isfinite(first), first, slopes)


def with_entries_of(x: Array, group: Array | int, target: Array) -> Array:
    moved = x.copy()
    moved[group] = target[group]
    return moved
