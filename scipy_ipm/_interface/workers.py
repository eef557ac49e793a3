"""The `workers` option: a map over processes, threads or a cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from numbers import Integral
from typing import Any

import cloudpickle
import numpy as np

from .._numbers import Array
from .._problem.stencil import Concatenated, Mapper
from .functions import Values

BATCH = 256  # Points handed over at once, so that a large stencil never sits in memory whole.


@contextmanager
def worker_map(workers: Any, name: str) -> Iterator[Callable[..., Any] | None]:
    """None means serial. Any pool that this opens is closed again, however the work ends."""
    is_count = isinstance(workers, Integral) and (int(workers) == -1 or int(workers) > 0)
    if not (workers is None or is_count or callable(workers)):
        raise ValueError(
            f"{name} must be a positive integer, -1 for all cores, or a map-like callable, "
            f"not {workers!r:.80}"
        )
    if not is_count or workers == 1:
        yield None if is_count else workers
        return
    import loky  # Only here, since it is slow to import.

    pool = loky.ProcessPoolExecutor(None if workers == -1 else int(workers))
    try:
        yield pool.map
    finally:
        pool.shutdown(kill_workers=True)


class Portable:
    """A function that any pool can send, be it a lambda, a closure or from a notebook."""

    def __init__(self, function: Callable[[Any], Any] | bytes) -> None:
        self._function = function

    def __call__(self, argument: Any) -> Any:
        function: Any = self._function
        if isinstance(function, bytes):  # Loaded this late, a failure cannot kill the pool.
            try:
                self._function = function = cloudpickle.loads(function)
            except Exception as error:
                raise ValueError(f"The workers could not load the functions: {error!r}") from error
        return function(argument)

    def __reduce__(self) -> tuple[Any, ...]:
        function = self._function
        return Portable, (function if isinstance(function, bytes) else cloudpickle.dumps(function),)


def can_be_sent(function: Any) -> bool:
    try:
        cloudpickle.dumps(function)
    except Exception:
        return False
    return True


def unsendable(what: str) -> ValueError:
    return ValueError(
        f"{what} cannot be pickled, and so cannot be sent to the workers. Open files, locks and "
        "the like inside the function, or use threads as workers"
    )


def resolved(value: Any) -> Any:
    return value.result() if hasattr(value, "cancel") else value  # Dask gives futures.


def stencil_mapper(spread: Callable[..., Any] | None) -> Mapper:
    """SciPy sends only the objective, so a constraint that cannot be sent is run here instead."""
    if spread is None:
        return map
    stays_here: set[Callable[[Array], Array]] = set()

    def evaluate(function: Callable[[Array], Array], batch: list[Array]) -> list[Array]:
        if function not in stays_here:
            try:
                return [resolved(value) for value in spread(Portable(function), batch)]
            except Exception as error:
                if can_be_sent(function):
                    raise
                if isinstance(function, Values) and function.name == "fun":
                    raise unsendable("fun") from error
                stays_here.add(function)
        if not isinstance(function, Concatenated):
            return [function(x) for x in batch]
        by_call = [evaluate(call, batch) for call in function.calls]
        return [np.concatenate(values) for values in zip(*by_call, strict=True)]

    def mapper(function: Callable[[Array], Array], points: Iterable[Array]) -> Iterator[Array]:
        remaining = iter(points)
        while batch := list(islice(remaining, BATCH)):
            yield from evaluate(function, batch)

    return mapper
