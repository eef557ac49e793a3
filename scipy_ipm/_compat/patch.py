"""Replacing functions in every module that holds them, and putting them back."""

import sys
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType, TracebackType
from typing import Any

import scipy.optimize

from .._scipy import ORIGINALS

Place = tuple[ModuleType, str]


class Patch:
    """In force from when it is made. As a context manager it restores what it found."""

    def __init__(self, replacements: Mapping[str, Callable[..., Any]]) -> None:
        self._found = {name: getattr(scipy.optimize, name) for name in replacements}
        self._names = {id(function): name for name, function in replacements.items()}
        self._already_ours = set(_places(self._names))
        targets = {
            id(known[name]): name for known in (ORIGINALS, self._found) for name in replacements
        }
        self._replaced: dict[Place, Any] = {}
        for module, attribute in _places(targets):
            self._replaced[module, attribute] = old = vars(module)[attribute]
            setattr(module, attribute, replacements[targets[id(old)]])

    def __enter__(self) -> None:
        return None

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        # Modules that were imported in the meantime have taken our functions for SciPy's.
        for place in set(_places(self._names)) - self._already_ours:
            name = self._names[id(vars(place[0])[place[1]])]
            setattr(*place, self._replaced.get(place, self._found[name]))


def _places(identities: Mapping[int, str]) -> Iterator[Place]:
    """Each attribute of a module, other than ours, that holds one of these objects."""
    for name, module in list(sys.modules.items()):
        if issubclass(type(module), ModuleType) and name.partition(".")[0] != "scipy_ipm":
            # Going past the module's own class, since a lazy one would import on any access.
            for attribute, value in list(object.__getattribute__(module, "__dict__").items()):
                if id(value) in identities:
                    yield module, attribute
