"""The public ways in: `minimize`, and each method as a callable for SciPy's `minimize`."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._interface.arguments import Arguments
from ._interface.options import read_options
from ._methods import METHODS
from ._scipy import ORIGINALS
from ._solution.result import as_result
from ._solve import Task, solve

MINIMIZE_METHODS = (
    *("Nelder-Mead", "Powell", "CG", "BFGS", "Newton-CG", "L-BFGS-B", "TNC", "COBYLA", "COBYQA"),
    *("SLSQP", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)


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
    """Minimise a smooth function subject to bounds and constraints.

    A drop-in for `scipy.optimize.minimize` that runs an interior-point method. No function is
    ever called outside the bounds.

    Parameters
    ----------
    fun : callable
        The objective, ``fun(x, *args) -> float``.
    x0 : array_like, shape (n,)
        The starting point. It need not be feasible.
    args : tuple, optional
        Passed on to `fun`, `jac`, `hess` and `hessp`, but not to the constraints.
    method : {'loqo', 'nitro', 'ipm-tr', 'pdpb'}, optional
        By default the method that suits the input runs first, and another takes over if it
        stalls. A named method runs alone. The name of one of SciPy's methods,
        or a callable, sends the whole call to SciPy.
    jac : callable, True or {'2-point', '3-point', 'cs'}, optional
        The gradient, ``jac(x, *args)``. True means that `fun` returns ``(value, gradient)``.
        By default it is differenced.
    hess : callable, HessianUpdateStrategy or {'2-point', '3-point', 'cs'}, optional
        The Hessian, ``hess(x, *args)``, as a dense or sparse matrix or a `LinearOperator`.
        By default it is approximated by quasi-Newton updates.
    hessp : callable, optional
        The Hessian times a vector, ``hessp(x, p, *args)``. Ignored if `hess` is given.
    bounds : Bounds or sequence of (min, max) pairs, optional
        None, infinity, NaN and any size from 1e19 mean no bound.
    constraints : dict, LinearConstraint, NonlinearConstraint or an iterable of them, optional
        As in SciPy: an ``'ineq'`` dict means ``fun(x) >= 0``.
    tol : float, optional
        The default for the options `gtol`, `xtol` and `barrier_tol`.
    callback : callable, optional
        Called after each step as ``callback(intermediate_result)``, ``callback(x, state)`` or
        ``callback(x)``. Raise `StopIteration` to stop.
    options : dict, optional
        Those of trust-constr, SLSQP and L-BFGS-B, and a few more: see ``docs/options.md``.

    Returns
    -------
    OptimizeResult
        With the fields of SLSQP, trust-constr and more: see ``docs/results.md``. ``status`` is 0
        exactly on success, and ``jac`` is the gradient.

    See Also
    --------
    report : Explain a result.
    check_derivatives : Find mistakes in `jac` and `hess`.

    Examples
    --------
    >>> from scipy_ipm import minimize
    >>> disc = {"type": "ineq", "fun": lambda x: 25 - x @ x}
    >>> result = minimize(lambda x: -3 * x[0] - 4 * x[1], [0, 0], constraints=disc)
    >>> result.success, result.x.round(4)
    (True, array([3., 4.]))
    """
    name = method_name(method)
    if name is None or (isinstance(name, str) and name in METHODS):
        given = Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints)
        return as_result(solve(Task(name, callback, *read_options(options, tol)), given))
    if callable(method) or name in [known.lower() for known in MINIMIZE_METHODS]:
        return ORIGINALS["minimize"](
            fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        )
    raise ValueError(
        f"Unknown method {method!r}. Choose from {', '.join(METHODS)}, "
        f"or from SciPy's: {', '.join(MINIMIZE_METHODS)}"
    )


def method_name(method: Any) -> Any:
    """Spell a name, or that of one of our callables, as in `METHODS`."""
    name = method.name if isinstance(method, CustomMethod) else method
    return name.lower().replace("_", "-") if isinstance(name, str) else name


def read_method(method: Any, defaults: tuple[str, ...] = ()) -> str | None:
    """Return the name of one of our methods. None and any of `defaults` give None."""
    name, known = method_name(method), (*defaults, *METHODS)
    label = "`method`" if defaults else "method"  # Fits quote their arguments, as SciPy's do.
    if name is not None and name not in known:
        raise ValueError(f"{label} must be one of {', '.join(known)}, or None; not {method!r:.80}")
    return None if name in defaults else name


class CustomMethod:
    """One of our methods, to pass as ``method`` to `scipy.optimize.minimize`.

    The instances are `loqo`, `nitro`, `ipm_tr` and `pdpb`. Each runs its method alone, and can also
    be called directly. They work as the local solver of `basinhopping`, `shgo` and
    `dual_annealing`, and as the ``polish`` of `differential_evolution`.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        The arguments of a call, as for `minimize`.
    **options
        Any other keyword of a call is an option: see ``docs/options.md``.

    Returns
    -------
    OptimizeResult
        As from `minimize`.

    Examples
    --------
    >>> import scipy.optimize
    >>> from scipy_ipm import ipm_tr, loqo, nitro, pdpb
    >>> disc = {"type": "ineq", "fun": lambda x: 2 - x @ x}
    >>> for method in (loqo, nitro, ipm_tr, pdpb):
    ...     result = scipy.optimize.minimize(sum, [0, 0], method=method, constraints=disc)
    ...     print(result.method, result.x.round(4))
    loqo [-1. -1.]
    nitro [-1. -1.]
    ipm-tr [-1. -1.]
    pdpb [-1. -1.]
    """

    def __init__(self, name: str) -> None:
        self.name, self.__name__ = name, name.replace("-", "_")

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: ArrayLike,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Callable[..., Any] | None = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> OptimizeResult:
        given = Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints)
        return as_result(solve(Task(self.name, callback, *read_options(options, None)), given))

    def lower(self) -> str:
        """`shgo` calls this on its method, and passes bounds and constraints for this answer."""
        # The key is private to SciPy. The test of `shgo` with constraints fails if it changes.
        return "_custom"

    def __repr__(self) -> str:
        return f"scipy_ipm.{self.__name__}"


loqo = CustomMethod("loqo")
nitro = CustomMethod("nitro")
ipm_tr = CustomMethod("ipm-tr")
pdpb = CustomMethod("pdpb")
