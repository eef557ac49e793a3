"""What each parameter does to the conditions for a solution, by differences of whole problems.

A variable at a bound is carried along with it. So nothing is called outside a bound that moves,
and a variable that a parameter fixes needs no derivative of its own.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from .._differences.box import Box
from .._interface.bounds import INFINITE_BOUND, read_bounds
from .._numbers import Array, largest
from .._problem.scaling import power_of_two
from .._problem.sparsity import grow_patterns
from .._stored import Sensitivity
from .lagrangian import Lagrangian
from .local_model import LocalModel, bounds_of
from .problem import Problem
from .steps import FIRST_DIFFERENCE, POOR_AGREEMENT, StepSearch, UndefinedError

CARRIED = 0.1  # Of its typical scale: a variable this near to a bound moves with it.
MOST_CHANGE = 0.1  # In any condition, relative to its own unit.
TRIAL_CHANGE = 2.0**-36  # Of a parameter.
LONGEST_FROM_ZERO = 1e12  # A parameter of zero gives no hint of its unit.


class Effect(NamedTuple):
    """The derivatives with respect to one parameter, before the solution responds."""

    gradient: Array
    """The derivative of the Lagrangian's gradient."""
    gaps: Array
    """The derivative of each constraint's distance from its bound."""
    carried: Array
    """The derivative of x, where a bound carries it along."""
    value: float
    """The derivative of the Lagrangian, which is that of the least value too."""


class Effects(Protocol):
    """The derivatives in p of the conditions at a solution."""

    def along(self, change: Array) -> Effect:
        """Return the effect of this change in p."""

    def adjoint(self, on_gradient: Array, on_gaps: Array) -> Array:
        """Return the gradient in p of a weighted sum of the conditions."""


class DifferencedEffects:
    def __init__(self, read: Callable[[Array], Problem], p: Array, local: LocalModel) -> None:
        self._read, self._p, self._local = read, p, local
        self._measured = measured = local.measured
        model, x, n = measured.model, measured.x, len(measured.x)
        self._bounds = local.nearer(bounds_of(model))[-n:]
        room = np.minimum(x - model.box.lower, model.box.upper - x)
        self._is_carried = local.is_active[-n:] | (room < CARRIED * measured.scales)
        value = largest(local.slopes * measured.scales)
        self._units = np.concatenate((local.slopes, local.spans, [value]))
        self._known: dict[int, Array] = {}
        self._centre = self._conditions(measured.lagrangian, x, np.zeros(n))

    def along(self, change: Array) -> Effect:
        slopes = sum(change[i] * self._slopes(i) for i in np.flatnonzero(change).tolist())
        n = len(self._measured.x)
        gradient, gaps, carried, value = np.split(slopes * self._units, [n, -n - 1, -1])
        return Effect(gradient, gaps, carried, value.item())

    def adjoint(self, on_gradient: Array, on_gaps: Array) -> Array:
        effects = each_effect(self, len(self._p))
        return np.array([on_gradient @ e.gradient + on_gaps @ e.gaps for e in effects])

    def _slopes(self, i: int) -> Array:
        if i in self._known:
            return self._known[i]
        p = self._p[i : i + 1]
        size, unbounded = np.abs(p), np.full(1, np.inf)
        modest, longest = (
            (size / 2, np.maximum(size, 1.0)) if size else (LONGEST_FROM_ZERO + p,) * 2
        )
        moved = cache(partial(self._moved, i))
        search = StepSearch(
            lambda p: moved(p.item()), p, Box.around(p, -unbounded, unbounded), 1.0, MOST_CHANGE
        )
        found = search.best(power_of_two(np.array([self._first_step(i)])), modest, longest)
        if found.errors.item() == np.inf:
            raise ValueError(
                f"problem must be defined on both sides of p[{i}], but is not finite or jumps"
            )
        if found.errors.item() > POOR_AGREEMENT and not found.is_constant.item():
            self._local.doubts.append(
                f"The problem is not smooth in p[{i}], or too noisy for differences. "
                "The derivatives with respect to it are not accurate"
            )
        return self._known.setdefault(i, found.slopes[:, 0])

    def _first_step(self, i: int) -> float:
        """The step is shorter than usual if the problem is steep in p[i], as with a far zero."""
        size = abs(self._p.item(i)) or 1.0
        try:
            change = largest(self._moved(i, self._p.item(i) + TRIAL_CHANGE * size) - self._centre)
        except UndefinedError:
            change = 0.0
        return FIRST_DIFFERENCE * size / max(change / TRIAL_CHANGE, 1.0)

    def _moved(self, i: int, value: float) -> Array:
        if value == self._p[i]:
            return self._centre
        p, x, n = self._p.copy(), self._measured.x, len(self._measured.x)
        p[i] = value
        problem, changed = self._read(p), f"problem must keep its shape as p[{i}] changes"
        if len(problem.given.x0) != n:
            raise ValueError(f"{changed}, but its number of variables does not")
        lower, upper, _ = read_bounds(problem.given.bounds, x, INFINITE_BOUND)
        bounds = np.where(self._local.is_upper[-n:], upper, lower)
        carried = np.where(self._is_carried, bounds - self._bounds, 0.0)
        x = x + carried
        inner = np.clip(x, np.nextafter(lower, upper), np.nextafter(upper, lower))
        is_rounding = np.abs(inner - x) <= 4 * np.spacing(np.abs(x) + np.abs(self._bounds))
        if not is_rounding.all() or (model := problem.model(inner + self._measured.shift)) is None:
            raise UndefinedError
        budget, counted = problem.budget, self._measured.model.objective
        budget.spend(counted.nfev)  # Each model holds only its own count against the budget.
        counted.nfev = 0
        if model.blocks != self._measured.model.blocks:
            raise ValueError(f"{changed}, but its number of constraints does not")
        lagrangian = self._measured.lagrangian.of(model)
        if problem.extra.detect_sparsity and model.stencils:  # Entries may vanish at p itself.
            model.find_constraints_reading_objective(inner)
            grow_patterns(model, inner, of_hessians=False)
            lagrangian = Lagrangian(model, lagrangian.weights)
        conditions = self._conditions(lagrangian, inner, carried)
        budget.spend(model.objective.nfev)
        return conditions

    def _conditions(self, lagrangian: Lagrangian, x: Array, carried: Array) -> Array:
        """Evaluate what an `Effect` differentiates, as one vector with each entry in its unit."""
        measured, local, n = self._measured, self._local, len(x)
        bounds = local.nearer(bounds_of(lagrangian.model))[:-n]

        def at(x: Array, steps: Array) -> Array:
            values = lagrangian.values(x)
            gradient = lagrangian.gradient(x, steps)
            gaps = (values[1:] - bounds) * local.is_active[:-n]
            value = values[0] + measured.weights[1:] @ gaps
            return np.concatenate((gradient, gaps, carried, [value]))

        return np.asarray(measured.at_centre(at, x) / self._units)


def each_effect(effects: Effects, size: int) -> list[Effect]:
    return [effects.along(np.eye(1, size, i)[0]) for i in range(size)]


def from_effects(local: LocalModel, effects: list[Effect], has_bounds: bool) -> Sensitivity:
    model, n = local.measured.model, len(local.slopes)
    responses = [local.system.respond(effect.gradient, effect.gaps) for effect in effects]
    dx, dv = map(np.column_stack, zip(*responses, strict=True))
    if model.stencils:  # As in a result, no difference can be taken in a fixed variable.
        dv[-n:][model.box.lower == model.box.upper] = np.nan
    return Sensitivity(
        dx + np.column_stack([effect.carried for effect in effects]),
        np.array([effect.value for effect in effects]),
        [dv[block] for block in model.blocks] + [dv[-n:]] * has_bounds,
    )
