"""The classes of ours that users store. Pickles name this module, so they must stay in it.

`Status` is stored under its public name.
"""

from dataclasses import dataclass

from scipy.optimize import OptimizeResult

from ._numbers import Array


@dataclass(frozen=True)
class Sensitivity:
    """Derivatives of a result's fields. The last axis of each runs over the k parameters."""

    x: Array
    fun: Array
    v: list[Array]


class MultistartResult(OptimizeResult):  # type: ignore[misc]
    """SciPy cannot print a field that is a dict, if it is empty or its keys are not strings."""

    def __repr__(self) -> str:
        shown = OptimizeResult(self)
        if "failures" in self:
            shown.failures = str({status.name: count for status, count in self.failures.items()})
        if "minima" in self:
            lines = (f"fun: {found.fun:.6g}, hits: {found.hits}" for found in self.minima)
            shown.minima = "\n".join(lines) or "[]"
        return repr(shown)
