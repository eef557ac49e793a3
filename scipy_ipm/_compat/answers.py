"""Answering a call meant for SLSQP, L-BFGS-B or BFGS."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._interface.arguments import Arguments
from .._interface.callback import Form, callback_form
from .._interface.messages import GO_ON
from .._interface.options import READERS, read_options
from .._numbers import Array
from .._solve import solve
from .._statuses import Status
from .dialects import ALL_FIXED, Dialect
from .leniency import is_readable, lenient_options


def answer(
    dialect: Dialect, given: Arguments, tol: Any, callback: Any, options: Mapping[str, Any] | None
) -> OptimizeResult:
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {options!r:.80}")
    options = {name: value for name, value in (options or {}).items() if value is not None}
    path = [np.array(given.x0, dtype=float).ravel()] if options.get("return_all") else None
    observe = _observer(callback, path)
    ours, extra = read_options(_our_options(dialect, tol, options), None)
    ours = replace(ours, is_ftol_absolute=dialect.is_ftol_absolute)
    if np.isfinite(given.x0).all():
        result = _translated(dialect, solve(None, given, observe, ours, extra, on_bounds=True))
    else:
        result = _translated(dialect, _failure_at(given.x0))
    if path is not None:
        result.allvecs = path
    if options.get("disp") and options.get("iprint", 1) > 0 and dialect.summary:
        print(dialect.summary.format(**result))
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


def _failure_at(x0: Array) -> OptimizeResult:
    """SciPy answers a start that is not finite as it does a function that is not."""
    nowhere = Arguments(lambda x: np.nan, np.zeros_like(x0), (), None, None, None, None, ())
    result = solve(None, nowhere, None, *read_options(None, None))
    result.update(x=x0, nfev=0, message="x0 is not finite.")
    return result


def _observer(callback: Any, path: list[Array] | None) -> Callable[..., None] | None:
    """These methods give a callback x alone, or x and its value, and ignore what it returns."""
    if callback is None and path is None:
        return None
    if callback is not None and callback_form(callback) is Form.BY_KEYWORD:

        def with_value(intermediate_result: OptimizeResult) -> None:
            x, fun = intermediate_result.x, intermediate_result.fun
            if path is not None:
                path.append(x.copy())
            callback(intermediate_result=OptimizeResult(x=x, fun=fun))

        return with_value

    def x_alone(x: Array) -> None:
        if path is not None:
            path.append(x.copy())
        if callback is not None:
            callback(x)

    return x_alone


def _translated(dialect: Dialect, result: OptimizeResult) -> OptimizeResult:
    is_maxfun = result.status is Status.LIMIT_REACHED and "`maxfun`" in result.message
    status, message = (
        dialect.endings.get("maxfun" if is_maxfun else result.status)
        or dialect.endings[result.status]
    )
    if result.has_bounds and np.array_equal(result.constr_lb[-1], result.constr_ub[-1]):
        has_constraints = len(result.constr) > 1
        message = ALL_FIXED[result.success if has_constraints else None]
    fields = dialect.fields(result)  # First, since it may add to the counts.
    shared = {
        name: result[name] for name in ("x", "fun", "success", "nit", "nfev", "njev", "method")
    }
    return OptimizeResult(
        shared,
        # A fixed variable's entry is NaN only if the objective is differenced. SciPy's is also NaN
        # if a constraint is.
        jac=result.grad,
        status=status,
        message=message,
        reason=result.message.replace(GO_ON, ""),  # These results have no `last_x`.
        **fields,
    )
