"""Translating the arguments of `minimize` into a model."""

from contextvars import Context
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._linalg.hessian import Hessian
from .._numbers import Array
from .._problem.differences import SCHEMES, Box, Differences
from .._problem.function import Function, Mapper
from .._problem.model import PUSH, WARM_PUSH, Model, push_inside
from .constraints import listed, read_constraint
from .derivatives import Setting, exact_jacobian, read_hessian
from .functions import UserCall, ValueAndGradient, Values, as_pattern, checked_product
from .limits import read_bounds, read_start, read_steps
from .options import InterfaceOptions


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
    box = Box.around(x0, lower, upper)
    x0 = push_inside(x0, lower, upper, PUSH if options.warm_start is None else WARM_PUSH)
    names_scheme = isinstance(given.jac, str) and given.jac in SCHEMES
    pattern = options.finite_diff_hess_sparsity
    if pattern is not None:
        pattern = as_pattern(pattern, "option 'finite_diff_hess_sparsity'", (n, n), symmetric=True)
    setting = Setting(
        x0,
        box,
        context,
        mapper,
        given.jac if names_scheme else options.finite_diff_scheme,
        read_steps(options.finite_diff_rel_step, n, "option 'finite_diff_rel_step'"),
        None if names_scheme else read_steps(options.eps, n, "option 'eps'"),
        pattern,
    )
    objective = _read_objective(given, setting)
    constraints = [
        read_constraint(constraint, f"constraints[{k}]", setting)
        for k, constraint in enumerate(listed(given.constraints))
    ]
    model = Model(
        objective,
        [constraint.function for constraint in constraints],
        setting.box,
        np.concatenate([np.zeros(0), *(constraint.lower for constraint in constraints)]),
        np.concatenate([np.zeros(0), *(constraint.upper for constraint in constraints)]),
        np.concatenate([np.zeros(0, bool), *(constraint.kept for constraint in constraints)]),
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
        steps = (setting.relative_step, setting.absolute_step)
        gradient = Differences(setting.scheme, setting.box, None, *steps)
    is_differenced = isinstance(gradient, Differences)
    hessian: Any
    if given.hess is None and given.hessp is not None:
        hessian = partial(_from_products, UserCall(given.hessp, args, "hessp", setting.context))
    else:
        hessian = read_hessian(given.hess, args, "hess", is_differenced, setting)
    mapper = setting.mapper if is_differenced else map
    return Function("fun", 1, Values(call, "fun", 1), gradient, hessian, mapper)


def _from_products(hessp: UserCall, x: Array, weights: Array) -> Hessian:
    return Hessian(operator=checked_product(partial(hessp, x), "hessp"))
