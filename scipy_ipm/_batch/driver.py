"""Working through all the members: first in chunks, and then alone for those that are left."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._diagnostics.progress import member_bar
from .._numbers import Array
from .._problem.budget import Budget, LimitError
from .._solve import Task
from .._workers.agreement import require_same
from .._workers.processes import KeptProcesses
from .._workers.workers import Workers, worker_map
from .broadcasting import NoBroadcastError

# Some members' places in their chunk, and their entries in each field of the result.
Answer: TypeAlias = tuple[Array, dict[str, Any]]

MOST_VARIABLES, MOST_CONSTRAINTS = 30, 200  # Beyond these the ordinary solver is as fast.
CHUNK_ENTRIES, LARGEST_CHUNK = 2**19, 2000  # In a chunk's largest array, and its members.
ALONE_CHUNK = 8  # Members that a worker is given at once, to solve each alone.
WAVE = 16  # Chunks for each worker that are handed over at once.
NO_ANSWER: Answer = np.zeros(0, int), {}
STAGED = {
    "success": True,
    "message": "The point is feasible, and a strict local minimum by the second-order test.",
}
UNFINISHED = "It was not finished when `max_time` was reached, or the call was interrupted."


class Job(Protocol):
    """Its inputs are arrays with a leading axis of members, and the first holds their starts."""

    entries: int
    """The most that a member has in any array of the stage, or 0 if the stage is not to run."""

    def together(self, inputs: list[Array]) -> Iterator[Answer]:
        """After each iteration, the members that it finished."""

    def alone(self, inputs: list[Any], budget: Budget) -> dict[str, Any]: ...

    def values(self, inputs: list[Any], x: Array) -> Array:
        """What one member's field "values" should hold, if its field "x" holds this."""


def suits_stage(task: Task, n: int, m: int) -> bool:
    """The stage is no named method, shows no iterates, and chooses its own difference steps."""
    options, extra = task.options, task.extra
    own = (task.method, task.callback, extra.eps, extra.finite_diff_rel_step)
    is_plain = all(part is None for part in own) and not (options.verbose or options.as_published)
    return (
        is_plain and options.maxfun == np.inf and 0 < n <= MOST_VARIABLES and m <= MOST_CONSTRAINTS
    )


@dataclass
class Work:
    """What is done for one chunk, here or in a worker."""

    job: Job
    task: Task
    deadline: float
    """By the clock that all processes share."""
    is_together: bool

    def __call__(self, inputs: list[Array]) -> list[Answer]:
        return list(self.answers(inputs))

    def answers(self, inputs: list[Array]) -> Iterator[Answer]:
        budget = Budget(self.task.changed(max_time=self.deadline - time.time()).options)
        each = (
            (
                np.array([k]),
                self.job.alone([part[k] for part in inputs], Budget(self.task.options, budget)),
            )
            for k in range(len(inputs[0]))
        )
        answers = self.job.together(inputs) if self.is_together else each
        with suppress(NoBroadcastError):
            while budget.seconds_left > 0 and (answer := self._next(answers)):
                yield answer

    def _next(self, answers: Iterator[Answer]) -> Answer | None:
        with np.errstate(all="ignore" if self.is_together else None):
            return next(answers, None)


@dataclass
class Batch:
    """The members lie along the leading axes of each input, which have this `shape`.

    The `fields` have them on one axis, and are filled as they finish. Inputs are copied only a
    chunk at a time, so memory does not grow with their number.
    """

    job: Job
    task: Task
    shape: tuple[int, ...]
    inputs: list[Array]
    fields: dict[str, Array]

    def run(self, kept: KeptProcesses | None = None) -> None:
        """It ends early at `max_time`. However it ends, `is_done` marks who has finished."""
        count, extra, budget = int(np.prod(self.shape)), self.task.extra, Budget(self.task.options)
        self.is_done, self.fields["together"], self.fields["success"] = np.zeros(
            (3, count), dtype=bool
        )
        self.fields["message"] = np.array([UNFINISHED], object).repeat(count)
        work = partial(Work, self.job, self.task, time.time() + budget.seconds_left)
        with (
            worker_map(extra.workers, "option 'workers'", budget, kept) as workers,
            closing(member_bar(count, extra.progress)) as bar,
            suppress(LimitError),
        ):
            for is_together in (True, False)[not self.job.entries :]:
                size = self._chunk_size(is_together, count, workers)
                left = np.flatnonzero(~self.is_done)
                chunks = (left[start : start + size] for start in range(0, len(left), size))
                for members, fields in self._answers(work(is_together), chunks, workers, budget):
                    for name, values in fields.items():
                        self.fields[name][members] = (
                            np.array(values, object) if isinstance(values, str) else values
                        )
                    self.is_done[members], self.fields["together"][members] = True, is_together
                    bar.update(len(members))

    def _chunk_size(self, is_together: bool, count: int, workers: Workers | None) -> int:
        most = min(CHUNK_ENTRIES // self.job.entries, LARGEST_CHUNK) if is_together else ALONE_CHUNK
        return max(min(most, -(-count // (workers.count if workers else 1))), 1)

    def _inputs_of(self, members: Array) -> list[Array]:
        return [part[np.unravel_index(members, self.shape)] for part in self.inputs]

    def _answers(
        self, work: Work, chunks: Iterator[Array], workers: Workers | None, budget: Budget
    ) -> Iterator[Answer]:
        while budget.seconds_left > 0 and (
            wave := list(islice(chunks, WAVE * workers.count if workers else 1))
        ):
            inputs = list(map(self._inputs_of, wave))
            by_chunk = workers.map(work, inputs) if workers else (work.answers(i) for i in inputs)
            with closing(by_chunk):
                for chunk, given, answers in zip(wave, inputs, by_chunk, strict=True):
                    for places, fields in answers:
                        if (
                            workers
                            and len(places)
                            and fields.get("success")
                            and workers.is_check_due(work)
                        ):
                            self._confirm([part[places[0]] for part in given], fields)
                        yield chunk[places], fields

    def _confirm(self, inputs: list[Any], fields: dict[str, Any]) -> None:
        """A worker's copy of the functions may lack state that was set at run time."""
        x, theirs = (np.atleast_2d(fields[name])[0] for name in ("x", "values"))
        require_same(theirs, partial(self.job.values, inputs), x, 0 * theirs, inputs[0])
