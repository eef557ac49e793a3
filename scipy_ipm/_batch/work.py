"""What is done for one chunk of members, in this process or in a worker."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._interface.functions import as_numbers
from .._numbers import Array
from .._options import Options
from .._problem.budget import Budget
from .._problem.model import Model
from .._solve import Task
from .broadcasting import NoBroadcastError
from .functions import SharedLayout
from .stage import iterations
from .verdict import Finished

# Some members' places in their chunk, and their entries in each field of the result.
Answer: TypeAlias = tuple[Array, dict[str, Any]]

MOST_VARIABLES, MOST_CONSTRAINTS = 30, 200  # Beyond these the ordinary solver is as fast.
FINISHED = {
    "success": True,
    "together": True,
    "message": "The point is feasible, and a strict local minimum by the second-order test.",
}


class Job(Protocol):
    """Its inputs are arrays with a leading axis of members, and the first holds their starts."""

    layout: SharedLayout
    entries: int
    """The most that a member has in any array of the stage, or 0 if the stage is not to run."""

    def problem(self, inputs: list[Array], count: int) -> Any:
        """Pose the stage's problem for one chunk of a batch that has `count` members."""

    def together(self, problem: Any, found: Finished) -> Answer: ...

    def alone(self, inputs: list[Any], budget: Budget) -> dict[str, Any]: ...

    def values(self, inputs: list[Any], x: Array) -> Array:
        """Evaluate one member's functions, to compare a worker's copy of them."""


def stage_entries(task: Task, model: Model, data: int) -> int:
    """Count a member's entries in the stage's largest array, or 0 if the stage does not suit.

    The stage is no named method, shows no iterates, and chooses its own difference steps.
    """
    options, extra, n, m = task.options, task.extra, len(model.free), len(model.constr_lower)
    wishes = (task.method, task.callback, extra.eps, extra.finite_diff_rel_step)
    is_special = options.verbose or options.as_published or options.maxfun < np.inf
    if is_special or model.has_keep_feasible or any(wish is not None for wish in wishes):
        return 0
    return (0 < n <= MOST_VARIABLES and m <= MOST_CONSTRAINTS) * (n * n * (1 + m + n // 2) + data)


@dataclass
class Work:
    job: Job
    options: Options
    count: int
    deadline: float
    """It is read from `time.time`, the clock that all processes share."""
    is_together: bool

    def __call__(self, inputs: list[Array]) -> tuple[list[Answer], tuple[Any, ...]]:
        """A worker returns its answers, and the inputs, x and values of one of its successes."""
        answers = list(self.answers(inputs))
        for places, fields in answers:
            if len(places) and fields.get("success"):
                own, x = [part[places[0]] for part in inputs], np.atleast_2d(fields["x"])[0]
                return answers, (own, x, self.job.values(own, x))
        return answers, ()

    def answers(self, inputs: list[Array]) -> Iterator[Answer]:
        budget = Budget(Options(max_time=self.deadline - time.time()))
        if self.is_together:
            # Functions that do not suit the stage leave all their members unfinished.
            with suppress(NoBroadcastError), np.errstate(all="ignore"):
                yield from self._together(inputs, budget)
            return
        for place, own in enumerate(zip(*inputs, strict=True)):
            if budget.seconds_left > 0:
                yield np.array([place]), self.job.alone(list(own), budget)

    def _together(self, inputs: list[Array], budget: Budget) -> Iterator[Answer]:
        starts = as_numbers(inputs[0], "the start").T[self.job.layout.free]
        problem = self.job.problem(inputs, self.count)
        for nit, found in iterations(problem, starts, self.options, budget):
            places, fields = self.job.together(problem, found)
            yield places, fields | FINISHED | {"nit": nit}
