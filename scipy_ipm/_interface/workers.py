"""The `workers` option: a map over the points of a difference stencil."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from itertools import islice
from numbers import Integral
from typing import Any

from .._numbers import Array
from .._problem.stencil import Mapper

BATCH = 256  # Points handed over at once, so that a large stencil never sits in memory whole.


@contextmanager
def worker_map(workers: Any) -> Iterator[Mapper]:
    """Any pool that this opens is closed again, however the solve ends."""
    if callable(workers):
        yield _batched(workers)
        return
    is_count = isinstance(workers, Integral) and (int(workers) == -1 or int(workers) > 0)
    if workers is not None and not is_count:
        raise ValueError(
            "option 'workers' must be a positive integer, -1 for all cores, or a map-like "
            f"callable, not {workers!r:.80}"
        )
    if workers is None or workers == 1:
        yield map
        return
    with ProcessPoolExecutor(None if workers == -1 else int(workers)) as pool:
        yield _batched(pool.map)


def _batched(spread: Callable[..., Any]) -> Mapper:
    def mapper(function: Callable[[Array], Array], points: Iterable[Array]) -> Iterator[Array]:
        remaining = iter(points)
        while batch := list(islice(remaining, BATCH)):
            for value in spread(function, batch):
                yield value.result() if hasattr(value, "result") else value  # Dask gives futures.

    return mapper


def serial_if_unpicklable(mapper: Mapper) -> Mapper:
    """SciPy sends only the objective to the workers, so constraints are often lambdas."""
    if mapper is map:
        return mapper
    can_send = True

    def cautious(function: Callable[[Array], Array], points: Iterable[Array]) -> Iterator[Array]:
        nonlocal can_send
        remaining = iter(points)
        while batch := list(islice(remaining, BATCH)):
            try:
                values = list((mapper if can_send else map)(function, batch))
            except (pickle.PicklingError, AttributeError, TypeError):
                if not can_send or _is_picklable(function):
                    raise
                can_send, values = False, list(map(function, batch))
            yield from values

    return cautious


def _is_picklable(function: Callable[[Array], Array]) -> bool:
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
