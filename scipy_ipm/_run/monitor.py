"""The record of a run: its history, and its best points. It decides nothing."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._interior.iterate import Iterate
from .._interior.tolerances import STALLED_TOLERANCE, Level, Tolerances
from .._numbers import largest, largest_finite
from .._problem.budget import LimitError
from .._problem.model import Sample

USER_WEIGHT = 100.0  # A violation counts in the user's units, up to this many times the scaled one.
VIOLATION_ALLOWANCE = 1e-3  # Of the objective's size: what a violation may win with no multiplier.


class Stopped(Exception):
    """The observer has asked for a stop."""


class Record(NamedTuple):
    """One line of the history, in the user's units."""

    nit: int
    nfev: int
    fun: float
    constr_violation: float
    optimality: float
    complementarity: float
    barrier_parameter: float
    step: float
    tr_radius: float
    method: str
    restoring: bool
    step_kind: str


class Monitor:
    """`observe` is shown each iterate once it is recorded, and returns True to ask for a stop."""

    def __init__(self, first: Iterate, observe: Callable[["Monitor", Iterate], bool]) -> None:
        self._model, self._observe = first.problem.model, observe
        self.history: list[Record] = []
        self.methods: list[str] = []
        self.latest = self.previous = self.best = first
        """The best is the lowest feasible iterate; failing that, the least infeasible."""
        self.violation = math.inf
        """This is the latest iterate's violation, as it counts in choosing the best."""
        self._problem, self._first_scaling = first.problem, first.problem.scaling
        self._scaling, self._best_violation = first.problem.scaling, math.inf

    @property
    def nit(self) -> int:
        return max(len(self.history) - 1, 0)

    def require_budget(self) -> None:
        if limit := self._model.budget.exhausted(self.nit, self._model.objective.nfev):
            raise LimitError(limit)

    def enter(self, name: str, start: Iterate) -> None:
        """A method takes over."""
        self.methods.append(name)
        self.latest = start
        if not self.history:
            self.record(start)

    def record(self, iterate: Iterate) -> None:
        problem, sample, scaling = iterate.problem, iterate.point.user, iterate.problem.scaling
        if problem is not self._problem:
            # A constraint's factor may have grown only because the run diverges.
            self._problem = problem
            self._scaling = scaling.with_finer_constraints(self._first_scaling)
            self._best_violation = self._violations(self.best)[1] if self.history else math.inf
        violation, self.violation = self._violations(iterate)
        if (self.violation, sample.fun) <= (self._best_violation, self.best.point.user.fun):
            self.best, self._best_violation = iterate, self.violation
        self.previous, self.latest = self.latest, iterate
        step = largest_finite(sample.x - self.previous.point.user.x)
        record = Record(
            len(self.history),
            self._model.objective.nfev,
            sample.fun,
            violation,
            largest(scaling.user_gradient(iterate.dual_residual[: problem.n])),
            scaling.user_objective(iterate.complementarity),
            scaling.user_objective(iterate.mu) if problem.bounds.count else 0.0,
            step,
            step if iterate.radius is None else iterate.radius,
            self.methods[-1],
            iterate.is_restoring,
            iterate.step_kind if self.history else "start",
        )
        self.history.append(record)
        if self._observe(self, iterate):
            raise Stopped

    def lower_than(
        self, candidate: Iterate, allowed: float, tolerances: Tolerances
    ) -> Sample | None:
        """A feasible point that is lower by more than `allowed` and the violations account for."""
        problem, best, lowest = candidate.problem, self.best, self._model.lowest
        to_user, fun = problem.scaling.user_objective, candidate.point.user.fun
        if min(lowest.fun, best.point.user.fun) >= fun:
            return None
        ceiling = fun - to_user(allowed + problem.penalty(candidate.point, candidate.y))
        doubt = problem.penalty(best.point, candidate.y)
        doubt += VIOLATION_ALLOWANCE * tolerances.size(candidate) * bool(doubt)
        is_lower = best.point.user.fun < min(lowest.fun, ceiling - to_user(doubt))
        if is_lower and tolerances.is_feasible(best.problem, best.point, Level.TIGHT):
            return best.point.user
        return lowest if lowest.fun < ceiling else None

    def _violations(self, iterate: Iterate) -> tuple[float, float]:
        """The worst in the user's units, and as it counts: not at all, if it may be only error."""
        if not self._problem.m:
            return 0.0, 0.0
        beyond = self._problem.excess(iterate.point)
        user, scaled = largest_finite(beyond), largest_finite(self._scaling.constraints(beyond))
        counted = max(scaled, min(user, USER_WEIGHT * scaled))
        is_slight = counted <= STALLED_TOLERANCE or self._problem.is_within_noise(iterate.point)
        return user, 0.0 if is_slight else counted
