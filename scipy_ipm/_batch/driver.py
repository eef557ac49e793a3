"""Working through all the members: first in chunks, and then alone for those that are left."""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._diagnostics.progress import Bar
from .._numbers import Array
from .._problem.budget import Budget, LimitError
from .._solve import Task, attach_result
from .._stored import Result
from .._workers.agreement import require_same
from .._workers.workers import Workers, worker_map
from .work import Answer, Job, Work

CHUNK_ENTRIES, LARGEST_CHUNK = 2**20, 2000  # In a chunk's largest array, and its members.
ALONE_CHUNK = 8  # Members that a worker is given at once, to solve each alone.
WAVE = 8  # Chunks for each worker that are handed over at once.
UNFINISHED = "It was not finished when `max_time` was reached, or the call was interrupted."
BLANK = {"nit": 0, "success": False, "together": False, "message": UNFINISHED}


@dataclass
class Batch:
    """The members lie along the leading axes of each input, which have this `shape`.

    Inputs are copied only a chunk at a time, so memory does not grow with their number.
    """

    job: Job
    task: Task
    shape: tuple[int, ...]
    inputs: list[Array]

    def run(self, blank: dict[str, Any], view: Callable[[OptimizeResult, Any], Any]) -> Any:
        """`blank` has an unfinished member's fields. `view` also gets who was interrupted."""
        count, extra, budget = math.prod(self.shape), self.task.extra, Budget(self.task.options)
        fields = {
            name: _entry(entry)[None].repeat(count, 0) for name, entry in (BLANK | blank).items()
        }
        result = Result({k: a.reshape(self.shape + a.shape[1:]) for k, a in fields.items()})
        work = partial(Work, self.job, self.task.options, count, time.time() + budget.seconds_left)
        is_left = np.ones(count, dtype=bool)
        try:
            with (
                worker_map(extra.workers, "option 'workers'", budget) as workers,
                closing(Bar(extra.progress, "solving", "members", count)) as bar,
                suppress(LimitError),
            ):
                for is_together in (True, False) if self.job.entries else (False,):
                    answers = self._answers(work(is_together), np.flatnonzero(is_left), workers)
                    with closing(answers):
                        for members, found in answers:
                            for name in fields.keys() & found.keys():
                                fields[name][members] = _entry(found[name])
                            is_left[members] = False
                            bar.advance(len(members))
        except KeyboardInterrupt as interrupt:
            attach_result(interrupt, view(result, is_left.reshape(self.shape)))
            raise
        return view(result, False)

    def _answers(
        self, work: Work, left: Array, workers: Workers | None
    ) -> Generator[Answer, None, None]:
        size = (
            min(CHUNK_ENTRIES // self.job.entries, LARGEST_CHUNK)
            if work.is_together
            else ALONE_CHUNK
        )
        size = max(min(size, math.ceil(len(left) / (workers.count if workers else 1))), 1)
        at_once = size * (WAVE * workers.count if workers else 1)
        for start in range(0, len(left), at_once):
            if time.time() >= work.deadline:
                return
            wave = left[start : start + at_once]
            chunks = np.split(wave, range(size, len(wave), size))
            inputs = [
                [part[np.unravel_index(c, self.shape)] for part in self.inputs] for c in chunks
            ]
            done = workers.map(work, inputs) if workers else ((work.answers(i), ()) for i in inputs)
            with closing(done):
                for chunk, (answers, sample) in zip(chunks, done, strict=True):
                    if workers and sample and workers.is_check_due(work):
                        own, x, theirs = sample
                        require_same(theirs, partial(self.job.values, own), x, 0 * theirs, own[0])
                    yield from ((chunk[places], fields) for places, fields in answers)


def _entry(value: Any) -> Array:
    """Members share one object for a string, where NumPy would copy its characters for each."""
    return np.asarray(value, object if isinstance(value, str) else None)
