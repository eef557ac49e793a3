"""The result of `multistart`. Pickles name this module and class."""

from scipy.optimize import OptimizeResult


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
