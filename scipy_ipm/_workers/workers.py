"""The `workers` option: a map over processes, threads or a cluster."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from numbers import Integral
from typing import Any

from .._problem.budget import Budget
from .parcels import Missing, Parcel
from .processes import Processes, core_count
from .remote_errors import Raised

ASSUMED_COUNT = 2  # Of the workers behind a map of the user's.


class UnsendableError(ValueError):
    """No way of pickling gets the function to the workers. The argument is the reason."""

    def __str__(self) -> str:
        return (
            f"The functions cannot be sent to the workers: {self.args[0]}. Open files, locks and "
            "the like inside the function. Or pass the `map` of your own pool as `workers`: one of "
            "threads, or one of forks for a function at the top level of a module"
        )


class Workers:
    """Gives any map's answers in order, as values or as exceptions raised here."""

    def __init__(self, spread: Callable[..., Any], count: int = ASSUMED_COUNT) -> None:
        self.spread, self.count = spread, count
        self._parcels: dict[int, Parcel] = {}
        self._answers_seen: Counter[int] = Counter()

    def map(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Generator[Any, None, None]:
        """Closing it cancels the work that is left."""
        if id(function) not in self._parcels:
            self._parcels[id(function)] = Parcel(function)
        with closing(self._answers(self._parcels[id(function)], items)) as answers:
            for answer in answers:
                if isinstance(answer, Raised):
                    raise answer.error()
                yield answer

    def is_check_due(self, function: Callable[[Any], Any]) -> bool:
        """A copy of a function may lack state that was set at run time, and so be another one.

        Two can agree at a special point such as zero, so the 1st, 2nd, 4th... answers are checked.
        """
        key = id(function)
        self._answers_seen[key] += 1
        return self._parcels[key].is_copied and self._answers_seen[key].bit_count() == 1

    def _answers(self, parcel: Parcel, items: Sequence[Any]) -> Generator[Any, None, None]:
        with closing(_resolved(self.spread(parcel, list(items)))) as answers:
            for k, answer in enumerate(answers):
                if isinstance(answer, Missing):
                    rest = [answer, *answers]
                    pairs = zip(items[k:], rest, strict=True)
                    missed = [item for item, got in pairs if isinstance(got, Missing)]
                    with closing(self._answers(self._repacked(parcel, answer), missed)) as again:
                        yield from (next(again) if isinstance(a, Missing) else a for a in rest)
                        next(again, None)  # A map that is closed before its end is cut short.
                    return
                parcel.is_delivered = True  # An executor pickles its later items only now.
                yield answer

    def _repacked(self, parcel: Parcel, missing: Missing) -> Parcel:
        """The next way to try is with its contents, and then by name."""
        if parcel.is_left_out:
            parcel.is_delivered = False
        elif parcel.needs_script:
            raise UnsendableError(missing.reason)
        else:
            parcel = self._parcels[id(parcel.function)] = Parcel(parcel.function, needs_script=True)
        return parcel


def _resolved(answers: Iterable[Any]) -> Generator[Any, None, None]:
    """Dask gives a list of futures, and an executor a generator that cancels its own."""
    unread = iter(answers)
    try:
        for answer in unread:
            yield answer.result() if hasattr(answer, "cancel") else answer
    finally:
        if isinstance(unread, Generator):
            unread.close()
        elif isinstance(answers, Sequence):
            for answer in unread:
                if hasattr(answer, "cancel"):
                    answer.cancel()


@contextmanager
def worker_map(
    workers: Any, name: str, budget: Budget | None = None, kept: Processes | None = None
) -> Iterator[Workers | None]:
    """Yield the workers, or None for serial work. A pool that is not `kept` is then closed."""
    is_count = isinstance(workers, Integral) and (int(workers) == -1 or int(workers) > 0)
    if not (workers is None or is_count or callable(workers)):
        raise ValueError(
            f"{name} must be a positive integer, -1 for all cores, or a map-like callable, "
            f"not {workers!r:.80}"
        )
    if not is_count or workers == 1:
        yield Workers(workers) if callable(workers) else None
        return
    processes, count = kept or Processes(), core_count() if workers == -1 else int(workers)
    pool = Workers(partial(processes.map, count, budget), count)
    try:
        yield pool
    finally:
        pool.spread = map  # A result that calls the functions later must start no process.
        if not kept:
            processes.close()
