"""The record of a run: its history, and its best iterate. It decides nothing."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._interior.iterate import Iterate
from .._interior.tolerances import STALLED_TOLERANCE
from .._numbers import largest, largest_finite
from .._problem.function import Function
from .._problem.scaling import Scaling

USER_WEIGHT = 100.0  # A violation counts in the user's units, up to this many times ours.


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
    step_kind: str


class Monitor:
    """`observe` is shown each iterate once it is recorded, and returns True to ask for a stop."""

    def __init__(
        self, objective: Function, first: Iterate, observe: Callable[["Monitor", Iterate], bool]
    ) -> None:
        self._objective, self._observe = objective, observe
        self.history: list[Record] = []
        self.methods: list[str] = []
        self.latest = self.best = first
        """The best is the lowest feasible iterate; failing that, the least infeasible."""
        self.since_best = 0
        """Iterations of the present method."""
        self.violation = math.inf
        """Of the last iterate recorded."""
        self.stop_requested = False
        self._best_rank = (math.inf, math.inf)
        self._first_units = first.problem.scaling
        self._use_units(first.problem.scaling)

    @property
    def nit(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def nfev(self) -> int:
        return self._objective.nfev

    def enter(self, name: str, start: Iterate) -> None:
        """A method takes over."""
        self.methods.append(name)
        self.latest, self.since_best = start, 0
        if not self.history:
            self.record(start)

    def record(self, iterate: Iterate) -> None:
        problem, sample, scaling = iterate.problem, iterate.point.user, iterate.problem.scaling
        if scaling is not self._scaling:
            self._use_units(scaling)
        violation, self.violation = self._violations(iterate)
        if problem.is_within_noise(iterate.point):
            self.violation = 0.0
        if problem.is_within_noise(self.best.point):
            self._best_rank = (STALLED_TOLERANCE, self.best.point.user.fun)
        rank = (max(self.violation, STALLED_TOLERANCE), sample.fun)
        self.since_best += 1
        if rank <= self._best_rank:
            self.best, self._best_rank, self.since_best = iterate, rank, 0
        step, self.latest = largest_finite(sample.x - self.latest.point.user.x), iterate
        record = Record(
            len(self.history),
            self._objective.nfev,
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
        self.stop_requested = self._observe(self, iterate)

    def _use_units(self, scaling: Scaling) -> None:
        # A row's unit may have grown only because the run diverges.
        self._scaling, self._rows = (
            scaling,
            scaling
            if self._first_units is scaling
            else scaling.with_finer_constraints(self._first_units),
        )
        violation = self._violations(self.best)[1]
        self._best_rank = (max(violation, STALLED_TOLERANCE), self.best.point.user.fun)

    def _violations(self, iterate: Iterate) -> tuple[float, float]:
        """The worst in the user's units, and as it counts for the ranking."""
        if not iterate.problem.m:
            return 0.0, 0.0
        beyond = iterate.problem.excess(iterate.point)
        user, ours = largest_finite(beyond), largest_finite(self._rows.constraints(beyond))
        return user, max(ours, min(user, USER_WEIGHT * ours))
