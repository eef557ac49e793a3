"""Deciding which derivatives are missing from a call, and putting JAX's in their place."""

import copy
import math
from typing import Any

from scipy.optimize import NonlinearConstraint

from .._differences.differences import SCHEMES
from .._interface.arguments import Arguments
from .._interface.constraints import as_objects
from .._interface.derivatives import is_default_bfgs
from .._interface.options import InterfaceOptions
from .functions import Differentiated
from .source import Call, InDouble, Source


def with_autodiff(
    given: Arguments, options: InterfaceOptions, max_time: float = math.inf
) -> Arguments:
    """Fill in every missing derivative from JAX, if the options ask for that.

    Nothing is compiled until it is first called. The answer keeps what has been compiled, for any
    `x0` and bounds, and through this function again. Malformed input is passed on as it is, for
    the translation to refuse. A derivative that would start to compile more than `max_time` seconds
    from now raises `LimitError`.
    """
    if options.autodiff is None:
        return given
    return differentiated(given, Call(max_time))[0]


def differentiated(given: Arguments, call: Call) -> tuple[Arguments, list[Differentiated | None]]:
    """Return the filled-in problem, and JAX's form of the objective and of each constraint."""
    pairs = [
        _constraint(item, f"constraints[{k}].fun", call)
        for k, item in enumerate(as_objects(given.constraints))
    ]
    given, objective = _objective(given, call)
    constraints = [constraint for constraint, _ in pairs]
    return given._replace(constraints=constraints), [objective, *(exact for _, exact in pairs)]


def _objective(given: Arguments, call: Call) -> tuple[Arguments, Differentiated | None]:
    fun, jac, hess = given.fun, given.jac, given.hess
    if not callable(fun):
        return given, None
    if _is_split_by_scipy(fun, jac):
        fun, jac = fun.fun, True
    args = given.arg_tuple
    needs_jac = jac is not True and not callable(jac)
    needs_hess = (hess is None and given.hessp is None) or (needs_jac and _is_scheme(hess))
    exact = Differentiated(Source(call, "fun", fun, args, returns_gradient=jac is True))
    given = given._replace(
        fun=exact.value if needs_jac or needs_hess else _in_double(fun, args, "fun"),
        args=(),
        jac=exact.gradient if needs_jac else _in_double(jac, args, "jac"),
        hess=exact.hessian if needs_hess else _in_double(hess, args, "hess"),
        hessp=_in_double(given.hessp, args, "hessp"),
    )
    return given, exact


def _is_split_by_scipy(fun: Any, jac: Any) -> bool:
    """For `jac=True`, SciPy gives a custom method a cache around `fun`, which cannot be traced."""
    is_scipys = type(fun).__module__.startswith("scipy.")
    return is_scipys and getattr(jac, "__self__", None) is fun and hasattr(fun, "fun")


def _constraint(given: Any, name: str, call: Call) -> tuple[Any, Differentiated | None]:
    if not (isinstance(given, NonlinearConstraint) and callable(given.fun)):
        return given, None
    constraint, fun, jac, hess = copy.copy(given), given.fun, given.jac, given.hess
    needs_jac = jac is None or _is_scheme(jac)
    needs_hess = hess is None or is_default_bfgs(hess) or (needs_jac and _is_scheme(hess))
    exact = Differentiated(Source(call, name, fun, ()))
    constraint.fun = exact.value if needs_jac or needs_hess else _in_double(fun, (), name)
    constraint.jac = exact.jacobian if needs_jac else _in_double(jac, (), name)
    constraint.hess = exact.weighted_hessian if needs_hess else _in_double(hess, (), name)
    return constraint, exact


def _is_scheme(derivative: Any) -> bool:
    return isinstance(derivative, str) and derivative in SCHEMES


def _in_double(given: Any, args: tuple[Any, ...], name: str) -> Any:
    is_ours = isinstance(getattr(given, "__self__", given), Differentiated | InDouble)
    return InDouble(given, args, name) if callable(given) and (args or not is_ours) else given
