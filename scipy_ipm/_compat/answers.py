"""Answering a call meant for SLSQP, L-BFGS-B, BFGS or trust-constr."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._interface.arguments import Arguments
from .._interface.callback import ignoring_answers
from .._interface.messages import GO_ON
from .._interface.options import READERS, read_options
from .._numbers import Array
from .._problem.budget import LimitError
from .._problem.model import Model
from .._solution.on_bounds import move_onto_bounds
from .._solution.record import Solution
from .._solution.result import as_result
from .._solve import Task, solve
from .._statuses import Status
from .._stored import DeferredArray, UnavailableError
from .dialects import ALL_FIXED, BFGS, TRUST_CONSTR_STATUSES, Dialect
from .leniency import is_readable, lenient_options

SHARED_FIELDS = ("x", "fun", "jac", "success", "nit", "nfev", "njev", "method")


def answer(
    dialect: Dialect, given: Arguments, tol: Any, callback: Any, options: Mapping[str, Any] | None
) -> OptimizeResult:
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {options!r:.80}")
    options = {name: value for name, value in (options or {}).items() if value is not None}
    path = [np.array(given.x0, dtype=float).ravel()] if options.get("return_all") else None
    ours, extra = read_options(_our_options(dialect, tol, options), None)
    ours = replace(ours, is_ftol_absolute=dialect.is_ftol_absolute)
    finish = partial(_finish, dialect, ours.gtol)
    task = Task(None, ignoring_answers(callback, path), ours, extra, _state, finish)
    solution = solve(task, given) if np.isfinite(given.x0).all() else _failure_at(given.x0)
    result = _translated(dialect, solution)
    if path is not None:
        result.allvecs = path
    if options.get("disp") and options.get("iprint", 1) > 0 and dialect.summary:
        print(dialect.summary.format(**result))
    return result


def as_trust_constr(solution: Solution) -> OptimizeResult:
    """In trust-constr, `jac` lists the constraints' Jacobians, and a status of 0 is the limit."""
    result = as_result(solution)
    result.jac = solution.jacobians
    if solution.status is not None:
        result.status = TRUST_CONSTR_STATUSES.get(solution.status, int(solution.status))
    if solution.status is Status.PRECISION_REACHED:
        result.tr_radius = 0.0  # To trust-constr, status 2 says that no step is trusted.
    return result


def _our_options(dialect: Dialect, tol: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Options that only we have, such as `max_time`, are passed on too."""
    own = {"tol", *dialect.tolerances, *dialect.options, *dialect.ignored}
    unknown = [name for name in options if name not in own and not is_readable(name, options[name])]
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(map(str, unknown))}", OptimizeWarning, stacklevel=4
        )
    tol = options.get("tol", tol)
    ours = {name: default if tol is None else tol for name, default in dialect.tolerances.items()}
    ours["maxiter"] = dialect.maxiter
    unused = {
        "tol",
        "disp",
        *unknown,
        *dialect.ignored,
        *({"ftol", "gtol", "maxfun"} - {*dialect.tolerances, *dialect.options}),
    }
    ours |= {name: options[name] for name in options.keys() & READERS.keys() - unused}
    if np.all(ours.get("eps") == dialect.default_eps):
        del ours["eps"]
    return lenient_options(ours)


def _finish(dialect: Dialect, tolerance: float, solution: Solution, model: Model) -> None:
    """SciPy's methods end exactly on their bounds, and with a call at their answer."""
    move_onto_bounds(solution, model, tolerance)
    if dialect is BFGS and (operator := solution.details["hess_inv"]).is_cheap:
        with suppress(LimitError, UnavailableError):
            solution.details["hess_inv"] = operator.measure_within_call()
    model.end_at(solution.x, None)


def _failure_at(x0: Array) -> Solution:
    """SciPy answers a start that is not finite as it does a function that is not."""
    nowhere = Arguments(lambda x: np.nan, np.zeros_like(x0), (), None, None, None, None, ())
    solution = solve(Task(None, None, *read_options(None, None)), nowhere)
    return replace(solution, x=x0, nfev=0, message="x0 is not finite.")


def _state(solution: Solution) -> OptimizeResult:
    """A callback sees only x and its value, but an interrupt carries the whole result."""
    if solution.status is None:
        return OptimizeResult(x=solution.x.copy(), fun=solution.fun)
    return as_result(solution)


def _translated(dialect: Dialect, solution: Solution) -> OptimizeResult:
    result, endings = as_result(solution), dialect.endings
    status, message = endings.get(solution.cause) or endings[solution.status]
    if np.array_equal(solution.lower[solution.m :], solution.upper[solution.m :]):
        message = ALL_FIXED[solution.success if solution.sizes else None]
    if dialect is BFGS and not isinstance(result.hess_inv, np.ndarray):
        result.hess_inv = DeferredArray(result.hess_inv)
    return OptimizeResult(
        {name: result[name] for name in (*SHARED_FIELDS, *dialect.fields)},
        status=status,
        message=message,
        reason=solution.message.replace(GO_ON, ""),  # These results have no `last_x`.
    )
