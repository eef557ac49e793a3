"""What each parameter does to the conditions for a solution, by differences of whole problems.

A variable at a bound is carried along with it. So nothing is called outside a bound that moves,
and a variable that a parameter fixes needs no derivative of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._interface.bounds import INFINITE_BOUND, read_bounds
from .._numbers import Array, largest
from .._problem.model import Model
from .._problem.scaling import power_of_two
from .extrapolation import GOOD, POOR, SHARES, STENCIL, STEP, Fit, UndefinedError, best_fit
from .lagrangian import values_at
from .reading import Problem
from .solution import Solution, limits_of

CARRIED = 0.1  # Of its length: a variable this near to a bound moves with it.
MOST_CHANGE = 0.1  # In any condition, relative to its own unit.
TINY = 2.0**-36  # Of a parameter.
LONGEST_FROM_ZERO = 1e12  # A parameter of zero gives no hint of its unit.


class Effect(NamedTuple):
    """The derivatives with respect to one parameter, before the solution responds."""

    force: Array
    """Of the Lagrangian's gradient."""
    gaps: Array
    """Of each row, less its limit."""
    carried: Array
    """Of x."""
    value: float
    """Of the Lagrangian, which is that of the least value too."""


class Parameters:
    def __init__(self, read: Callable[[Array], Problem], p: Array, solution: Solution) -> None:
        self._read, self._p, self._solution = read, p, solution
        self._around = around = solution.around
        model, x, n = around.model, around.x, len(around.x)
        self._bounds = solution.nearer(limits_of(model))[-n:]
        room = np.minimum(x - model.box.lower, model.box.upper - x)
        self._is_carried = solution.is_active[-n:] | (room < CARRIED * around.lengths)
        self._shift = around.inwards(around.steps) * bool(model.stencils or model.has_keep_feasible)
        value = largest(solution.forces * around.lengths)
        self._units = np.concatenate((solution.forces, solution.spans, [value]))
        self._centres = {
            share: self._conditions(model, x + share * self._shift, share, np.zeros(n))
            for share in SHARES
        }

    def effect(self, i: int) -> Effect:
        size, n = abs(self._p.item(i)), len(self._around.x)
        modest, longest = (size / 2, max(size, 1.0)) if size else (LONGEST_FROM_ZERO,) * 2

        def search(first: float) -> Fit:
            return best_fit(partial(self._line, i), first, modest, longest, 1.0, MOST_CHANGE)

        usual = power_of_two(np.array([STEP * (size or 1.0)])).item()
        fit = search(first := usual / self._steepness(i))
        # Noise too makes a tiny step look steep.
        is_safe = fit.error > POOR or fit.change * usual / fit.step < MOST_CHANGE
        if first < usual and fit.error > GOOD and is_safe:
            fit = min(fit, search(usual), key=lambda fit: fit.error)
        if fit.slope is None:
            raise ValueError(f"problem must be defined on both sides of p[{i}], but is not finite")
        if fit.error > POOR and not fit.changes_nothing:
            self._solution.doubts.append(
                f"The problem is not smooth in p[{i}], or too noisy for differences. "
                "The derivatives with respect to it are not accurate"
            )
        force, gaps, carried, value = np.split(fit.slope * self._units, [n, -n - 1, -1])
        return Effect(force, gaps, carried, value.item())

    def _steepness(self, i: int) -> float:
        """By how much the usual step is too long, as it is for a p with a far zero."""
        size = abs(self._p.item(i)) or 1.0
        try:
            change = largest(self._moved(i, TINY * size, 1.0) - self._centres[1.0])
        except UndefinedError:
            change = 0.0
        return power_of_two(np.array([max(change / TINY, 1.0)])).item()

    def _line(self, i: int, step: float) -> list[Array]:
        return [
            self._moved(i, side * share * step, share) if side else self._centres[share]
            for share, side in STENCIL
        ]

    def _moved(self, i: int, step: float, share: float) -> Array:
        p, x, n = self._p.copy(), self._around.x, len(self._around.x)
        p[i] += step
        problem, changed = self._read(p), f"problem must keep its shape as p[{i}] changes"
        if len(problem.given.x0) != n:
            raise ValueError(f"{changed}, but its number of variables does not")
        lower, upper, _ = read_bounds(problem.given.bounds, x, INFINITE_BOUND)
        bounds = np.where(self._solution.is_upper[-n:], upper, lower)
        carried = np.where(self._is_carried, bounds - self._bounds, 0.0)
        x = x + share * self._shift + carried
        inner = np.clip(x, np.nextafter(lower, upper), np.nextafter(upper, lower))
        is_rounding = np.abs(inner - x) <= 4 * np.spacing(np.abs(x) + np.abs(self._bounds))
        if not is_rounding.all() or (model := problem.model(inner)) is None:
            raise UndefinedError
        if model.blocks != self._around.model.blocks:
            raise ValueError(f"{changed}, but its number of rows does not")
        return self._conditions(model, inner, share, carried)

    def _conditions(self, model: Model, x: Array, share: float, carried: Array) -> Array:
        """The parts of an `Effect` in one vector, each entry in its own unit."""
        around, solution, n = self._around, self._solution, len(x)
        values = values_at(model, x)
        gradient = around.lagrangian.gradient(model, model.functions, x, share * around.steps)
        gaps = values[1:] - solution.nearer(limits_of(model))[:-n]
        gaps, weights = gaps * solution.is_active[:-n], around.weights[1:]
        parts = (gradient, gaps, carried, [values[0] + weights @ gaps])
        return np.concatenate(parts) / self._units
