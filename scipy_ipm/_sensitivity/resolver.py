"""Solving the problem of a result again, with other bounds."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._autodiff.arguments import with_autodiff
from .._fitting.least_squares import posed_fit
from .._fitting.linearised import Linearised
from .._fitting.objective import FitObjective, StartError
from .._interface.arguments import Arguments
from .._interface.constraints import listed
from .._interface.options import read_options
from .._methods import METHODS
from .._minimize import method_name
from .._numbers import Array
from .._problem.budget import Budget
from .._solution.problem import checked_bounds, mismatch
from .._solution.record import Solution
from .._solution.warm_start import OtherProblemError
from .._solve import Task, solve

# The most by which solving again may change the objective: of the level, and of its value.
SHARE_OF_RISE, SHARE_OF_VALUE = 1e-3, 1e-7
SHARE_OF_X = 1e-13  # Of each variable. More would hide the error of a date that is known well.
QUIET = {"verbose": 0, "progress": False, "as_published": False}


@contextmanager
def posed_again(
    solution: Solution, given: Arguments, method: Any, tol: Any, options: Any, fit: dict[str, Any]
) -> Iterator["Resolver"]:
    """Pose the problem for further solves, and afterwards make a last call at the estimate."""
    name = name if (name := method_name(method)) in METHODS else None
    with ExitStack() as stack:
        if "cost" in solution.details:
            options = {"tol": tol} | dict(options or {})
            keywords = given._asdict() | {"method": name, "options": options}
            fit |= {key: value for key, value in keywords.items() if value is not None}
            task, given = stack.enter_context(posed_fit(fit))
        elif fit:
            raise TypeError(f"{min(fit)!r} is an argument of least_squares, but result is no fit")
        else:
            task = Task(name, None, *read_options(options, tol))
        resolver = Resolver(solution, task.changed(**QUIET), given)
        yield resolver
        resolver.call(solution.x.copy())


class Resolver:
    """The solves of a resolver share one limit on calls and time."""

    def __init__(self, solution: Solution, task: Task, given: Arguments) -> None:
        self._solution, self.task, self._budget = solution, task, Budget(task.options)
        given = given._replace(constraints=listed(given.constraints))
        self._given = with_autodiff(given, task.extra, task.options.max_time)
        self.lower, self.upper = checked_bounds(given, solution.x)

    def confirm(self, rise: float) -> Solution:
        """Solving again from the result must find its value, to a small share of `rise`."""
        recorded = self._solution.fun
        allowed = SHARE_OF_RISE * rise + SHARE_OF_VALUE * abs(recorded)
        try:
            again = self._solve(
                self._given, self._solution.x, self.lower, self.upper, self._solution
            )
        except OtherProblemError:
            raise mismatch("its constraints have other sizes") from None
        except StartError:
            raise mismatch("the residuals are not finite at x") from None
        allowed += resolution(again)
        for found in (*again.details["history"]["fun"][:1], again.fun if again.success else np.nan):
            if not abs(found - recorded) <= allowed:
                raise mismatch(f"solving again from its x meets {found:.10g}, not {recorded:.10g}")
        return again

    def fixed(self, j: int, start: Array, earlier: Solution) -> Solution | None:
        """Solve with x[j] held at its start, or return None if a fit is undefined there."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[j] = upper[j] = start[j]
        try:
            return self._solve(self._given, start, lower, upper, earlier)
        except StartError:
            return None

    def extreme(self, j: int, sign: float, start: Array) -> float:
        """Find the furthest that the constraints let x[j] go, or return NaN."""
        if not self._given.constraints:
            return math.nan

        def outwards(x: Array) -> Any:
            self.call(x)  # The constraints may read what it computes.
            return -sign * x[j]

        given = Arguments(outwards, start, (), None, None, None, None, self._given.constraints)
        found = self._solve(given, start, self.lower, self.upper, None)
        return found.x.item(j) if found.success else math.nan

    def call(self, x: Array) -> None:
        """Let the user's function set its state at x, unless JAX runs it."""
        fun = self._given.fun
        if not self.task.extra.autodiff:
            (fun.fun if isinstance(fun, FitObjective) else fun)(x, *self._given.arg_tuple)

    def _solve(
        self, given: Arguments, start: Array, lower: Array, upper: Array, earlier: Solution | None
    ) -> Solution:
        given = given._replace(x0=start, bounds=Bounds(lower, upper))
        found = solve(self.task.changed(warm_start=earlier), given, self._budget)
        if found.cause in ("maxfun", "max_time"):
            raise RuntimeError(
                f"The limit `{found.cause}` was reached before the answer was known. Raise it"
            )
        return found


def resolution(solution: Solution) -> float:
    """Return the cost below which a fit is exact, so that what is left of it means nothing."""
    fit = solution.fit
    return fit.variation(SHARE_OF_X * solution.magnitudes) if isinstance(fit, Linearised) else 0.0
