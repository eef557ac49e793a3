"""Quadratic models of an objective and its constraints, from differences of their values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._numbers import EPS, Array
from .limits import Limits
from .model import Quadratics, Scales
from .stencil import STENCIL_STEP, differences, points, probe_shares, steps_within

# From the members' numbers and their points, one in each column, to each function's values.
MemberFunction: TypeAlias = Callable[[Array, Array], Array]

# The share of H x² that counts as terms, which may cancel where the value is zero.
CANCELLED = 1e-2
# Of a difference step. Beside an inflection, Newton's step is never under 0.58 of one.
REACH = 0.25
SAME = 1e-8  # Of a function's magnitude: the most error in it, whatever its multiplier.
# A function may bend on the scale of the distance to a bound, as x log x does. So a step shrinks to
# the first share of that distance, but to no less than the second share of its usual length.
SHARE_OF_ROOM, SHARE_OF_USUAL = 1e-3, 0.1


class Calls(NamedTuple):
    together: MemberFunction
    """It takes all its points in one call of each function, if it can."""
    plain: MemberFunction
    """It calls the functions as they were written to be called."""


@dataclass
class Smooth:
    """A problem for the stage. `counts` has the points that each member has been evaluated at."""

    limits: Limits
    calls: Calls
    exact: Callable[[Array, Array], list[Array]] | None = None
    """Gives the values with both derivatives, in place of differences."""
    counts: Array | None = None
    damping = 0.0

    def values(self, members: Array, x: Array) -> Array:
        if self.counts is not None:
            self.counts += np.bincount(members, minlength=len(self.counts))
        return self.calls.together(members, x)

    def measure(
        self, members: Array, x: Array, lengths: Array, is_survey: bool = False
    ) -> Quadratics:
        box, usual = self.limits.box, STENCIL_STEP * lengths
        steps = np.clip(
            SHARE_OF_ROOM * np.minimum(x - box[0], box[1] - x), SHARE_OF_USUAL * usual, usual
        )
        found = (
            self.exact(members, x)
            if self.exact
            else self._differenced(members, x, steps, is_survey)
        )
        return Quadratics(members, x, steps, *found)

    def _differenced(self, members: Array, x: Array, steps: Array, is_survey: bool) -> list[Array]:
        (n, k), (first, second) = x.shape, steps_within(x, steps, self.limits.box)
        grid = points(x, first, second, 1 + 2 * n if is_survey else None)
        values = self.values(np.tile(members, grid.shape[1]), grid.reshape(n, -1))
        values = values.reshape(-1, grid.shape[1], k).swapaxes(0, 1)
        slopes, curvatures = differences(values, (second / first)[:, None])
        curvatures /= (first * first[:, None])[:, :, None]
        return [values[0].copy(), slopes / first[:, None], curvatures]

    def scales(self, model: Quadratics, multipliers: Array) -> Scales:
        weights = np.insert(np.abs(multipliers[: self.limits.m]), 0, 1.0, axis=0)
        slopes, bends = ((weights * each).sum(1) for each in (np.abs(model.slopes), model.bends))
        magnitude = (weights * model.magnitudes).sum(0) + CANCELLED * (bends * model.x**2).sum(0)
        lengths = 1 / (slopes / magnitude + np.sqrt(bends / magnitude))
        return Scales(lengths, magnitude, REACH * model.steps)

    def examine(self, model: Quadratics, lengths: Array) -> tuple[Quadratics, Array]:
        first, second = steps_within(model.x, model.steps, self.limits.box)
        shares, errors = probe_shares(len(first)), EPS * model.magnitudes
        alternating = np.where(np.arange(len(first))[:, None] % 2, second, first)
        for call, step in (
            (self.calls.plain, shares[0] * first),
            (self.values, shares[1] * alternating),
        ):
            step = (model.x + step) - model.x
            midway = model.slopes + np.einsum("ijfk,jk->ifk", model.curvatures, step / 2)
            change = call(model.members, model.x + step) - model.values
            errors = np.maximum(errors, np.abs(change - np.einsum("ifk,ik->fk", midway, step)))
        spans = model.spans(lengths)[: self.limits.m] + model.magnitudes[1:]
        return model, np.where(np.all(errors[1:] <= SAME * spans, 0), errors, np.nan)
