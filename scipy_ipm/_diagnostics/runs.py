"""Comparing several runs in one table. Any of them may be SciPy's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._migrations import upgraded
from .document import Document, Table

TRUST_CONSTR = ("tr_interior_point", "equality_constrained_sqp")  # Its values of `method`.
# Each column's title, the fields that may hold it, and its significant digits.
COLUMNS = (
    ("violation", ("constr_violation", "maxcv"), 2),
    ("optimality", ("optimality",), 2),
    ("nit", ("nit",), 7),
    ("nfev", ("nfev",), 7),
    ("njev", ("njev",), 7),
    ("seconds", ("execution_time",), 2),
)
UNKNOWN = "-"


def run_names(results: Sequence[OptimizeResult]) -> list[str]:
    """Name each run by its methods, and number them if any two names would be the same."""
    names = list(map(_name, results))
    return names if len(set(names)) == len(names) else [f"{k}: {n}" for k, n in enumerate(names, 1)]


def _name(result: OptimizeResult) -> str:
    if "methods" in result:
        return " then ".join(result.methods) + ", as published" * result.get("as_published", False)
    method = result.get("method", "SLSQP" if "multipliers" in result else "SciPy")
    return "trust-constr" if method in TRUST_CONSTR else method


def compare_runs(given: Sequence[Any] | Mapping[str, Any]) -> Document:
    runs = list(given.values() if isinstance(given, Mapping) else given)
    if not runs or not all(
        isinstance(run, OptimizeResult) and np.ndim(run.get("x")) == 1 for run in runs
    ):
        raise TypeError(
            "result must be one run, a list or a dict of runs, or all that `curve_fit` returns "
            "with `full_output`"
        )
    names = list(map(str, given)) if isinstance(given, Mapping) else run_names(runs)
    values = [float(run.get("cost", run.fun)) for run in runs]
    solved = [value for value, run in zip(values, runs, strict=True) if run.get("success")]
    rows = []
    for name, run, value in zip(names, runs, values, strict=True):
        excess = _rounded(value - min(solved), 2) if solved else UNKNOWN
        cells = [
            _rounded(next((run[f] for f in fields if f in run), None), digits)
            for _, fields, digits in COLUMNS
        ]
        rows.append((name, _outcome(run), value, excess, *cells))
    header = ("run", "outcome", "objective", "above best", *(title for title, *_ in COLUMNS))
    failures = [
        f"{n}: {r.get('message')}" for n, r in zip(names, runs, strict=True) if not r.get("success")
    ]
    note = f"The best is the lowest success. A {UNKNOWN} stands for what a result does not hold."
    return Document(
        f"{len(solved)} of {len(runs)} runs succeeded",
        [Table("Runs", header, rows), note, *failures],
    )


def _outcome(run: OptimizeResult) -> str:
    if run.get("success"):
        return "solved"
    return (
        upgraded(run)["solver_status"].name.lower().replace("_", " ")
        if "methods" in run
        else "failed"
    )


def _rounded(value: Any, digits: int) -> float | str:
    return UNKNOWN if value is None else float(f"{value:.{digits}g}")
