"""Translating the arguments of `minimize` into a model."""

from contextvars import Context
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._linalg.hessian import Hessian
from .._numbers import Array
from .._problem.differences import SCHEMES, Box, Differences, push_inside
from .._problem.function import Function
from .._problem.model import Model
from .._problem.stencil import Mapper
from .constraints import listed, read_constraint
from .derivatives import Setting, exact_jacobian, read_hessian
from .functions import UserCall, ValueAndGradient, Values, as_pattern, checked_product
from .limits import read_bounds, read_start, read_steps
from .options import InterfaceOptions

NUDGE = 1e-10  # Of a variable's size: only enough to be off a bound.


class Arguments(NamedTuple):
    """The arguments of `minimize` that describe the problem."""

    fun: Any
    x0: Any
    args: Any
    jac: Any
    hess: Any
    hessp: Any
    bounds: Any
    constraints: Any


def translate(
    given: Arguments, options: InterfaceOptions, mapper: Mapper, context: Context
) -> tuple[Model, Array]:
    """The model and its starting point, which lies inside the bounds."""
    x0 = read_start(given.x0)
    n = len(x0)
    lower, upper = read_bounds(given.bounds, n)
    box = Box.around(x0, lower, upper, read_steps(options.x_scale, n, "option 'x_scale'"))
    x0 = push_inside(x0, lower, upper, NUDGE, box.sizes(box.start))
    x0 = np.where(lower < upper, np.clip(x0, np.nextafter(lower, upper), np.nextafter(upper, lower)), x0)
    names_scheme = isinstance(given.jac, str) and given.jac in SCHEMES
    pattern = options.finite_diff_hess_sparsity
    if pattern is not None:
        pattern = as_pattern(pattern, "option 'finite_diff_hess_sparsity'", (n, n), symmetric=True)
    setting = Setting(
        x0,
        box,
        context,
        given.jac if names_scheme else options.finite_diff_scheme,
        read_steps(options.finite_diff_rel_step, n, "option 'finite_diff_rel_step'"),
        None if names_scheme else read_steps(options.eps, n, "option 'eps'"),
        pattern,
    )
    objective, items = _read_objective(given, setting), listed(given.constraints)
    if not any(np.any(getattr(c, "keep_feasible", False)) for c in items):
        objective.value(x0)
    constraints = [
        read_constraint(constraint, f"constraints[{k}]", setting)
        for k, constraint in enumerate(items)
    ]
    model = Model(
        objective,
        [constraint.function for constraint in constraints],
        setting.box,
        (np.concatenate([np.zeros(0), *(constraint.lower for constraint in constraints)]),
        np.concatenate([np.zeros(0), *(constraint.upper for constraint in constraints)])),
        np.concatenate([np.zeros(0, bool), *(constraint.kept for constraint in constraints)]),
        mapper,
    )
    return model, x0


def _read_objective(given: Arguments, setting: Setting) -> Function:
    args = given.args if isinstance(given.args, tuple) else (given.args,)
    call: Any = UserCall(given.fun, args, "fun", setting.context)
    shape = (1, setting.n)
    gradient: Any
    if given.jac is True:
        both = ValueAndGradient(call)
        call, gradient = both.value, exact_jacobian(both.gradient, "the gradient from fun", shape)
    elif callable(given.jac):
        gradient = exact_jacobian(UserCall(given.jac, args, "jac", setting.context), "jac", shape)
    else:
        gradient = setting.differences(setting.scheme)
    is_differenced = isinstance(gradient, Differences)
    hessian: Any
    if given.hess is None and given.hessp is not None:
        hessian = partial(_from_products, UserCall(given.hessp, args, "hessp", setting.context))
    else:
        hessian = read_hessian(given.hess, args, "hess", is_differenced, setting)
    return Function("fun", 1, Values(call, "fun", 1), gradient, hessian)


def _from_products(hessp: UserCall, x: Array, weights: Array) -> Hessian:
    return Hessian(operator=checked_product(partial(hessp, x), "hessp"))
