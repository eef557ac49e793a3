"""SciPy's older ways into SLSQP and L-BFGS-B, with their own arguments and tuples."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np

from .._interface.arguments import Arguments
from .._numbers import EPS
from .._scipy import ORIGINALS
from .answers import answer
from .dialects import LBFGSB, SLSQP
from .leniency import lenient_arguments


def _in_scipys_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """SciPy 1.18 dropped `iprint` and `disp`, which moved the arguments after them.

    What the installed SciPy lacks can still be given by keyword.
    """
    theirs = inspect.signature(ORIGINALS[function.__name__]).parameters
    signature = inspect.signature(function)
    ours = signature.parameters.values()
    dropped = {"iprint", "disp"} - theirs.keys()
    if not dropped:
        return function
    signature = signature.replace(
        parameters=[p for p in ours if p.name not in dropped]
        + [p.replace(kind=p.KEYWORD_ONLY) for p in ours if p.name in dropped]
    )

    @wraps(function)
    def reordered(*args: Any, **keywords: Any) -> Any:
        return function(**signature.bind(*args, **keywords).arguments)

    vars(reordered)["__signature__"] = signature
    return reordered


def fmin_slsqp(
    func: Callable[..., Any],
    x0: Any,
    eqcons: Sequence[Callable[..., Any]] = (),
    f_eqcons: Any = None,
    ieqcons: Sequence[Callable[..., Any]] = (),
    f_ieqcons: Any = None,
    bounds: Any = (),
    fprime: Any = None,
    fprime_eqcons: Any = None,
    fprime_ieqcons: Any = None,
    args: Any = (),
    iter: int | None = None,
    acc: float = 1e-6,
    iprint: int = 1,
    disp: int | None = None,
    full_output: Any = 0,
    epsilon: Any = None,
    callback: Any = None,
) -> Any:
    """Answer a call of `scipy.optimize.fmin_slsqp`."""
    rows: list[tuple[str, Any, Any]] = [("eq", row, None) for row in eqcons]
    rows += [("ineq", row, None) for row in ieqcons]
    rows += [("eq", f_eqcons, fprime_eqcons), ("ineq", f_ieqcons, fprime_ieqcons)]
    constraints = [
        {"type": kind, "fun": fun, "jac": jac, "args": args} for kind, fun, jac in rows if fun
    ]
    bounds = None if bounds is None or not len(bounds) else bounds
    level = iprint if disp is None else disp
    options = {"maxiter": iter, "ftol": acc, "eps": epsilon, "iprint": level, "disp": level != 0}
    jac = None if fprime is True else fprime  # Only `minimize` gives True a meaning.
    given = Arguments(func, np.ravel(x0), tuple(args), jac, None, None, bounds, constraints)
    result = answer(SLSQP, lenient_arguments(given), None, callback, options)
    if full_output:
        return result.x, result.fun, result.nit, result.status, result.message
    return result.x


@_in_scipys_order
def fmin_l_bfgs_b(
    func: Callable[..., Any],
    x0: Any,
    fprime: Any = None,
    args: Any = (),
    approx_grad: Any = 0,
    bounds: Any = None,
    m: int | None = None,
    factr: float = 1e7,
    pgtol: float = 1e-5,
    epsilon: Any = None,
    iprint: Any = None,
    maxfun: int | None = None,
    maxiter: int | None = None,
    disp: Any = None,
    callback: Any = None,
    maxls: int = 20,
) -> tuple[Any, float, dict[str, Any]]:
    """Answer a call of `scipy.optimize.fmin_l_bfgs_b`."""
    jac = None if approx_grad else True if fprime is None else fprime
    options = {"maxcor": m, "ftol": factr * EPS, "gtol": pgtol, "eps": epsilon}
    options |= {"maxfun": maxfun, "maxiter": maxiter}
    given = Arguments(func, np.ravel(x0), tuple(args), jac, None, None, bounds, ())
    result = answer(LBFGSB, lenient_arguments(given), None, callback, options)
    details = {"grad": result.jac, "task": result.message, "funcalls": result.nfev}
    return result.x, result.fun, details | {"nit": result.nit, "warnflag": min(result.status, 2)}
