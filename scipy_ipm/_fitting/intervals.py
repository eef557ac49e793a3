"""Profile-likelihood intervals, for results of `minimize` and of `least_squares`."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning
from scipy.special import ndtri, stdtrit

from .._interface.arguments import Arguments
from .._interface.bounds import INFINITE_BOUND, read_bounds, read_start
from .._interface.constraints import listed
from .._interface.options import read_options
from .._methods import METHODS
from .._minimize import method_name, minimize
from .._numbers import Array
from .._sensitivity.reading import Record, mismatch
from .._sensitivity.solution import names
from .._statuses import Status
from .errors import degrees_of_freedom
from .least_squares import least_squares, read_sides
from .objective import StartError
from .profile import Profile

# The most by which solving again may change the objective: of the level, and of its value.
SAME, SAME_VALUE = 1e-3, 1e-7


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
    record = Record.read(result)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must be a number between 0 and 1, not {level!r:.80}")
    x, chosen = record.x, _read_variables(variables, len(record.x))
    if len(read_start(x0)) != len(x):
        raise mismatch(f"it has {len(x)} variables, not {len(read_start(x0))}")
    given = Arguments(fun, x0, args, jac, hess, hessp, bounds, listed(constraints))
    resolver = _Resolver(result, given, method, tol, options)
    rise = _rise(result, float(level), resolver.is_fit and not absolute_sigma)
    least = resolver.confirm(record.fun, rise)
    scales = np.maximum(np.abs(x), 1.0 if record.scales is None else record.scales)
    ends, is_lower = np.zeros((len(chosen), 2)), np.zeros(len(x), dtype=bool)
    for row, j in zip(ends, chosen.tolist(), strict=True):
        guess = 0.0
        for side, bound in enumerate((resolver.lower[j], resolver.upper[j])):
            profile = Profile(resolver, result, least, rise, j, 2.0 * side - 1)
            row[side] = profile.end(bound, scales[j], guess) if rise else x[j]
            is_lower[j] |= profile.is_lower_elsewhere
            guess = x[j] - row[side] if bound < row[side] < x[j] else 0.0
    resolver.end_at(x)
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


def _rise(result: OptimizeResult, level: float, is_variance_estimated: bool) -> float:
    """Of the objective, at the end of an interval. A linear fit then has Student's exact ones."""
    if not is_variance_estimated:
        return float(ndtri((1 + level) / 2)) ** 2 / 2
    if (spare := degrees_of_freedom(result)) <= 0:
        raise ValueError(
            "result has too few residuals to estimate their variance. If each is divided by its "
            "known standard deviation, pass absolute_sigma=True"
        )
    return float(stdtrit(spare, (1 + level) / 2) ** 2 * result.cost / spare)


class _Resolver:
    """Solves the user's problem with other bounds, under one limit on calls and time."""

    def __init__(
        self, result: OptimizeResult, given: Arguments, method: Any, tol: Any, options: Any
    ) -> None:
        limits = read_options(options, tol)[0]
        self._calls_left, self._deadline = limits.maxfun, time.perf_counter() + limits.max_time
        quiet = {"verbose": 0, "disp": False, "progress": False, "as_published": False}
        self._options = {"tol": tol} | dict(options or {}) | quiet
        self._result, self._given, x = result, given, result.x
        self._method = name if (name := method_name(method)) in METHODS else None
        self.is_fit = "cost" in result
        if self.is_fit and not math.isclose(result.cost, result.fun.dot(result.fun) / 2):
            raise ValueError("result comes of a robust loss, whose cost is no log-likelihood")
        if self.is_fit and given.bounds is not None:
            sides = read_sides(given.bounds, len(x))
            self.lower, self.upper = sides.lb, sides.ub
        else:
            self.lower, self.upper, _ = read_bounds(given.bounds, x, INFINITE_BOUND)
        if (outside := np.flatnonzero((x < self.lower) | (x > self.upper))).size:
            raise mismatch(f"x[{outside[0]}] is outside its bounds")

    def confirm(self, recorded: float, rise: float) -> float:
        """The least objective. Solving again from the result must find what that says."""
        try:
            value, again = self._solve(self._result.x, self.lower, self.upper, self._result)
        except ValueError as error:
            if "warm_start" not in str(error):
                raise
            raise mismatch("its constraints have other sizes") from None
        for found in (*again.get("history", {"fun": []})["fun"][:1], value):
            if not abs(found - recorded) <= SAME * rise + SAME_VALUE * abs(recorded) + (rise == 0):
                raise mismatch(f"solving again from its x meets {found:.10g}, not {recorded:.10g}")
        return min(value, recorded)

    def fixed(self, j: int, start: Array, earlier: OptimizeResult) -> tuple[float, OptimizeResult]:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[j] = upper[j] = start[j]
        return self._solve(start, lower, upper, earlier)

    def extreme(self, j: int, sign: float, start: Array) -> float:
        if not self._given.constraints:
            return math.nan

        def outwards(x: Array) -> Any:
            if not self._options.get("autodiff"):
                self._call(x)  # The constraints may read what it computes.
            return -sign * x[j]

        found = minimize(
            outwards,
            start,
            bounds=Bounds(self.lower, self.upper),
            constraints=self._given.constraints,
            options=self._limited(None),
        )
        self._count(found.nfev, found.status, found.message)
        return found.x.item(j) if found.success else math.nan

    def end_at(self, x: Array) -> None:
        """As after a solve, the last call is at the estimate."""
        if not self._options.get("autodiff"):
            self._call(x.copy())

    def _call(self, x: Array) -> None:
        self._given.fun(x, *(self._given.args if self.is_fit else self._given.arg_tuple))

    def _solve(
        self, start: Array, lower: Array, upper: Array, earlier: OptimizeResult
    ) -> tuple[float, OptimizeResult]:
        given, bounds, options = self._given, Bounds(lower, upper), self._limited(earlier)
        if not self.is_fit:
            keywords = given._replace(x0=start, bounds=bounds)._asdict()
            found = minimize(**keywords, method=self._method, options=options)
            self._count(found.nfev, found.status, found.message)
            return found.fun if found.success else math.nan, found
        jac, rest = given.jac or "2-point", {"constraints": given.constraints, "options": options}
        try:
            found = least_squares(
                given.fun, start, jac, bounds, self._method, args=given.args, **rest
            )
        except StartError:
            return math.nan, OptimizeResult(success=False)
        self._count(found.ncalls, found.solver_status, found.message)
        return found.cost if found.success else math.nan, found

    def _limited(self, earlier: OptimizeResult | None) -> dict[str, Any]:
        seconds = max(self._deadline - time.perf_counter(), 0.0)
        limits = {"maxfun": max(self._calls_left, 0), "max_time": seconds}
        return self._options | limits | {"warm_start": earlier}

    def _count(self, calls: int, status: Status, message: str) -> None:
        self._calls_left -= calls
        for limit in ("maxfun", "max_time"):
            if status is Status.LIMIT_REACHED and f"`{limit}`" in message:
                raise RuntimeError(
                    f"The limit `{limit}` was reached before the intervals were known. Raise it, "
                    "or ask for fewer `variables`"
                )
