"""The solves of a search, and the calls of the user's functions that compare their answers."""

import time
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from .._interface.arguments import Arguments
from .._interface.functions import UserStop
from .._numbers import Array
from .._options import Options
from .._problem.budget import Budget
from .._problem.model import Model
from .._solution.problem import Problem
from .._solution.record import Solution
from .._solve import Task, solve
from .._workers.agreement import SUM_ROUNDING, require_same


@dataclass(frozen=True)
class Search:
    """Solves the problem from any start, in any process. The deadline is by `time.time`."""

    task: Task
    given: Arguments
    deadline: float
    errstate: Any

    def __call__(self, x: Array) -> Solution | None:
        """Solve from x, or return None if the time is up."""
        return self.run(x) if time.time() < self.deadline else None

    def timed(self) -> Task:
        return self.task.changed(max_time=self.deadline - time.time())

    def run(self, x: Array, budget: Budget | None = None) -> Solution:
        try:
            with np.errstate(**self.errstate):
                solution = solve(self.timed(), self.given._replace(x0=x), budget)
        except StopIteration as stop:  # It would end a map in silence.
            raise UserStop(stop) from None
        solution.details.pop("hess_inv", None)  # Sending it back would measure it, for each start.
        return solution


class Terrain:
    """The functions around one run. Their `calls` come out of what its limits have left."""

    def __init__(self, search: Search, run: Solution) -> None:
        self._search, self._run, self.calls = search, run, 0
        self._budget = Budget(search.timed().options)
        self._budget.spend(run.nfev)

    def at(self, x: Array) -> tuple[float | None, Array]:
        """Evaluate the objective, or give None where it is forbidden, and the constraints."""
        self._budget.require()
        fun, constr = self._values(x)
        self._budget.spend(self._model.objective.nfev)
        self.calls, self._model.objective.nfev = self.calls + self._model.objective.nfev, 0
        return fun, constr

    def lowest_on(self, plane: LinearConstraint, start: Array) -> Solution:
        """Solve locally, with the plane as one more constraint."""
        self._budget.require()
        task, given = self._search.task, self._search.given
        search = replace(
            self._search,
            task=task._replace(callback=None).changed(verbose=0, warm_start=None),
            given=given._replace(constraints=[*given.constraints, plane]),
        )
        run = search.run(start, self._budget)
        self.calls += run.nfev
        return run

    def require_same_run(self, starts: Array) -> None:
        """Raise unless the values that a worker reports are those of the caller's functions."""
        run, m = self._run, self._run.m

        def computed(x: Array) -> Array:
            fun, constr = self._values(x)
            return np.append(np.nan if fun is None else fun, constr)

        # A value near zero shows nothing of its terms, for which these stand in.
        level = np.abs(run.details["history"]["fun"]).max(initial=SUM_ROUNDING)
        starts = np.clip(starts, run.lower[m:], run.upper[m:])
        farthest = starts[np.abs(starts - run.x).max(axis=1).argmax()]
        margin = SUM_ROUNDING * np.append(level, run.terms())
        require_same(np.append(run.fun, run.values[:m]), computed, run.x, margin, farthest)

    def _values(self, x: Array) -> tuple[float | None, Array]:
        if (sample := self._model.probe(x)) is None:
            return None, self._model.keep_feasible_values(x)
        return sample.fun, sample.constr

    @cached_property
    def _model(self) -> Model:
        task, given = self._search.task, self._search.given
        problem = Problem(given, task.extra, "auto", copy_context(), Budget(Options()))
        return problem.translation(self._run.x).model()
