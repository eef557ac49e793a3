"""How a solution moves with `p`, by the implicit function theorem on its active set."""

from collections.abc import Callable
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._autodiff.functions import Differentiated
from .._linalg.backend_choice import Spares
from .._linalg.matrices import is_finite
from .._numbers import Array
from .._options import Options
from .._problem.budget import Budget
from .._solution.effects import DifferencedEffects, Effect, Effects, each_effect, from_effects
from .._solution.local_model import LocalModel, answered
from .._solution.problem import Problem
from .._solve import Task
from .._stored import Sensitivity
from .attempts import Success
from .parameters import Parameters
from .problem import ParametricProblem

T = TypeVar("T")


class Linearisation(NamedTuple):
    """The conditions at a solution, factored. Changes in p are over its real entries."""

    local: LocalModel
    effects: Effects

    def product(self, change: Array) -> Array:
        """Return the change in x."""
        return self.local.system.displace(*self.effects.along(change)[:2])[0]

    def adjoint(self, weights: Array) -> Array:
        """The gradient in p of `weights @ x` takes one solve, since the system is symmetric."""
        no_gaps = np.zeros(len(self.local.measured.weights) - 1)
        return self.effects.adjoint(*self.local.system.displace(weights, no_gaps))


class TracedEffects:
    """The exact derivatives in p of the Lagrangian's gradient and of the constraints."""

    def __init__(self, exact: list[Differentiated | None], p: Any, local: LocalModel) -> None:
        measured, n = local.measured, len(local.measured.x)
        model = measured.model
        self._x, self._p, self._is_free = measured.x, p, model.box.lower < model.box.upper
        self._is_active = np.append(True, local.is_active[:-n])
        # What is left of an inactive constraint's multiplier is no part of the exact solution.
        self._weights = measured.weights * self._is_active
        self._functions = [
            (function, model.positions(own))
            for function, own in zip(exact, model.functions, strict=True)
            if function is not None
        ]

    def along(self, change: Array) -> Effect:
        x, weights, n = self._x, self._weights, len(self._x)
        gradient, values = np.zeros(n), np.zeros(len(weights))
        for function, rows in self._functions:
            both = function.parameter_product(x, self._p, weights[rows], change)
            gradient, values[rows] = gradient + both[:n], both[n:]
        values[~self._is_active] = 0.0
        _require_finite(np.append(gradient[self._is_free], values))
        return Effect(gradient, values[1:], np.zeros(n), float(weights @ values))

    def adjoint(self, on_gradient: Array, on_gaps: Array) -> Array:
        x, weights, on_values = self._x, self._weights, np.append(0.0, on_gaps)
        parts = [
            function.parameter_adjoint(
                x, self._p, weights[rows], np.append(on_gradient, on_values[rows])
            )
            for function, rows in self._functions
        ]
        return _require_finite(np.sum(parts, axis=0))


def _require_finite(derivative: Array) -> Array:
    if not is_finite(derivative):
        raise ValueError("The functions' derivatives in p are not finite at the solution")
    return derivative


@dataclass
class Differentiator:
    problem: ParametricProblem
    parameters: Parameters
    task: Task
    _analysed: dict[bytes, Spares] = field(default_factory=dict)
    """The analyses of the last active set. Each answer takes them out, so threads share none."""

    def sensitivity(self, solved: Success) -> Sensitivity:
        size, has_bounds = self.parameters.size, solved.bounds is not None
        return self.answer(
            solved, lambda at: from_effects(at.local, each_effect(at.effects, size), has_bounds), 5
        )

    def answer(
        self, solved: Success, question: Callable[[Linearisation], T], stacklevel: int = 4
    ) -> T:
        """T the question from one factorisation, which is freed again in this thread."""
        parameters, leaves = self.parameters, solved.leaves
        if not parameters.size:
            raise ValueError("p holds no floats, and so there is nothing to differentiate by")
        self.problem.call.allow(np.inf)
        exact, vector = self.problem.traceable, parameters.vector(leaves)
        if exact is None and not is_finite(vector):
            raise ValueError("p must be finite for differences. Set the option 'autodiff'")
        context, budget = copy_context(), Budget(Options())  # The user's limits are for solves.

        def read(vector: Array) -> Problem:
            given = self.problem.at(parameters.joined(parameters.with_vector(leaves, vector)))
            given = given._replace(x0=solved.solution.x, bounds=solved.bounds)
            return Problem(given, self.task.extra, self.task.options.linear_solver, context, budget)

        try:
            before, spares = self._analysed.popitem()
        except KeyError:
            before, spares = b"", {}

        def linearised(local: LocalModel) -> tuple[T, bytes]:
            effects: Effects = (
                DifferencedEffects(read, vector, local)
                if exact is None
                else TracedEffects(exact, parameters.joined(leaves), local)
            )
            return question(Linearisation(local, effects)), local.is_active.tobytes()

        answer, active = answered(
            solved.solution, read(vector), linearised, stacklevel=stacklevel, spares=spares
        )
        # The patterns of several active sets would add up, and so would their sizes.
        if len(spares) == 1 and before in (b"", active):
            self._analysed = {active: spares}
        return answer
