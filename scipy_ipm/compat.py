"""For programs that name SciPy's methods, and for calls that stand inside other libraries."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from . import _minimize
from ._compat.answers import answer, as_trust_constr
from ._compat.dialects import DIALECTS
from ._compat.legacy import fmin_l_bfgs_b as _fmin_l_bfgs_b
from ._compat.legacy import fmin_slsqp as _fmin_slsqp
from ._compat.leniency import lenient_arguments, lenient_option, lenient_options
from ._compat.patch import Hold, Patch, twin
from ._interface.arguments import Arguments
from ._interface.options import read_options
from ._methods import METHODS
from ._scipy import ORIGINALS
from ._solve import Task, solve

__all__ = ["minimize", "patch_scipy"]


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """`scipy.optimize.minimize`, with our solver behind SLSQP, L-BFGS-B and trust-constr.

    A call that names one of those, or no method, is answered as the method that SciPy would have
    run answers: with its status codes, fields, callbacks and tolerances. ``result.method`` says
    what really ran. Any other method goes to SciPy. See ``docs/compat.md``.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback
        As for `scipy.optimize.minimize`.
    method : str or callable, optional
        The method whose conventions to follow. By default it is SLSQP if there are constraints,
        L-BFGS-B if there are only bounds, and otherwise BFGS, as in SciPy.
    options : dict, optional
        Those of that method, and any of ours, such as ``max_time``.

    Returns
    -------
    OptimizeResult
        With that method's fields and status codes. Except with trust-constr, ``jac`` is the
        gradient, status 0 is a success, and ``reason`` holds our own message.

    See Also
    --------
    patch_scipy : Redirect the calls that a library makes.

    Examples
    --------
    >>> from scipy_ipm.compat import minimize
    >>> result = minimize(lambda x: (x[0] + 1) ** 2, [3], method="SLSQP", bounds=[(0, 9)])
    >>> result.status, result.x, result.method
    (0, array([0.]), 'loqo')
    """
    name = _minimize.method_name(method)
    given = Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints)
    if method is not None and str(method).lower() not in ("slsqp", "l-bfgs-b", "trust-constr"):
        is_ours = isinstance(name, str) and name in METHODS
        solver = _minimize.minimize if is_ours else ORIGINALS["minimize"]
        return solver(
            fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        )
    given = lenient_arguments(given)
    if name == "trust-constr":
        tol, options = lenient_option("tol", tol), lenient_options(options)
        task = Task(None, callback, *read_options(options, tol), view=as_trust_constr)
        return as_trust_constr(solve(task, given))
    if name is None:
        name = "slsqp" if given.constraints else "bfgs" if bounds is None else "l-bfgs-b"
    if name == "l-bfgs-b" and given.constraints:
        warnings.warn(f"Method {method} cannot handle constraints.", RuntimeWarning, stacklevel=2)
        given = given._replace(constraints=[])
    # These methods never called a Hessian, so one that is passed may never have been tried.
    return answer(DIALECTS[name], given._replace(hess=None, hessp=None), tol, callback, options)


# SciPy gets a twin, so that a module that asked for `minimize` itself is never taken for patched.
_in_scipy = twin(minimize, "_in_scipy")
_PATCH = Patch({"minimize": _in_scipy, "fmin_slsqp": _fmin_slsqp, "fmin_l_bfgs_b": _fmin_l_bfgs_b})


def patch_scipy() -> AbstractContextManager[None]:
    """Make `scipy.optimize.minimize` answer as this module's, also where it was imported by name.

    `fmin_slsqp` and `fmin_l_bfgs_b` are replaced likewise. As a plain call it lasts; in a ``with``
    block everything is restored once no block is open, in any thread.

    Returns
    -------
    context manager
        The patch is already in force. Leaving its ``with`` block releases it.

    Examples
    --------
    >>> import scipy.optimize
    >>> from scipy_ipm.compat import patch_scipy
    >>> with patch_scipy():
    ...     scipy.optimize.minimize(lambda x: (x[0] - 2) ** 2, [0]).method
    'loqo'
    """
    return Hold(_PATCH)
