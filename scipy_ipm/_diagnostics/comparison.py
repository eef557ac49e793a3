"""Finding the entries in which a claimed Jacobian and central differences disagree."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._differences.box import HALVINGS, Box, Interior
from .._differences.differences import Evaluate
from .._differences.noise import measure_roughness
from .._linalg.krylov import generic_direction
from .._numbers import EPS, Array

MOST_GROUPS = (
    200  # Beyond this many variables, they are tried in groups and a wrong group is halved.
)
STEP_RANGE = (1e-5, 0.02)  # Relative.
ENTRY_TOLERANCE = 1e-5  # Relative to one entry.
ERROR_FACTOR = 10.0  # On the estimated error of the differences.


class Disagreement(NamedTuple):
    row: int
    column: int
    given: float
    estimated: float


class Comparison:
    """`claimed` multiplies a vector by the Jacobian that `evaluate` is said to have at x."""

    def __init__(
        self,
        evaluate: Evaluate,
        claimed: Callable[[Array], Array],
        x: Array,
        box: Box,
        interior: Interior | None,
    ) -> None:
        self._evaluate, self._claimed, self._x, self._interior = evaluate, claimed, x, interior
        value = next(evaluate([x]))
        self.is_possible = bool(np.isfinite(value).all())
        self._noise, relative = EPS * np.abs(value), STEP_RANGE[0]
        measured = (
            measure_roughness(evaluate, x, value, box.guess.at(x), box, interior)
            if self.is_possible
            else None
        )
        if measured is not None:
            self._noise = np.maximum(self._noise, measured.noise)
            varies = measured.variation > 0
            share = (self._noise[varies] / measured.variation[varies]).max(initial=0.0)
            relative = float(np.clip(np.cbrt(share), *STEP_RANGE))
        room = np.minimum(x - box.lower, box.upper - x)
        self._steps = np.minimum(relative * box.guess.at(x), room / 4) * generic_direction(len(x))

    def disagreements(self) -> Iterator[Disagreement]:
        movable = np.flatnonzero(self._steps)
        if self.is_possible and movable.size:
            for group in np.array_split(movable, min(len(movable), MOST_GROUPS)):
                yield from self._search(group)

    def _search(self, group: Array) -> Iterator[Disagreement]:
        step = np.zeros(len(self._x))
        step[group] = self._steps[group]
        for _ in range(HALVINGS):
            points = [self._x + multiple * step for multiple in (1, -1, 2, -2)]
            if self._interior is None or all(map(self._interior.contains, points)):
                break
            step /= 2
        else:
            return
        ahead, behind, far_ahead, far_behind = self._evaluate(points)
        near, far = (ahead - behind) / 2, (far_ahead - far_behind) / 4
        estimated, given = near + (near - far) / 3, self._claimed(step)  # Richardson.
        error = np.abs(near - far) + self._noise + EPS * (np.abs(ahead) + np.abs(behind))
        allowed = ERROR_FACTOR * error + ENTRY_TOLERANCE * np.abs(estimated) / len(group)
        wrong = np.flatnonzero(np.isfinite(allowed) & ~(np.abs(given - estimated) <= allowed))
        if len(group) == 1:
            column = int(group[0])
            for row in wrong.tolist():
                sizes = float(given[row] / step[column]), float(estimated[row] / step[column])
                yield Disagreement(row, column, *sizes)
        elif wrong.size:
            for half in np.array_split(group, 2):
                yield from self._search(half)
