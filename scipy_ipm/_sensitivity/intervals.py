"""Profile-likelihood intervals, for results of `minimize` and of `least_squares`."""

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning
from scipy.special import ndtri, stdtrit

from .._interface.arguments import Arguments
from .._numbers import Array
from .._solution.covariance import free_directions
from .._solution.record import Solution, names
from .._solution.result import read_success
from .profile import Profile
from .resolver import posed_again, resolution


def intervals(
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
    level: float = 0.95,
    variables: ArrayLike | None = None,
    absolute_sigma: bool = False,
    **fit: Any,
) -> Array:
    """Profile-likelihood confidence intervals that respect the bounds and constraints.

    Each variable in turn is moved away from its estimate, and the problem is solved again for the
    others, until the likelihood ratio rejects it or a bound or constraint stops it. Unlike a
    standard error, this holds for an estimate on its bound, and for a strongly nonlinear model.

    Parameters
    ----------
    result : OptimizeResult
        A success of `minimize`, where `fun` is a negative log-likelihood, or one of
        `least_squares` with the linear loss, where `fun` gives the residuals.
    fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        As they were for the function that gave `result`. The options `maxfun` and `max_time` limit
        this whole call, and `callback` is not called.
    level : float, optional
        The confidence level, between 0 and 1.
    variables : int or sequence of int, optional
        The indices of the variables wanted. By default all are.
    absolute_sigma : bool, optional
        For a result of `least_squares`: whether the residuals are known to have a variance of 1.
        Otherwise it is estimated from them, as `curve_fit` does.
    **fit
        Any other arguments of `least_squares`.

    Returns
    -------
    ndarray, shape (n, 2)
        The lower and the upper end for each variable, or for each of `variables` in its order. An
        end is infinite if the data set no limit there, and NaN if it could not be found.

    Raises
    ------
    ValueError
        If `result` is a failure, or does not solve this problem.
    RuntimeError
        If `maxfun` or `max_time` is reached.

    Warns
    -----
    OptimizeWarning
        Naming the variables that have an infinite or unknown end, or along which a lower minimum
        turned up.

    See Also
    --------
    covariance : Standard errors, which cost far less.

    Examples
    --------
    A mass that cannot be negative is measured as -0.5, with a standard error of 1:

    >>> from scipy_ipm import intervals, minimize
    >>> fit = {"fun": lambda x: (x[0] + 0.5) ** 2 / 2, "x0": [1], "bounds": [(0, None)]}
    >>> intervals(minimize(**fit), **fit).round(2)
    array([[0.  , 1.52]])
    """
    solution = read_success(result)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must be a number between 0 and 1, not {level!r:.80}")
    x, chosen = solution.x, _read_variables(variables, len(solution.x))
    rise = _rise(result, solution, float(level), absolute_sigma)
    given = Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints)
    ends, is_lower = np.zeros((len(chosen), 2)), np.zeros(len(x), dtype=bool)
    with posed_again(solution, given, method, tol, options, fit) as resolver:
        again = resolver.confirm(rise)
        least, rise = min(again.fun, solution.fun), rise * (rise > resolution(again))
        for row, j in zip(ends, chosen.tolist(), strict=True):
            guess = 0.0
            for side, bound in enumerate((resolver.lower[j], resolver.upper[j])):
                profile = Profile(resolver, solution, least, rise, j, 2.0 * side - 1)
                row[side] = profile.end(bound, solution.magnitudes[j], guess) if rise else x[j]
                is_lower[j] |= profile.is_lower_elsewhere
                guess = x[j] - row[side] if bound < row[side] < x[j] else 0.0
    ends[:, 0], ends[:, 1] = np.minimum(ends[:, 0], x[chosen]), np.maximum(ends[:, 1], x[chosen])
    for marks, sentence in (
        (np.isinf(ends).any(axis=1), "The data set no limit to {} on one side at least"),
        (np.isnan(ends).any(axis=1), "Solves failed before an end of the interval of {} was found"),
        (is_lower[chosen], "A lower minimum lies along {}. Fit again from another start"),
    ):
        if marks.any():
            named = names(np.isin(np.arange(len(x)), chosen[marks]))
            warnings.warn(sentence.format(named), OptimizeWarning, stacklevel=2)
    return ends


def _read_variables(variables: Any, n: int) -> Array:
    chosen = np.arange(n) if variables is None else np.atleast_1d(variables)
    if chosen.ndim > 1 or (
        chosen.size and (chosen.dtype.kind not in "iu" or (abs(chosen + 0.5) > n).any())
    ):
        raise ValueError(f"variables must be indices of the {n} variables, not {variables!r:.80}")
    return np.asarray(chosen.astype(int) % n)


def _rise(result: OptimizeResult, solution: Solution, level: float, is_absolute: bool) -> float:
    """Return the objective's rise at an interval's end, which is exact for a linear fit."""
    if "cost" in result and not math.isclose(result.cost, result.fun.dot(result.fun) / 2):
        raise ValueError("result comes of a robust loss, whose cost is no log-likelihood")
    if is_absolute or "cost" not in result:
        return float(ndtri((1 + level) / 2)) ** 2 / 2
    if (spare := len(result.fun) - free_directions(solution)) <= 0:
        raise ValueError(
            "result has too few residuals to estimate their variance. If each is divided by its "
            "known standard deviation, pass absolute_sigma=True"
        )
    return float(stdtrit(spare, (1 + level) / 2) ** 2 * result.cost / spare)
