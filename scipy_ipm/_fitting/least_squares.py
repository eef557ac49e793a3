"""`least_squares`: SciPy's arguments, checked and handed to the methods."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from .._autodiff.functions import Differentiated
from .._autodiff.source import Call, InDouble, Source
from .._differences.differences import SCHEMES
from .._interface.arguments import Arguments
from .._interface.bounds import broadcast, read_start
from .._interface.callback import ignoring_answers
from .._interface.functions import WithArguments, as_numbers
from .._interface.options import read_options
from .._minimize import read_method
from .._numbers import EPS, Array
from .._options import Options
from .._solve import Task, solve
from .losses import Loss
from .objective import FitObjective, StartError
from .result import as_fit

TOLERANCES = ("ftol", "xtol", "gtol")
SCIPY_METHODS = ("trf", "dogbox", "lm")
# SciPy's `ftol` bounds the last step's reduction, and ours what is predicted to be left after it.
LEFT = 1e-3


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: Any = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: str | Callable[[Array], Any] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a sum of squared residuals, subject to bounds and constraints.

    A drop-in for `scipy.optimize.least_squares` that also takes `constraints`. No function is
    ever called outside the bounds.

    Parameters
    ----------
    fun : callable
        The m residuals, ``fun(x, *args, **kwargs)``.
    x0 : array_like, shape (n,)
        The starting point. It must lie within the bounds, but may violate the constraints.
    jac : {'2-point', '3-point', 'cs'} or callable, optional
        The m by n Jacobian, ``jac(x, *args, **kwargs)``, as a dense or sparse matrix or a
        `LinearOperator`, or the scheme by which to difference it.
    bounds : (lower, upper) or Bounds, optional
        Each is one number or n of them. Equal bounds fix a variable.
    method : {'trf', 'dogbox', 'lm', 'loqo', 'nitro', 'ipm-tr', 'pdpb'}, optional
        SciPy's three names all mean the default choice of `minimize`.
    ftol, xtol, gtol : float or None, optional
        Tolerances for the relative change of the cost, that of x, and the gradient. With 'lm', the
        last is for the cosine between the residuals and the Jacobian's columns. None disables one.
    x_scale : array_like or 'jac', optional
        The typical scale of each variable. By default, and with 'jac', they are found.
    loss : {'linear', 'soft_l1', 'huber', 'cauchy', 'arctan'} or callable, optional
        The function rho of the squared residuals. A callable returns it and its first two
        derivatives, in shape (3, m).
    f_scale : float, optional
        The residual from which a robust loss takes effect.
    diff_step : array_like, optional
        The step of differences, relative to x.
    tr_solver, tr_options : optional
        Accepted, to no effect. The option `linear_solver` takes their place.
    jac_sparsity : array_like or sparse matrix, shape (m, n), optional
        The nonzeros of a Jacobian that is differenced.
    max_nfev : int, optional
        The most points to try. Those of differences do not count.
    verbose : {0, 1, 2}, optional
        With 1 a summary is printed, and with 2 each iteration too.
    args, kwargs : optional
        Passed on to `fun` and `jac`, but not to the constraints.
    callback : callable, optional
        Called after each step as ``callback(intermediate_result)`` or ``callback(x)``. Raise
        `StopIteration` to stop.
    workers : int or map-like callable, optional
        Spreads the differences over processes.
    constraints : dict, LinearConstraint, NonlinearConstraint or an iterable of them, optional
        As for `minimize`.
    options : dict, optional
        Those of `minimize`, such as `autodiff`, `max_time` and `warm_start`.

    Returns
    -------
    OptimizeResult
        With SciPy's fields ``x``, ``cost``, ``fun``, ``jac``, ``grad``, ``optimality``,
        ``active_mask``, ``nfev``, ``njev``, ``status``, ``message`` and ``success``, and the
        multipliers and diagnostics of `minimize`: see ``docs/fitting.md``.

    See Also
    --------
    curve_fit : Fit a model to data, with the covariance of the estimates.
    intervals : Confidence intervals that respect the bounds and constraints.
    report : Explain a result.

    Examples
    --------
    The three angles of a triangle, each measured on its own:

    >>> from scipy_ipm import least_squares
    >>> triangle = {"type": "eq", "fun": lambda x: x.sum() - 180}
    >>> result = least_squares(lambda x: x - [31, 61, 91], [60, 60, 60], constraints=triangle)
    >>> result.success, result.x.round(4), round(result.cost, 4)
    (True, array([30., 60., 90.]), 1.5)
    """
    with posed_fit(dict(locals())) as (task, given):
        return task.view(solve(task, given))


DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(least_squares).parameters.items()
}


@contextmanager
def posed_fit(keywords: Mapping[str, Any]) -> Iterator[tuple[Task, Arguments]]:
    """Turn the keywords of `least_squares` into a problem that can be solved many times."""
    if unknown := keywords.keys() - DEFAULTS.keys():
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    given = DEFAULTS | dict(keywords)
    if np.iscomplexobj(given["x0"]):
        raise ValueError("`x0` must be real.")
    method, x0 = read_method(given["method"], SCIPY_METHODS), read_start(given["x0"])
    bounds = read_sides(given["bounds"], len(x0))
    if (outside := np.flatnonzero((x0 < bounds.lb) | (x0 > bounds.ub))).size:
        raise StartError(
            f"Initial guess is outside of provided bounds: entry {outside[0]} of `x0` is "
            f"{x0[outside[0]]}"
        )
    is_bounded = np.isfinite(bounds.lb).any() or np.isfinite(bounds.ub).any()
    # `curve_fit` passes None, which in SciPy means MINPACK unless there are bounds.
    is_lm = given["method"] == "lm" or (given["method"] is None and not is_bounded)
    options, extra = read_options(_merged_options(given, len(x0), is_lm), None)
    fun, jac = _read_functions(given)
    if extra.autodiff:
        fun, jac = _with_jax(fun, jac, Call(options.max_time))
    fit = FitObjective(
        fun,
        extra.finite_diff_scheme if jac == SCHEMES[0] else jac,
        Loss(given["loss"], given["f_scale"]),
        _read_diff_step(given["diff_step"], len(x0)),
        given["jac_sparsity"],
        _read_max_nfev(given["max_nfev"]),
        None if is_lm else _read_tolerance(given["gtol"], "gtol"),
    )
    arguments = Arguments(
        fit, x0, (), None, None, None, bounds if is_bounded else None, given["constraints"]
    )
    task = Task(method, ignoring_answers(given["callback"]), options, extra, partial(as_fit, fit))
    try:
        yield task, arguments
    finally:
        fit.release()


def as_minimization(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Pose a fit's cost for `minimize`, so that its whole Hessian is used and not just J'J."""
    with posed_fit(keywords) as (task, given):
        fit, options = given.fun, dict(keywords.get("options") or {})
    given = given._replace(fun=fit.cost)
    if callable(fit.jac):
        given = given._replace(jac=fit.gradient, hess="3-point" if task.extra.autodiff else None)
    return given._asdict() | {"options": options | {"x_scale": task.extra.x_scale}}


def read_sides(bounds: Any, n: int) -> Bounds:
    if isinstance(bounds, Bounds):
        sides = [
            np.ravel(side)[0] if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)
        ]
    elif hasattr(bounds, "__len__") and len(bounds) == 2:
        sides = list(bounds)
    else:
        raise ValueError("`bounds` must contain 2 elements: the lower bounds, and the upper ones")
    lower, upper = (as_numbers(side, "`bounds`") for side in sides)
    if not {lower.shape, upper.shape} <= {(), (n,)}:
        raise ValueError(
            f"Inconsistent shapes between bounds and `x0`: each side of `bounds` must be one "
            f"number or {n}, but they have shapes {lower.shape} and {upper.shape}"
        )
    if not (lower <= upper).all():
        raise ValueError(
            "In `bounds`, each lower bound must be a number, and at most its upper bound"
        )
    return Bounds(np.full(n, lower), np.full(n, upper))


def _read_diff_step(given: Any, n: int) -> Array | None:
    """A step of zero is left to us."""
    steps = np.abs(broadcast(0.0 if given is None else given, n, "`diff_step`"))
    if not np.isfinite(steps).all():
        raise ValueError("`diff_step` must be finite")
    return steps if steps.any() else None


def _read_max_nfev(max_nfev: Any) -> float:
    if max_nfev is not None and not (isinstance(max_nfev, Real) and float(max_nfev) > 0):
        raise ValueError(f"`max_nfev` must be None or positive integer, not {max_nfev!r:.80}")
    return math.inf if max_nfev is None else float(max_nfev)


def _read_functions(given: Mapping[str, Any]) -> tuple[Any, Any]:
    fun, jac, rest = given["fun"], given["jac"], (tuple(given["args"]), given["kwargs"] or {})
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, not {fun!r:.80}")
    if not callable(jac) and not (isinstance(jac, str) and jac in SCHEMES):
        raise ValueError(f"`jac` must be one of {SCHEMES} or a callable, not {jac!r:.80}")
    if not any(rest):
        return fun, jac
    return WithArguments(fun, *rest), WithArguments(jac, *rest) if callable(jac) else jac


def _with_jax(fun: Any, jac: Any, call: Call) -> tuple[Any, Any]:
    """Only the Jacobian is compiled. The residuals' Hessians would cost more than they save."""
    if callable(jac):
        return InDouble(fun, (), "fun"), InDouble(jac, (), "jac")
    exact = Differentiated(Source(call, "fun", fun, ()))
    return exact.value, exact.jacobian


def _merged_options(given: Mapping[str, Any], n: int, is_lm: bool) -> Any:
    """Collect the arguments that are options of `minimize`. Those in `options` itself prevail."""
    if given["tr_solver"] not in (None, "exact", "lsmr"):
        raise ValueError("`tr_solver` must be None, 'exact' or 'lsmr'.")
    if given["verbose"] not in (0, 1, 2):
        raise ValueError("`verbose` must be in [0, 1, 2].")
    ftol, xtol, gtol = (_read_tolerance(given[name], name) for name in TOLERANCES)
    is_any_given = any(given[name] is not None for name in TOLERANCES)
    if max(ftol, xtol, gtol) < EPS and not (is_lm and is_any_given):
        raise ValueError(
            "At least one of the tolerances `ftol`, `xtol` and `gtol` must exceed machine epsilon"
        )
    own = {
        # The cost changes with the square of a step, and of the cosine that is MINPACK's `gtol`.
        # For the other methods that bounds the gradient, which says nothing of what is left.
        "ftol": LEFT * max(ftol, gtol**2 * is_lm, xtol**2, EPS),
        "gtol": Options.gtol,
        "x_scale": _read_x_scale(given["x_scale"], n),
        "verbose": given["verbose"],
        "workers": given["workers"],
    }
    options = given["options"] or {}
    return own | dict(options) if isinstance(options, Mapping) else options


def _read_tolerance(value: Any, name: str) -> float:
    if value is not None and not (isinstance(value, Real) and not math.isnan(value)):
        raise ValueError(f"`{name}` must be a number or None, not {value!r:.80}")
    return max(float(value or 0.0), 0.0)


def _read_x_scale(x_scale: Any, n: int) -> Array | None:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    scales = as_numbers(x_scale, "`x_scale`, unless it is 'jac',")
    if not ((scales > 0) & (scales < np.inf)).all():
        raise ValueError("`x_scale` must be 'jac' or array_like with positive numbers.")
    if scales.shape not in ((), (n,)):
        raise ValueError(
            f"Inconsistent shapes between `x_scale` and `x0`: {scales.shape} and {(n,)}"
        )
    return scales
