"""Reading a result, and the problem that it is said to solve."""

from collections.abc import Mapping
from contextvars import Context
from typing import Any, NamedTuple

import numpy as np

from .._autodiff.arguments import with_autodiff
from .._interface.arguments import Arguments, Translation
from .._interface.bounds import read_start
from .._interface.constraints import listed
from .._interface.options import InterfaceOptions, read_options
from .._numbers import Array
from .._options import Options
from .._problem.budget import Budget
from .._problem.model import Model

FIELDS = {"x", "fun", "v", "slacks", "lagrangian_grad", "has_bounds", "success"}
KEYWORDS = {*Arguments._fields, "method", "tol", "callback", "options"}


def mismatch(reason: str) -> ValueError:
    return ValueError(
        f"result does not solve this problem: {reason}. "
        "Pass the functions, data and limits with which it was solved"
    )


class Problem(NamedTuple):
    """The arguments of one call to `minimize`, with the context in which to call the user."""

    given: Arguments
    extra: InterfaceOptions
    linear_solver: str
    context: Context

    @classmethod
    def read(cls, keywords: Any, context: Context) -> "Problem":
        if not isinstance(keywords, Mapping) or not {"fun", "x0"} <= keywords.keys():
            raise TypeError(
                "problem must return the keywords of minimize, as a dict with 'fun' and 'x0', "
                f"not {keywords!r:.80}"
            )
        if unknown := [name for name in keywords if name not in KEYWORDS]:
            raise TypeError(f"problem returned {unknown[0]!r}, which is no keyword of minimize")
        options, extra = read_options(keywords.get("options"), keywords.get("tol"))
        given = Arguments(*map({"args": (), **keywords}.get, Arguments._fields))
        given = given._replace(x0=read_start(given.x0), constraints=listed(given.constraints))
        return cls(with_autodiff(given, extra), extra, options.linear_solver, context)

    def model(self, x0: Array, is_exact: bool = True) -> Model | None:
        """None if x0 is outside the kept rows. Unless `is_exact`, it is first moved off bounds."""
        given = self.given._replace(x0=x0)
        translation = Translation(given, self.extra, self.context, Budget(Options()))
        translation.move_start(x0 if is_exact else translation.x)
        return translation.model() if translation.keep_feasible_alone() is None else None


class Record(NamedTuple):
    """What a result says. `v` and `slacks` have one entry for each row, then for each variable."""

    x: Array
    fun: float
    residual: Array
    v: Array
    slacks: Array
    sizes: list[int]
    """The number of rows in each constraint."""

    @classmethod
    def read(cls, result: Any) -> "Record":
        if not isinstance(result, Mapping) or not result.keys() >= FIELDS:
            raise TypeError(
                "result must come from scipy_ipm.minimize, with one of its own methods. "
                "One in SciPy's form lacks the multipliers and the slacks"
            )
        if not result["success"]:
            raise ValueError(f"result is a failure, and no solution: {result.get('message')}")
        x, v, slacks = np.array(result["x"], dtype=float), [*result["v"]], [*result["slacks"]]
        if not result["has_bounds"]:
            v.append(np.zeros(len(x)))
            slacks.append(np.full(len(x), np.inf))
        return cls(
            x,
            float(result["fun"]),
            np.nan_to_num(result["lagrangian_grad"]),
            np.nan_to_num(np.concatenate(v)),
            np.concatenate(slacks),
            [len(block) for block in v[:-1]],
        )

    def require_rows_of(self, model: Model) -> None:
        if (sizes := [constraint.size for constraint in model.constraints]) != self.sizes:
            raise mismatch(f"it has constraints of {self.sizes} rows, not {sizes}")
