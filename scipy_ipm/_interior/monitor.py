"""The record of a run: its history, and its best iterate. It decides nothing."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._numbers import largest, largest_finite
from .._problem.function import Function
from .iterate import Iterate
from .optimality import ACCEPTABLE_VIOLATION, excess, worst_violations


class Record(NamedTuple):
    """One row of the history, in the user's units."""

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


def iterate_violation(old: Iterate, new: Iterate) -> tuple[float, float]:
    beyond = excess(old)
    return largest_finite(beyond), largest_finite(new.problem.units.rows(beyond))


class Monitor:
    """`observe` is shown each iterate once it is recorded, and returns True to ask for a stop."""

    latest: Iterate
    best: Iterate
    """The feasible iterate with the lowest objective; failing that, the least infeasible."""

    def __init__(
        self,
        objective: Function,
        observe: Callable[["Monitor", Iterate], bool],
    ) -> None:
        self._objective, self._observe = objective, observe
        self.history: list[Record] = []
        self.methods: list[str] = []
        self.violation = math.inf
        """Of the last iterate recorded, in our units or the user's, whichever is more."""
        self.stop_requested = False
        self._best_rank = (math.inf, math.inf)

    @property
    def nit(self) -> int:
        return len(self.history) - 1

    @property
    def nfev(self) -> int:
        return self._objective.nfev

    def enter(self, name: str, start: Iterate) -> None:
        """A method takes over."""
        self.methods.append(name)
        self.latest = start
        if not self.history:
            self.record(start)

    def consider(self, iterate: Iterate) -> float:
        """Keep it if it is the best so far. Returns its violation in the user's units."""
        violation, own = worst_violations(iterate)
        self.violation = max(own, min(violation, 100 * own))
        rank = (max(self.violation, ACCEPTABLE_VIOLATION), iterate.point.user.fun)
        if self.history and iterate.problem.units is not self._best_units:
            best_violation, own = iterate_violation(self.best, iterate)
            self._best_rank = (max(own, min(best_violation, 100 * own), ACCEPTABLE_VIOLATION), self._best_rank[1])
        self._best_units = iterate.problem.units
        if rank <= self._best_rank:
            self.best, self._best_rank = iterate, rank
        return violation

    def record(self, iterate: Iterate) -> None:
        problem, point, units = iterate.problem, iterate.point, iterate.problem.units
        step = largest_finite(point.user.x - self.latest.point.user.x)
        violation = self.consider(iterate)
        self.latest = iterate
        stationarity = largest(units.user_gradient(iterate.dual_residual[: problem.n]))
        self.history.append(
            Record(
                len(self.history),
                self.nfev,
                point.user.fun,
                violation,
                stationarity,
                units.user_objective(iterate.complementarity),
                units.user_objective(iterate.mu) if problem.bounds.count else 0.0,
                step,
                step if iterate.radius is None else iterate.radius,
                self.methods[-1],
                iterate.is_restoring,
            )
        )
        self.stop_requested = self._observe(self, iterate)
