"""The `workers` option: a map over processes, threads or a cluster."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from .._interface.functions import Values
from .._numbers import Array
from .._problem.stencil import Concatenated, Mapper
from .parcels import Missing, Parcel
from .processes import Processes
from .remote_errors import Raised

BATCH = 256  # Points handed over at once, so that a large stencil never sits in memory whole.
ROUNDING = 1e-9  # Of the terms that make up a value, however they are summed.
SAME_VALUE = 1e-6  # Relative. It allows for single precision, and for other processors.
SAME_DIFFERENCE = 1e-3  # Relative, likewise.
REPEATS = 3  # Of a call, to see whether a function is random.
NOISE_MARGIN = 100.0  # Times the range of those.


class UnsendableError(ValueError):
    """Its argument is the reason."""

    def __str__(self) -> str:
        return (
            f"The functions cannot be sent to the workers: {self.args[0]}. Open files, locks and "
            "the like inside the function, or use threads as workers"
        )


class Workers:
    """Gives any map's answers in order, as values or as exceptions raised here."""

    def __init__(self, spread: Callable[..., Any], is_remote: bool = False) -> None:
        self.spread, self._is_remote = spread, is_remote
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
        is_copy = self._is_remote or self._parcels[key].is_copied
        return is_copy and self._answers_seen[key].bit_count() == 1

    def _answers(self, parcel: Parcel, items: Sequence[Any]) -> Generator[Any, None, None]:
        with closing(_resolved(self.spread(parcel, list(items)))) as answers:
            for k, answer in enumerate(answers):
                if isinstance(answer, Missing):
                    rest = [answer, *answers]
                    pairs = zip(items[k:], rest, strict=True)
                    missed = [item for item, got in pairs if isinstance(got, Missing)]
                    with closing(self._answers(self._repacked(parcel, answer), missed)) as again:
                        yield from (next(again) if isinstance(a, Missing) else a for a in rest)
                        next(again, None)  # To its end, so that it counts as delivered.
                    return
                yield answer
        parcel.is_delivered = True

    def _repacked(self, parcel: Parcel, missing: Missing) -> Parcel:
        """The next way to try: with its contents, and then by name."""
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
def worker_map(workers: Any, name: str) -> Iterator[Workers | None]:
    """None means serial. Any pool that this opens is closed again, however the work ends."""
    is_count = isinstance(workers, Integral) and (int(workers) == -1 or int(workers) > 0)
    if not (workers is None or is_count or callable(workers)):
        raise ValueError(
            f"{name} must be a positive integer, -1 for all cores, or a map-like callable, "
            f"not {workers!r:.80}"
        )
    if not is_count or workers == 1:
        yield Workers(workers) if callable(workers) else None
        return
    with closing(Processes(int(workers))) as processes:
        pool = Workers(processes.map, is_remote=True)
        try:
            yield pool
        finally:
            pool.spread = map  # A result that calls the functions later must start no process.


def require_same(theirs: Array, ours: Callable[[], Array], margin: Array) -> None:
    """That the workers' values at a point are the caller's, up to rounding and randomness."""
    own = ours()
    differs = ~np.isclose(theirs, own, SAME_VALUE, np.nan_to_num(np.abs(margin)), equal_nan=True)
    if differs.any():
        repeats = np.array([own, *(ours() for _ in range(REPEATS))])
        differs &= ~(np.abs(theirs - own) <= NOISE_MARGIN * np.abs(repeats - own).max(axis=0))
    if differs.any():
        k = differs.argmax()
        raise ValueError(
            f"The workers computed {theirs[k]} where this process computes {own[k]}. Their copy "
            "of the functions lacks what was set in a module at run time, or has changed since the "
            "solve began. Pass fixed values in `args` or a closure, or use threads as workers"
        )


def stencil_mapper(workers: Workers | None) -> Mapper:
    """SciPy sends only the objective, so a constraint that cannot be sent is run here instead."""
    if workers is None:
        return map
    stays_here: set[Callable[[Array], Array]] = set()
    largest: dict[Callable[[Array], Array], Array] = {}

    def check(function: Callable[[Array], Array], x: Array, values: Array) -> None:
        # A value near zero shows nothing of its terms, for which these two stand in.
        largest[function] = np.fmax(np.abs(values[-1]), largest.get(function, 0.0))
        change = np.abs(values - values[-1]).max(axis=0)
        margin = ROUNDING * largest[function] + SAME_DIFFERENCE * change
        require_same(values[-1], lambda: function(x), margin)

    def evaluate(function: Callable[[Array], Array], batch: list[Array]) -> list[Array]:
        if function not in stays_here:
            try:
                values = list(workers.map(function, batch))
            except UnsendableError:
                if isinstance(function, Values) and function.name == "fun":
                    raise
                stays_here.add(function)
            else:
                if workers.is_check_due(function):
                    check(function, batch[-1], np.array(values))
                return values
        if not isinstance(function, Concatenated):
            return [function(x) for x in batch]
        by_call = [evaluate(call, batch) for call in function.calls]
        return [np.concatenate(values) for values in zip(*by_call, strict=True)]

    def mapper(function: Callable[[Array], Array], points: Iterable[Array]) -> Iterator[Array]:
        remaining = iter(points)
        while batch := list(islice(remaining, BATCH)):
            yield from evaluate(function, batch)

    return mapper
