"""The record of a run: its history, and its best iterate. It decides nothing."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._numbers import largest, largest_finite
from .._problem.function import Function
from .iterate import Iterate
from .optimality import ACCEPTABLE_VIOLATION, Optimality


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


class Monitor:
    """`observe` is shown each iterate once it is recorded, and returns True to ask for a stop."""

    latest: Iterate
    best: Iterate
    """The feasible iterate with the lowest objective; failing that, the least infeasible."""

    def __init__(
        self,
        objective: Function,
        optimality: Optimality,
        observe: Callable[["Monitor", Iterate], bool],
    ) -> None:
        self._objective, self._optimality, self._observe = objective, optimality, observe
        self.history: list[Record] = []
        self.methods: list[str] = []
        self.violation = math.inf
        """Of the last iterate recorded, with tiny rows weighted up."""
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

    def record(self, iterate: Iterate) -> None:
        problem, point, units = iterate.problem, iterate.point, iterate.problem.units
        step = largest_finite(point.user_x - self.latest.point.user_x)
        violation, self.violation = self._optimality.worst_violations(iterate)
        self.latest = iterate
        rank = (max(self.violation, ACCEPTABLE_VIOLATION), point.user_fun.item())
        if rank <= self._best_rank:
            self.best, self._best_rank = iterate, rank
        stationarity = (
            largest(iterate.dual_residual[: problem.n]) if problem.slacks else iterate.dual_error
        )
        self.history.append(
            Record(
                len(self.history),
                self.nfev,
                rank[1],
                violation,
                units.user_objective(stationarity),
                units.user_objective(iterate.complementarity),
                units.user_objective(iterate.mu) if problem.bounds.count else 0.0,
                step,
                step if iterate.radius is None else iterate.radius,
                self.methods[-1],
                iterate.is_restoring,
            )
        )
        self.stop_requested = self._observe(self, iterate)
