"""The classes of ours that users store. Pickles name this module, so they must stay in it.

`Status` is stored under its public name.
"""

import html
import sys
import textwrap
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from ._numbers import Array
from ._statuses import Status

SHOWN = (
    *("message", "success", "status", "cost", "fun", "x", "constr_violation", "optimality"),
    *("methods", "nit", "nfev", "execution_time"),
)
PRINTED_WIDTH, MOST_LINES, MOST_LISTED = 100, 5, 3  # Of a result, of its message, and of a list.
NOT_STORED = "it was not read before the result was pickled or copied"


@dataclass(frozen=True)
class Sensitivity:
    """Derivatives of a result's fields. The last axis of each runs over the k parameters."""

    x: Array
    fun: Array
    v: list[Array]


class Result(OptimizeResult):  # type: ignore[misc]
    """A result prints only its main fields, in at most 20 lines or as a table."""

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(map(len, rows))
        lines = (f"{name:>{width}}: {text}" for name, text in rows.items())
        indent = " " * (width + 2)
        return "\n".join(
            textwrap.fill(
                line, PRINTED_WIDTH, subsequent_indent=indent, max_lines=MOST_LINES if k == 0 else 1
            )
            for k, line in enumerate(lines)
        )

    def _repr_html_(self) -> str:
        row = '<tr><th>{}</th><td style="text-align:left">{}</td></tr>'
        rows = (row.format(name, html.escape(text)) for name, text in self._rows().items())
        return f"<table>{''.join(rows)}</table>"

    def _rows(self) -> dict[str, str]:
        rows = {name: _brief(self[name]) for name in SHOWN if name in self}
        if isinstance(success := self.get("success"), np.ndarray):
            rows["message"] = f"{np.count_nonzero(success)} of {success.size} members succeeded."
        if "minima" in self:
            rows["minima"] = _brief([f"fun: {m.fun:.6g}, hits: {m.hits}" for m in self.minima])
            rows["failures"] = str({Status(s).name: count for s, count in self.failures.items()})
        return rows | {"more": f"{len(self.keys() - rows.keys())} other fields, listed by keys()"}


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return f"an array of shape {value.shape}"
    if isinstance(value, np.ndarray):
        return np.array2string(
            value, sys.maxsize, threshold=6, edgeitems=2, formatter={"all": _brief}
        )
    if isinstance(value, list):
        return (
            f"[{'; '.join(map(_brief, value[:MOST_LISTED]))}{'; ...' * (len(value) > MOST_LISTED)}]"
        )
    if isinstance(value, Status):
        return f"{value:d} ({value.name})"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


class UnavailableError(RuntimeError):
    """There is no `hess_inv`. The argument is the cause."""

    def __str__(self) -> str:
        return f"hess_inv cannot be measured: {self.args[0]}"


class InverseHessian(LbfgsInvHessProduct):  # type: ignore[misc]
    """An operator with `todense`, as L-BFGS-B returns. It is worked out when it is first used.

    Its source is the matrix, or the reason why there is none, or a function that measures it and is
    told whether the call has ended. A pickle has it measured only if that `is_cheap`.
    """

    def __init__(
        self, n: int, source: Array | Callable[[bool], Array] | str, is_cheap: bool = False
    ) -> None:
        LinearOperator.__init__(self, np.float64, (n, n))
        self._source, self.is_cheap, self._lock = source, is_cheap, threading.Lock()

    def measure_within_call(self) -> Array:
        """Measure the matrix now, within the limits and the counts of the call under way."""
        self._source = self._source(False) if callable(self._source) else self._source
        return self.todense()

    def todense(self) -> Array:
        return self._matrix().copy()

    def _matrix(self) -> Array:
        with self._lock:
            if callable(self._source):
                self._source = self._source(True)
        if isinstance(self._source, str):
            raise UnavailableError(self._source)
        return self._source

    def _matvec(self, vectors: Array) -> Array:
        """An infinite entry spoils only the products that use it."""
        is_open = np.isinf(matrix := self._matrix())
        return np.where(is_open @ (vectors != 0), np.inf, np.where(is_open, 0, matrix) @ vectors)

    _matmat = _rmatvec = _matvec

    def __getattr__(self, name: str) -> Any:
        """SciPy's class holds steps and changes in the gradient. These would give this matrix."""
        if name not in ("sk", "yk", "rho", "n_corrs"):
            raise AttributeError(name)
        values, vectors = np.linalg.eigh(np.nan_to_num(self._matrix(), posinf=0.0))
        changes = vectors.T[values > 0]
        return getattr(LbfgsInvHessProduct(values[values > 0, None] * changes, changes), name)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle needs none of the user's functions."""
        source = self._source
        if callable(source):
            try:
                source = self._matrix() if self.is_cheap else NOT_STORED
            except Exception as error:  # The user's model may be closed by now.
                source = f"{NOT_STORED}, and trying then raised {error!r}"
        return InverseHessian, (self.shape[0], source)


class DeferredArray(NDArrayOperatorsMixin):
    """The `hess_inv` of BFGS, if it is costly. It acts as an array, and is measured when used."""

    def __init__(self, operator: InverseHessian) -> None:
        self._operator, self.shape = operator, operator.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self._operator.todense().astype(dtype, copy=False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        arrays = (np.asarray(a) if isinstance(a, DeferredArray) else a for a in inputs)
        return getattr(ufunc, method)(*arrays, **keywords)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[1]} array, measured when it is first used>"
