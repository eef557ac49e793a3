"""Replacing functions in every module that holds them, and putting them back."""

import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import update_wrapper
from types import FunctionType, ModuleType
from typing import Any

import scipy.optimize

from .._scipy import ORIGINALS

Place = tuple[ModuleType, str]


class Patch:
    """The patch is in force while anything holds it, in whichever order the holders let go."""

    def __init__(self, replacements: Mapping[str, Callable[..., Any]]) -> None:
        self._replacements = replacements
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self._found: dict[str, Any] = {}
        self._replaced: dict[Place, Any] = {}

    def hold(self, holder: object) -> None:
        with self._lock:
            if not self._holders:
                self._found = {name: getattr(scipy.optimize, name) for name in self._replacements}
            self._holders.add(holder)
            names = {id(known[name]): name for known in (ORIGINALS, self._found) for name in known}
            for place, old in _places(names):
                self._replaced[place] = old
                setattr(*place, self._replacements[names[id(old)]])

    def release(self, holder: object) -> None:
        with self._lock:
            self._holders.discard(holder)
            if self._holders:
                return
            # Modules that were imported in the meantime have taken our functions for SciPy's.
            names = {id(function): name for name, function in self._replacements.items()}
            for place, ours in _places(names):
                setattr(*place, self._replaced.get(place, self._found[names[id(ours)]]))
            self._replaced.clear()


class Hold:
    """A hold on the patch starts when it is made, and ends with its `with` block if it has one."""

    def __init__(self, patch: Patch) -> None:
        self._patch = patch
        patch.hold(self)

    def __enter__(self) -> None:
        self._patch.hold(self)

    def __exit__(self, *exception: object) -> None:
        self._patch.release(self)


def twin(function: Any, name: str) -> Callable[..., Any]:
    """Copy a function. The copy can be pickled if its module holds it under `name`."""
    copy = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    update_wrapper(copy, function)
    copy.__qualname__ = name
    return copy


def _places(identities: Mapping[int, str]) -> Iterator[tuple[Place, Any]]:
    """Yield each attribute of a module, other than ours, that holds one of these objects."""
    for name, module in sys.modules.copy().items():
        if issubclass(type(module), ModuleType) and name.partition(".")[0] != "scipy_ipm":
            # Going past the module's own class, since a lazy one would import on any access.
            for attribute, value in object.__getattribute__(module, "__dict__").copy().items():
                if id(value) in identities:
                    yield (module, attribute), value
