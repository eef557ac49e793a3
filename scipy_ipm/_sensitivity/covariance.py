"""The inverse of the Lagrangian's Hessian along the equalities."""

import warnings
from collections.abc import Callable, Mapping
from contextvars import copy_context
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._fitting.errors import Covariance
from .._interface.arguments import Arguments
from .._linalg.memory import require_memory
from .._numbers import Array
from .._solution.local_model import LocalModel, answered
from .._solution.problem import Problem
from .._solution.result import read_success
from .resolver import posed_again


def covariance(
    result: OptimizeResult,
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    absolute_sigma: bool = True,
    **fit: Any,
) -> Array:
    """The covariance of constrained estimates, if `fun` is a negative log-likelihood.

    It is the inverse of the Lagrangian's Hessian along the equalities, or for a fit that of J'J.
    Bounds and inequalities never shrink it. Derivatives that are not given are measured.

    Parameters
    ----------
    result : OptimizeResult
        A success of `minimize` or `least_squares`.
    fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        As they were for that function. The options `maxfun` and `max_time` limit this call.
    absolute_sigma : bool, optional
        For a fit: whether the residuals are known to have a variance of 1, which makes the cost a
        negative log-likelihood. Otherwise it is estimated from them, as `curve_fit` does.
    **fit
        Any other arguments of `least_squares`.

    Returns
    -------
    ndarray, shape (n, n)
        The square roots of its diagonal are the standard errors. It is infinite for the
        variables that are not determined.

    Raises
    ------
    ValueError
        If `result` is a failure, or does not solve this problem.
    RuntimeError
        If `maxfun` or `max_time` is reached.

    Warns
    -----
    OptimizeWarning
        Naming the variables for which it is infinite.

    See Also
    --------
    intervals : Confidence intervals that stay within the bounds.
    sensitivity : How the solution moves with parameters.

    Examples
    --------
    Two measurements of variance 1, of quantities that are known to sum to 10:

    >>> from scipy_ipm import covariance, minimize
    >>> fit = {
    ...     "fun": lambda x: ((x[0] - 4) ** 2 + (x[1] - 7) ** 2) / 2,
    ...     "x0": [0, 0],
    ...     "constraints": {"type": "eq", "fun": lambda x: x[0] + x[1] - 10},
    ... }
    >>> covariance(minimize(**fit), **fit).round(4)
    array([[ 0.5, -0.5],
           [-0.5,  0.5]])
    """
    given = Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints)
    solution = read_success(result)
    if "cost" not in result and not fit:
        problem = Problem.read(given._asdict() | {"tol": tol, "options": options}, copy_context())
        n = len(solution.x)
        require_memory(n, n, "covariance", "For a few of its columns, use `sensitivity`.")
        return answered(solution, problem, LocalModel.covariance, for_covariance=True)
    found = Covariance(absolute_sigma, "x[{}]".format)
    with posed_again(solution, given, method, tol, options, fit) as resolver:
        resolver.task = resolver.task._replace(finish=found.measure)
        resolver.confirm(0.0)
    if found.doubt:
        warnings.warn(found.doubt, OptimizeWarning, stacklevel=2)
    return found.matrix
