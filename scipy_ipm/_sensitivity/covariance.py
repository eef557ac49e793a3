"""The inverse of the Lagrangian's Hessian along the active set."""

from collections.abc import Callable, Mapping
from contextvars import copy_context
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._interface.arguments import Arguments
from .._linalg.memory import require_memory
from .._numbers import Array
from .._solution.local_model import LocalModel, answered
from .._solution.problem import Problem
from .._solution.result import read_success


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
) -> Array:
    """The covariance of constrained estimates, if `fun` is a negative log-likelihood.

    It is the inverse of the Lagrangian's Hessian along the active constraints, and is zero
    along what those fix. Derivatives that are not given are measured at the solution.

    Parameters
    ----------
    result : OptimizeResult
        A success of `minimize`.
    fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        As they were for `minimize`. Nothing is solved again. The options `maxfun` and `max_time`
        limit this call.

    Returns
    -------
    ndarray, shape (n, n)
        The square roots of its diagonal are the standard errors.

    Raises
    ------
    ValueError
        If `result` is a failure, or does not solve this problem.
    RuntimeError
        If `maxfun` or `max_time` is reached.

    Warns
    -----
    OptimizeWarning
        Naming the constraints and bounds that are weakly active, dependent or within a standard
        error of being released, or the variables of a flat direction.

    See Also
    --------
    intervals : Confidence intervals that hold on a bound too.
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
    problem = Problem.read(given._asdict() | {"tol": tol, "options": options}, copy_context())
    n = len(problem.given.x0)
    require_memory(n, n, "covariance", "For a few of its columns, use `sensitivity`.")
    return answered(read_success(result), problem, _inverse, is_formed=True)


def _inverse(solution: LocalModel) -> Array:
    n = len(solution.slopes)
    no_gaps = np.zeros(len(solution.spans) - n)
    inverse = np.array([solution.system.displace(-unit, no_gaps)[0] for unit in np.eye(n)])
    # Rounding may leave a variance just below zero, where the constraints fix a variable.
    np.fill_diagonal(inverse, np.abs(inverse.diagonal()))
    solution.doubt_loose_inequalities()
    return (inverse + inverse.T) / 2
