"""`curve_fit`: a model and data as a sum of squares, and the covariance of its estimates."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._interface.functions import as_numbers
from .._numbers import EPS, Array
from .data import Data
from .least_squares import read_sides
from .many import describe_failures, fit_many
from .single import Curve

NOT_PASSED_ON = ("fun", "x0", "args", "kwargs")


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: Any = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    axis: int | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit a model to data by least squares, subject to bounds and constraints.

    A drop-in for `scipy.optimize.curve_fit` that also takes `constraints`.

    Parameters
    ----------
    f : callable
        The model, ``f(xdata, *parameters)``.
    xdata : array_like or object
        Passed to `f`, as an array of floats if it is a list, a tuple or an array.
    ydata : array_like, shape (m,)
        The measurements.
    p0 : array_like, shape (n,), optional
        The starting values. By default they are 1, or lie within the bounds, and their number is
        read from the signature of `f`.
    sigma : float or array_like of shape (m,) or (m, m), optional
        The standard deviations of `ydata`, or its covariance matrix.
    absolute_sigma : bool, optional
        If False, only the relative sizes in `sigma` count, and the residuals give the rest.
    check_finite : bool, optional
        Whether to refuse NaN and infinity in the data. It is True unless `nan_policy` is given.
    bounds, method
        As for `least_squares`.
    jac : callable or {'2-point', '3-point', 'cs'}, optional
        The m by n Jacobian of the model, ``jac(xdata, *parameters)``, or a scheme of differences.
    full_output : bool, optional
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : {'raise', 'omit', None}, optional
        With 'omit', points that have NaN are left out.
    constraints : dict, LinearConstraint, NonlinearConstraint or an iterable of them, optional
        As for `minimize`. Their functions take the parameters as one array.
    axis : int, optional
        Make one fit along this axis of `ydata` for each of its other indices, which then lead the
        shapes of the answers. `p0` and `sigma` may differ among the fits. One that fails is NaN,
        and one warning gives their count. See ``docs/many.md``.
    **kwargs
        Passed on to `least_squares`, such as `loss` and `options`. Of those of SciPy's `leastsq`,
        `maxfev`, `epsfcn`, `diag` and `col_deriv` are translated, and `factor` has no effect.

    Returns
    -------
    popt : ndarray, shape (n,)
        The estimates.
    pcov : ndarray, shape (n, n)
        Their covariance: the inverse of J'J along the equalities. Bounds and inequalities never
        shrink it. It is infinite for the parameters that the data do not determine.
    infodict : dict
        With ``nfev``, ``fvec``, ``fjac``, ``ipvt`` and ``qtf`` as in SciPy, and ``result``, which
        is that of `least_squares` with ``pcov`` and ``parameter_names``, for `report`.
        It comes only with `full_output`, as do the next two.
    mesg : str
        The result's message.
    ier : int
        The result's status, 1 or 2.

    Raises
    ------
    ValueError
        Naming the argument, if the data are malformed.
    RuntimeError
        If the fit fails. Its attribute ``result`` holds the best point seen.

    Warns
    -----
    OptimizeWarning
        Naming the parameters for which `pcov` is infinite.

    See Also
    --------
    least_squares : The same for any residuals.
    intervals : Confidence intervals that stay within the bounds.

    Examples
    --------
    A line that must pass through the point (4, 9):

    >>> from scipy_ipm import curve_fit
    >>> through = {"type": "eq", "fun": lambda p: 4 * p[0] + p[1] - 9}
    >>> popt, pcov = curve_fit(
    ...     lambda x, a, b: a * x + b, [0, 1, 2, 3], [1.1, 2.8, 5.1, 7.0], constraints=through
    ... )
    >>> popt.round(3), (pcov.diagonal() ** 0.5).round(3)
    (array([2., 1.]), array([0.026, 0.103]))
    """
    if not callable(f):
        raise TypeError(f"`f` must be callable, not {f!r:.80}")
    if kwargs.pop("col_deriv", False) and callable(by_columns := jac):

        def jac(*arguments: Any) -> Any:
            return np.transpose(by_columns(*arguments))

    keywords = {"bounds": bounds, "method": method, "constraints": constraints}
    curve = Curve(f, jac, bool(absolute_sigma), _read_keywords(kwargs) | keywords)
    start = _default_start(f, bounds) if p0 is None else p0
    data: dict[str, Any] = {"xdata": xdata, "ydata": ydata, "sigma": sigma}
    data |= {"check_finite": check_finite, "nan_policy": nan_policy}
    if axis is not None:
        start = start if np.ndim(start) > 1 else _read_start(start)
        many = fit_many(curve, data, start, axis)
        if doubt := describe_failures(many):
            warnings.warn(doubt, OptimizeWarning, stacklevel=2)
        answer = many.x, many.pcov, {"result": many}, many.message, many.status
        return answer if full_output else answer[:2]
    start = _read_start(start)
    fitted = curve.fit(Data.read(**data), start, full_output)
    if fitted.status <= 0:
        failure = RuntimeError(f"Optimal parameters not found: {fitted.message}")
        vars(failure)["result"] = fitted.result
        raise failure
    if fitted.doubt:
        warnings.warn(fitted.doubt, OptimizeWarning, stacklevel=2)
    if not full_output:
        return fitted.x, fitted.pcov
    assert fitted.result is not None
    fitted.result.update(pcov=fitted.pcov.copy(), parameter_names=_names(f, len(start)))
    return fitted.x, fitted.pcov, _information(fitted.result), fitted.message, fitted.status


def _read_start(p0: Any) -> Array:
    start = np.atleast_1d(as_numbers(p0, "`p0`"))
    if not start.size or not np.isfinite(start).all():
        raise ValueError(f"`p0` must be a vector of one or more finite numbers, not {p0!r:.80}")
    return start.ravel()


def _signature(f: Callable[..., Any]) -> tuple[list[str], str]:
    """Return the names of the model's parameters, and that of any `*parameters` after them."""
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return [], "p"
    named = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return named[1:], next((p.name for p in parameters if p.kind is p.VAR_POSITIONAL), "p")


def _names(f: Callable[..., Any], n: int) -> list[str]:
    named, rest = _signature(f)
    return named[:n] + [f"{rest}[{k}]" for k in range(n - len(named))]


def _default_start(f: Callable[..., Any], bounds: Any) -> Array:
    """A parameter starts midway between two bounds, 1 inside a single bound, and otherwise at 1."""
    n = len(_signature(f)[0])
    if n < 1:
        raise ValueError("Unable to determine number of fit parameters from `f`. Give `p0`")
    box = read_sides(bounds, n)
    has_lower, has_upper = np.isfinite(box.lb), np.isfinite(box.ub)
    lower, upper = np.where(has_lower, box.lb, 0.0), np.where(has_upper, box.ub, 0.0)
    choices = [(lower + upper) / 2, lower + 1, upper - 1]
    return np.select([has_lower & has_upper, has_lower, has_upper], choices, 1.0)


def _read_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Translate the keywords of MINPACK into those of `least_squares`."""
    given.pop("factor", None)
    if maxfev := given.pop("maxfev", None):
        given.setdefault("max_nfev", maxfev)
    if (epsfcn := given.pop("epsfcn", None)) is not None and epsfcn > EPS:
        given.setdefault("diff_step", epsfcn**0.5)
    if (diag := given.pop("diag", None)) is not None:
        given.setdefault("x_scale", 1 / as_numbers(diag, "`diag`"))
    if refused := given.keys() & NOT_PASSED_ON:
        raise ValueError(f"{min(refused)!r} is not a supported keyword argument.")
    return given


def _information(result: OptimizeResult) -> dict[str, Any]:
    """MINPACK's fields are a QR factorisation with pivots, of which `fjac` holds R transposed."""
    found = {"nfev": result.nfev, "fvec": result.fun.copy(), "result": result}
    if isinstance(result.jac, np.ndarray):
        q, r, order = qr(result.jac, mode="economic", pivoting=True, check_finite=False)
        padded = np.zeros(result.jac.shape)
        padded[: len(r)] = r
        found |= {"fjac": padded.T, "ipvt": order, "qtf": result.fun @ q}
    return found
