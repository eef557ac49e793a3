"""The arguments of a `Solver`, from which those of `minimize` are made for each `p`."""

import copy
import inspect
from contextlib import suppress
from contextvars import copy_context
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._autodiff.arguments import differentiated
from .._autodiff.functions import Differentiated
from .._autodiff.source import Call
from .._batch.functions import traced_functions, value_functions
from .._interface.arguments import Arguments, Translation
from .._interface.bounds import check_bounds, read_start
from .._interface.constraints import ArgsAfterX
from .._interface.functions import WithArguments, as_numbers
from .._interface.options import InterfaceOptions
from .._options import Options
from .._problem.budget import Budget
from .._problem.model import Model


def require_places_for_p(given: Arguments) -> None:
    """In `lambda x, cap=cap:`, p would silently take the place of a value that was bound there.

    A parameter with a default may take p if it has the name that p has elsewhere.
    """
    functions, places = {"fun": given.fun}, {}
    for k, item in enumerate(given.constraints):
        functions[f"constraints[{k}].fun"] = getattr(item, "fun", None)
    for name, entry in functions.items():
        function, args = entry if isinstance(entry, ArgsAfterX) else (entry, ())
        with suppress(TypeError, ValueError, IndexError):  # The first call tells of these.
            places[name] = list(inspect.signature(function).parameters.values())[1 + len(args)]
    known = {place.name for place in places.values() if place.default is place.empty}
    known = known or {place.name for name, place in places.items() if name == "fun"}
    for name, place in places.items():
        if place.name not in {"p", *known} and place.default is not None:
            raise TypeError(
                f"{name} must take the parameter p, which would replace the default of its "
                f"{place.name!r}. Put p before that, as in `lambda x, p, {place.name}=...`"
            )


def copied(given: Arguments) -> Arguments:
    """Copy the arrays, so that later changes to the user's objects have no effect."""
    x0, bounds = read_start(given.x0), given.bounds
    if bounds is not None:
        bounds = check_bounds(bounds, len(x0))
    return given._replace(x0=x0, bounds=bounds, constraints=list(map(_copied, given.constraints)))


def _copied(given: Any) -> Any:
    """Malformed input is passed on as it is, for the first solve to refuse."""
    if isinstance(given, LinearConstraint):
        return copy.deepcopy(given)
    if isinstance(given, NonlinearConstraint):
        own = copy.copy(given)
        own.lb, own.ub = copy.deepcopy((given.lb, given.ub))
        return own
    return given


class ParametricProblem:
    """Each function takes p last. With `autodiff`, they are compiled at once. `p` is a sample."""

    def __init__(self, given: Arguments, p: Any, autodiff: str | None) -> None:
        self.call, self._p, self._x = Call(is_repeated=True), p, given.x0
        if given.bounds is not None:
            self._x = np.clip(given.x0, given.bounds.lower, given.bounds.upper)
        self._given, self._exact = given, None
        if autodiff is not None:
            self._given, self._exact = differentiated(given, self.call)
            self._compile(self._x, p)

    @cached_property
    def traceable(self) -> list[Differentiated | None] | None:
        """JAX's form of the objective and of each constraint, if it can trace them all."""
        functions = [function for function in self._exact or () if function is not None]
        return self._exact if all(f.can_be_traced(self._x, self._p) for f in functions) else None

    def model(self, extra: InterfaceOptions) -> Model:
        """Make the model at the sample, which calls the constraints to learn their sizes."""
        given, context = self.at(self._p), copy_context()
        with np.errstate(all="ignore"):
            return Translation(given, extra, context, Budget(Options())).model()

    @property
    def functions(self) -> list[Any]:
        """The objective and each constraint, as functions of x and p."""
        return value_functions(self._given)

    def traced_functions(self) -> list[Any] | None:
        """Return the functions for JAX to transform, if it can trace them all."""
        return self.traceable and traced_functions(self._given, self.traceable, self._x, self._p)

    def at(self, p: Any) -> Arguments:
        constraints = [_at(constraint, p) for constraint in self._given.constraints]
        return self._given._replace(args=(p,), constraints=constraints)

    def _compile(self, x: Any, p: Any) -> None:
        """Compile all that any solve may need, whether or not the first one does."""
        given = self._given
        for function in (given.fun, given.jac, given.hess):
            if _is_compiled(function):
                function(x, p)
        for constraint in given.constraints:
            if _is_compiled(getattr(constraint, "fun", None)):
                size = np.size(as_numbers(constraint.fun(x, p), "the value of a constraint"))
                if _is_compiled(constraint.jac):
                    constraint.jac(x, p)
                if _is_compiled(constraint.hess):
                    constraint.hess(x, np.ones(size), p)


def _is_compiled(function: Any) -> bool:
    return isinstance(getattr(function, "__self__", None), Differentiated)


def _at(given: Any, p: Any) -> Any:
    """Bind p as the last argument of a constraint's functions."""
    if not isinstance(given, NonlinearConstraint):
        return given
    bound = copy.copy(given)
    for name in ("fun", "jac", "hess"):
        if callable(function := getattr(given, name)):
            setattr(bound, name, WithArguments(function, (p,)))
    return bound
