"""`check_derivatives`, for the arguments of `minimize` or of a fit."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from numpy.typing import ArrayLike

from .._diagnostics.derivative_check import DerivativeCheck, check
from .._fitting.least_squares import posed_fit, read_sides
from .._interface.arguments import Arguments
from .._interface.bounds import check_bounds, read_start
from .._interface.functions import NotScalarError
from .._interface.options import read_options
from .._numbers import Array


def check_derivatives(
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
    **fit: Any,
) -> DerivativeCheck:
    """Compare the gradient, Jacobians and Hessians with differences, and name wrong entries.

    It looks at `x0`, moved inside the bounds and any ``keep_feasible`` constraints, and at a point
    near it. An entry counts as wrong only if it differs by more than the differences' own error.

    Parameters
    ----------
    fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        Exactly as for `minimize`. Nothing is solved.
    **fit
        Any other arguments of `least_squares`. The call is read as a fit's if there are some, if
        `fun` returns several values, or if `bounds` makes sense only as a fit's.

    Returns
    -------
    object
        Print it, or leave it as the last line of a notebook cell. Its ``ok`` is true, as is the
        object itself, if nothing is wrong. ``checked`` names the derivatives compared.
        ``mistakes`` lists up to 100 entries for each derivative and point, each with ``name``,
        ``position``, ``given``, ``estimated`` and ``x``.

    Examples
    --------
    >>> from scipy_ipm import check_derivatives
    >>> check = check_derivatives(lambda x: x @ x, [1, 2], jac=lambda x: [2 * x[0], x[1]])
    >>> [(mistake.name, mistake.position) for mistake in check.mistakes]
    [('jac', (1,))]
    """
    given = Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints)
    if not fit and not _are_a_fits(bounds, read_start(x0)):
        try:
            return check(given, *read_options(options, tol))
        except NotScalarError:
            if jac is True or hess is not None or hessp is not None:
                raise
    keywords = given._asdict() | {"options": options} | fit
    with posed_fit({k: v for k, v in keywords.items() if v is not None}) as (task, given):
        return check(given, task.options, task.extra, given.fun.as_function)


def _are_a_fits(bounds: Any, x0: Array) -> bool:
    """Two pairs can be read either way. Then x0 tells, since a fit must start within its bounds."""
    is_inside = [False, False]
    with suppress(TypeError, ValueError):
        sides = read_sides(bounds, len(x0))
        is_inside[0] = bool(((sides.lb <= x0) & (x0 <= sides.ub)).all())
        pairs = check_bounds(bounds, len(x0))
        is_inside[1] = bool(((pairs.lower <= x0) & (x0 <= pairs.upper)).all())
    return is_inside == [True, False]
