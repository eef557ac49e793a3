"""What depends only on the structure of a problem, and so can serve one solve after another."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .._linalg.assembly import Assembler
from .._linalg.backend_choice import Spares
from .._linalg.matrices import Pattern
from .._problem.model import Model
from .._problem.sparsity import DetectedPattern, undetected

T = TypeVar("T")


class Structure:
    """Checked inputs, patterns and their analyses. It holds no value that a function returned.

    It serves one solve at a time. From one to the next, only the start, the bounds on the
    variables and the values that the functions return may change.
    """

    def __init__(self) -> None:
        self._read: dict[Hashable, Any] = {}
        self._detected: dict[str, Pattern] = {}
        self._layout = b""
        self._assemblers: dict[str, Assembler] = {}
        self.spares: Spares = {}

    def once(self, key: Hashable, read: Callable[..., T], *arguments: Any) -> T:
        """Return what `read(*arguments)` gave the first time that this key was asked for."""
        if key not in self._read:
            self._read[key] = read(*arguments)
        return self._read[key]

    def detected(self, name: str, shape: tuple[int, int]) -> Pattern:
        """Return the pattern found so far. Every run checks it where it ends, and adds to it."""
        known = self._detected.get(name)
        return known if known is not None and known.shape == shape else undetected(shape)

    def lend(self, model: Model) -> None:
        """Give the model the analyses, unless its fixed variables or constraints have changed."""
        parts = (model.box.lower < model.box.upper, model.constr_lower, model.constr_upper)
        if (layout := b"".join([part.tobytes() for part in parts])) != self._layout:
            self._layout, self._assemblers = layout, {}
            self.spares.clear()
        model.assemblers = self._assemblers

    def take_back(self, model: Model) -> None:
        for stencil in model.stencils:
            if isinstance(pattern := stencil.differences.pattern, DetectedPattern):
                self._detected[stencil.functions[0].name] = pattern
