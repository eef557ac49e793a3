"""The problem that a result is said to solve, from which models are made at any point."""

from collections.abc import Mapping
from contextvars import Context
from typing import Any, NamedTuple

import numpy as np

from .._autodiff.arguments import with_autodiff
from .._interface.arguments import Arguments, Translation
from .._interface.bounds import INFINITE_BOUND, read_bounds, read_start
from .._interface.constraints import listed
from .._interface.options import InterfaceOptions, read_options
from .._numbers import Array
from .._problem.budget import Budget
from .._problem.model import Model

KEYWORDS = {*Arguments._fields, "method", "tol", "callback", "options"}


def mismatch(reason: str) -> ValueError:
    return ValueError(
        f"result does not solve this problem: {reason}. "
        "Pass the functions, data, bounds and constraints with which it was solved"
    )


def checked_bounds(given: Arguments, x: Array) -> tuple[Array, Array]:
    """Return the problem's bounds, and raise unless a result's x lies within them."""
    if len(x) != (n := len(read_start(given.x0))):
        raise mismatch(f"it has {len(x)} variables, not {n}")
    lower, upper, _ = read_bounds(given.bounds, x, INFINITE_BOUND)
    if (outside := np.flatnonzero((x < lower) | (x > upper))).size:
        raise mismatch(f"x[{outside[0]}] is outside its bounds")
    return lower, upper


class Problem(NamedTuple):
    """The arguments of one call to `minimize`, with the context in which to call the user."""

    given: Arguments
    extra: InterfaceOptions
    linear_solver: str
    context: Context
    budget: Budget

    @classmethod
    def read(cls, keywords: Any, context: Context, budget: Budget | None = None) -> "Problem":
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
        budget = budget or Budget(options)
        given = with_autodiff(given, extra, budget.seconds_left)
        return cls(given, extra, options.linear_solver, context, budget)

    def translation(self, x0: Array, is_exact: bool = True) -> Translation:
        """Unless `is_exact`, x0 is first moved off its bounds."""
        translation = Translation(self.given._replace(x0=x0), self.extra, self.context, self.budget)
        translation.move_start(x0 if is_exact else translation.x)
        return translation

    def model(self, x0: Array, is_exact: bool = True) -> Model | None:
        """Make the model at x0, or return None if that violates `keep_feasible`."""
        translation = self.translation(x0, is_exact)
        return translation.model() if translation.keep_feasible_alone() is None else None
