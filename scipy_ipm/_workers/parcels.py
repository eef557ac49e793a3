"""Getting a function to the workers of any map, be it a lambda, a closure or from a notebook."""

import pickle
import threading
import uuid
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle

from .remote_errors import Raised

LIGHT = 2**16  # Bytes. Sending so few again costs less than finding that a worker lacks them.
KEPT = 8  # Functions, by a worker that may outlive many solves.

_worker = threading.local()  # Threads do not share a copy, since it may not be safe to.


class Missing(NamedTuple):
    """A worker's answer if it could not get the function."""

    reason: str


class Parcel:
    """A function that is pickled at most once, and only if the map leaves this process.

    It goes by value, with the globals that it uses. With `needs_script` it goes by name, which
    suits one that uses a C library or a cache, if the workers can import it.
    """

    def __init__(self, function: Callable[[Any], Any], needs_script: bool = False) -> None:
        self.function, self.needs_script, self.key = function, needs_script, uuid.uuid4().hex
        self.is_delivered = False
        """Whether the workers are likely to have it already."""

    def __call__(self, item: Any) -> Any:
        return self.function(item)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Delivery, (self.key, None if self.is_left_out else self._contents)

    @property
    def is_copied(self) -> bool:
        return "_contents" in vars(self)

    @property
    def is_left_out(self) -> bool:
        return self.is_delivered and self.is_copied and len(self._contents) > LIGHT

    @cached_property
    def _contents(self) -> bytes | Missing:
        try:
            return (pickle if self.needs_script else cloudpickle).dumps(self.function)
        except Exception as error:
            return Missing(repr(error))


class _Delivery:
    """A parcel at the worker. It is opened only when called, so no failure can break a pool."""

    def __init__(self, key: str, contents: bytes | Missing | None) -> None:
        self._key, self._contents = key, contents

    def __call__(self, item: Any) -> Any:
        kept = vars(_worker).setdefault("functions", {})
        if self._key not in kept:
            if not isinstance(self._contents, bytes):
                return self._contents or Missing("it was left out")
            try:
                kept[self._key] = pickle.loads(self._contents)
            except Exception as error:
                return Missing(repr(error))
            if len(kept) > KEPT:
                del kept[next(iter(kept))]
        try:
            return kept[self._key](item)
        except Exception as error:
            return Raised(error)
