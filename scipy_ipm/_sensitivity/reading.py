"""Reading a result, and the problem that it is said to solve."""

from collections.abc import Mapping
from contextvars import Context
from typing import Any, NamedTuple

import numpy as np

from .._autodiff.arguments import with_autodiff
from .._interface.arguments import Arguments, Translation
from .._interface.bounds import read_start
from .._interface.constraints import listed
from .._interface.messages import BY_CAUSE
from .._interface.options import InterfaceOptions, read_options
from .._numbers import Array
from .._options import Options
from .._problem.budget import Budget
from .._problem.function import Function
from .._problem.model import Model
from .._problem.roughness import Cause

FIELDS = {"x", "fun", "v", "slacks", "lagrangian_grad", "has_bounds", "success"}
KEYWORDS = {*Arguments._fields, "method", "tol", "callback", "options"}


def mismatch(reason: str) -> ValueError:
    return ValueError(
        f"result does not solve this problem: {reason}. "
        "Pass the functions, data, bounds and constraints with which it was solved"
    )


class SharedBudget(Budget):
    """For several models in turn, each of which counts its own calls."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._earlier = 0
        self._objective: Function | None = None

    def follow(self, objective: Function) -> None:
        self._earlier += 0 if self._objective is None else self._objective.nfev
        self._objective = objective

    def exhausted(self, nit: int, nfev: int) -> str:
        return super().exhausted(nit, self._earlier + nfev)


class Problem(NamedTuple):
    """The arguments of one call to `minimize`, with the context in which to call the user."""

    given: Arguments
    extra: InterfaceOptions
    linear_solver: str
    context: Context
    budget: SharedBudget

    @classmethod
    def read(cls, keywords: Any, context: Context, budget: SharedBudget | None = None) -> "Problem":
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
        budget = budget or SharedBudget(options)
        given = with_autodiff(given, extra, budget.seconds_left)
        return cls(given, extra, options.linear_solver, context, budget)

    def model(self, x0: Array, is_exact: bool = True) -> Model | None:
        """None if x0 violates `keep_feasible`. Unless `is_exact`, it is first moved off bounds."""
        given = self.given._replace(x0=x0)
        translation = Translation(given, self.extra, self.context, self.budget)
        translation.move_start(x0 if is_exact else translation.x)
        if translation.keep_feasible_alone() is not None:
            return None
        model = translation.model()
        self.budget.follow(model.objective)
        return model


class Record(NamedTuple):
    """What a result says. `v` and `slacks` hold the constraints, then the variables."""

    x: Array
    fun: float
    residual: Array
    v: Array
    slacks: Array
    sizes: list[int]
    """The number of components of each constraint."""
    scales: Array | None
    """The typical scales. Results of releases before 0.4 have none."""
    is_on_kink: bool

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
            float(result.get("cost", result["fun"])),
            np.nan_to_num(result["lagrangian_grad"]),
            np.nan_to_num(np.concatenate(v)),
            np.concatenate(slacks),
            [len(block) for block in v[:-1]],
            result.get("x_scale"),
            result.get("message") == BY_CAUSE[True, Cause.KINK],
        )

    def require_constraints_of(self, model: Model) -> None:
        if (sizes := [constraint.size for constraint in model.constraints]) != self.sizes:
            raise mismatch(f"it has constraints of sizes {self.sizes}, not {sizes}")
