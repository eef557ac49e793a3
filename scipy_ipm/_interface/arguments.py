"""Translating the arguments of `minimize` into a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import Context
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from .._differences.box import Box, push_inside
from .._differences.differences import SCHEMES
from .._linalg.hessian import Hessian
from .._linalg.memory import require_memory
from .._numbers import Array, largest_finite
from .._problem.budget import Budget
from .._problem.function import Function
from .._problem.model import Model
from .._problem.stencil import Mapper
from .bounds import INFINITE_BOUND, broadcast, read_bounds, read_start, read_steps
from .constraints import Constraint, as_objects, has_keep_feasible, read_constraint
from .derivatives import Setting, exact_jacobian, read_hessian
from .functions import UserCall, ValueAndGradient, Values, as_pattern, checked_product
from .options import InterfaceOptions
from .structure import Structure

DENSE_JACOBIAN_REMEDY = (
    "Set the option `detect_sparsity`, or pass a sparse `jac` or `finite_diff_jac_sparsity`."
)
OFF_BOUND = 1e-10  # Of a variable's typical scale: only enough to be off a bound.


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

    @property
    def arg_tuple(self) -> tuple[Any, ...]:
        """As in SciPy, `args` that are no tuple are one argument."""
        return self.args if isinstance(self.args, tuple) else (self.args,)


class OwnObjective(ABC):
    """Stands for `fun` where a front end makes the objective itself."""

    @abstractmethod
    def read(self, setting: Setting) -> Function: ...


class Translation:
    """Reading a constraint calls it, and the objective must be called first at each point.

    So the model is made in two steps. The first reads only the `keep_feasible` constraints, which
    the start must satisfy before the objective can be called.
    """

    def __init__(
        self,
        given: Arguments,
        options: InterfaceOptions,
        context: Context,
        budget: Budget,
        infinite_bound: float = INFINITE_BOUND,
        structure: Structure | None = None,
    ) -> None:
        structure = structure or Structure()
        x0 = read_start(given.x0)
        n = len(x0)
        lower, upper, self._given_bounds = read_bounds(given.bounds, x0, infinite_bound)
        self._has_bounds = given.bounds is not None
        scales = read_steps(options.x_scale, n, "option 'x_scale'")
        if scales is not None and broadcast(options.x_scale, n, "x_scale").min() < 0:
            raise ValueError("option 'x_scale' must be positive")
        box = Box.around(x0, lower, upper, scales)
        self.x = box.start.copy() if given.bounds is None else _strictly_inside(box)
        names_scheme = isinstance(given.jac, str) and given.jac in SCHEMES
        pattern = options.finite_diff_hess_sparsity
        if pattern is not None:
            name = "option 'finite_diff_hess_sparsity'"
            pattern = structure.once(name, as_pattern, pattern, name, (n, n), True)
        self._setting = Setting(
            self.x,
            box,
            context,
            budget,
            infinite_bound,
            given.jac if names_scheme else options.finite_diff_scheme,
            read_steps(options.finite_diff_rel_step, n, "option 'finite_diff_rel_step'"),
            None if names_scheme else read_steps(options.eps, n, "option 'eps'"),
            pattern,
            options.detect_sparsity,
            structure,
        )
        self._objective = _read_objective(given, self._setting)
        self._given = as_objects(given.constraints)
        self._read = {
            k: self._constraint(k) for k, item in enumerate(self._given) if has_keep_feasible(item)
        }

    def keep_feasible_alone(self) -> Model | None:
        """Model the `keep_feasible` constraints alone. None if the start satisfies them."""
        if not self._read:
            return None
        nothing = np.zeros((1, len(self.x)))
        objective = Function("fun", 1, nothing.__matmul__, nothing)
        model = self._model(objective, list(self._read.values()), map)
        return None if model.is_inside(self.x) else model

    @property
    def bounds(self) -> Bounds | None:
        """The bounds as they were given, in a form that can be read again."""
        return Bounds(*self._given_bounds) if self._has_bounds else None

    def move_start(self, x: Array) -> None:
        self.x[:] = self._setting.box.start[:] = x
        for constraint in self._read.values():
            constraint.function.first_value = constraint.function.value(x)

    def model(self, mapper: Mapper = map) -> Model:
        if self.keep_feasible_alone() is None:
            self._objective.remember(self.x, self._objective.uncounted(self.x))
        for k in range(len(self._given)):
            if k not in self._read:
                self._read[k] = self._constraint(k)
        model = self._model(
            self._objective, [self._read[k] for k in range(len(self._given))], mapper
        )
        count = sum(
            f.size for s in model.stencils if s.differences.pattern is None for f in s.functions
        )
        require_memory(count, len(self.x), "Differencing the constraints", DENSE_JACOBIAN_REMEDY)
        return model

    def violates_dropped_bound(self, values: Array) -> bool:
        """Whether the constraints' values, then x, break a bound that was too large to be read."""
        if largest_finite(values) < (huge := self._setting.infinite_bound):
            return False
        given = [self._read[k].given_bounds for k in range(len(self._read))]
        lower, upper = np.hstack([*given, self._given_bounds])
        is_broken = (values < np.minimum(lower, -huge)) | (values > np.maximum(upper, huge))
        return bool(is_broken.any())

    def _constraint(self, k: int) -> Constraint:
        return read_constraint(self._given[k], f"constraints[{k}]", self._setting)

    def _model(self, objective: Function, constraints: list[Constraint], mapper: Mapper) -> Model:
        def joined(part: Callable[[Constraint], Array], dtype: type = float) -> Array:
            if len(constraints) == 1:
                return part(constraints[0])
            return np.concatenate([np.zeros(0, dtype), *map(part, constraints)])

        bounds = (joined(lambda c: c.lower), joined(lambda c: c.upper))
        keep_feasible = joined(lambda c: c.keep_feasible, bool)
        functions, setting = [constraint.function for constraint in constraints], self._setting
        return Model(
            objective, functions, setting.box, bounds, keep_feasible, setting.budget, mapper
        )


def _strictly_inside(box: Box) -> Array:
    lower, upper = box.lower, box.upper
    x = push_inside(box.start, lower, upper, OFF_BOUND, box.guess.modest(box.start))
    return np.minimum(np.maximum(x, np.nextafter(lower, upper)), np.nextafter(upper, lower))


def _read_objective(given: Arguments, setting: Setting) -> Function:
    if isinstance(given.fun, OwnObjective):
        return given.fun.read(setting)
    args = given.arg_tuple
    call: Any = UserCall(given.fun, args, "fun", setting.context)
    shape = (1, setting.n)
    gradient: Any
    is_differenced = given.jac is not True and not callable(given.jac)
    if given.jac is True:
        both = ValueAndGradient(call)
        call = both.value
        gradient = exact_jacobian(both.gradient, "the gradient from fun", shape, setting)
    elif is_differenced:
        gradient = setting.differences(setting.scheme)
    else:
        jac = UserCall(given.jac, args, "jac", setting.context)
        gradient = exact_jacobian(jac, "jac", shape, setting)
    hessian: Any
    if given.hess is None and given.hessp is not None:
        hessp = UserCall(given.hessp, args, "hessp", setting.context)
        hessian = partial(_from_products, setting.budget.timed(hessp))
    else:
        hessian = read_hessian(given.hess, args, "hess", is_differenced, setting)
    return Function("fun", 1, Values(call, "fun", 1), gradient, hessian)


def _from_products(hessp: Callable[..., Any], x: Array, weights: Array) -> Hessian:
    return Hessian(operator=checked_product(partial(hessp, x), "hessp"))
