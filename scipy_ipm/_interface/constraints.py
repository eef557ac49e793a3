"""Reading SciPy's three kinds of constraint into functions with bounds."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._differences.differences import SCHEMES, Differences
from .._linalg.matrices import Matrix, is_finite
from .._numbers import Array
from .._problem.function import Function
from .bounds import GivenBounds, broadcast, read_lb_ub, read_steps
from .derivatives import Setting, exact_jacobian, is_default_bfgs, read_hessian
from .functions import Matrices, UserCall, Values, as_numbers, as_pattern

KINDS = "a dict, LinearConstraint or NonlinearConstraint"
UPPER_BOUNDS = {"eq": 0.0, "ineq": np.inf}


class Constraint(NamedTuple):
    function: Function
    lower: Array
    upper: Array
    keep_feasible: Array
    given_bounds: Array


class ArgsAfterX(NamedTuple):
    """A dict's function with its `args`, which come between x and the p of a `Solver`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any, *p: Any) -> Any:
        return self.function(x, *self.args, *p)


class FromDict(NonlinearConstraint):  # type: ignore[misc]
    """It stands for a dict, whose bounds need none of the checks that slow a small solve."""


def listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        return [constraints]
    if isinstance(constraints, str) or not isinstance(constraints, Iterable):
        raise TypeError(f"constraints must be {KINDS}, or a list of them; not {constraints!r:.80}")
    return list(constraints)


def as_objects(constraints: Any) -> list[Any]:
    """List the constraints, with a `NonlinearConstraint` in the place of each dict."""
    return [
        _from_dict(item, f"constraints[{k}]") if isinstance(item, Mapping) else item
        for k, item in enumerate(listed(constraints))
    ]


def has_keep_feasible(given: Any) -> bool:
    """Whether it has components that must hold wherever the objective is called."""
    keep = getattr(given, "keep_feasible", False)
    return keep is not False and bool(np.any(keep))


def read_constraint(given: Any, name: str, setting: Setting) -> Constraint:
    if isinstance(given, LinearConstraint):
        matrix = setting.structure.once(f"{name}.A", _read_matrix, given.A, name, setting.n)
        function = Function(name, matrix.shape[0], matrix.dot, matrix)
    elif isinstance(given, NonlinearConstraint):
        function = _nonlinear(given, name, setting)
    else:
        raise TypeError(f"{name} must be {KINDS}, not {type(given).__name__}")
    size = function.size
    bounds, keep = setting.structure.once((name, size), _read_bounds, given, size, name)
    lower, upper = bounds.at(function.value(setting.x0), setting.infinite_bound)
    return Constraint(function, lower, upper, keep & (lower < upper), bounds.given)


def _read_bounds(given: Any, size: int, name: str) -> tuple[GivenBounds, Array]:
    if isinstance(given, FromDict):
        sides = np.full((2, size), [[given.lb], [given.ub]])
        return GivenBounds(sides, sides[0], sides[1], 0.0), np.zeros(size, dtype=bool)
    bounds = read_lb_ub(given.lb, given.ub, size, name, "row")
    return bounds, broadcast(given.keep_feasible, size, f"{name}.keep_feasible") != 0


def _from_dict(given: Mapping[str, Any], name: str) -> NonlinearConstraint:
    if "type" not in given:
        raise KeyError(f"{name} has no 'type': give 'eq' or 'ineq'")
    if (kind := str(given["type"]).lower()) not in UPPER_BOUNDS:
        error = ValueError if isinstance(given["type"], str) else TypeError
        raise error(f"{name}['type'] must be 'eq' or 'ineq', not {given['type']!r}")
    if "fun" not in given:
        raise ValueError(f"{name} has no 'fun'")
    args = given.get("args", ())
    if not isinstance(args, Iterable):
        raise TypeError(f"{name}['args'] must be a sequence, not {args!r:.80}")
    fun, jac = given["fun"], given.get("jac")
    if args := tuple(args):
        fun, jac = (ArgsAfterX(f, args) if callable(f) else f for f in (fun, jac))
    return FromDict(fun, 0.0, UPPER_BOUNDS[kind], jac)


def _read_matrix(given: Any, name: str, n: int) -> Matrix:
    if not sparse.issparse(given):
        given = np.atleast_2d(as_numbers(given, f"{name}.A"))
    rows = given.shape[0] if given.ndim == 2 else 1
    if given.shape[-1] != n:
        raise ValueError(f"{name}.A must have {n} columns, as x0 has, not {given.shape[-1]}")
    matrix = Matrices(f"{name}.A", (rows, n))(given)
    if not is_finite(matrix):
        raise ValueError(f"{name}.A must be finite")
    return matrix


def _nonlinear(given: Any, name: str, setting: Setting) -> Function:
    values = Values(UserCall(given.fun, (), f"{name}.fun", setting.context), name)
    first = values(setting.x0)  # The number of values is known only now.
    shape = (len(first), setting.n)
    jacobian: Any
    if callable(given.jac):
        call = UserCall(given.jac, (), f"{name}.jac", setting.context)
        jacobian = exact_jacobian(call, call.name, shape, setting)
    else:
        jacobian = _differences(given, shape, name, setting)
    hess = None if is_default_bfgs(given.hess) else given.hess
    hessian = read_hessian(hess, None, f"{name}.hess", not callable(given.jac), setting)
    function = Function(name, len(first), values, jacobian, hessian)
    function.remember(setting.x0, first)
    return function


def _differences(given: Any, shape: tuple[int, int], name: str, setting: Setting) -> Differences:
    if (scheme := given.jac) is None:  # That fun takes complex x says nothing about this function.
        scheme = "3-point" if setting.scheme == "cs" else setting.scheme
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise ValueError(f"{name}.jac must be a callable or one of {SCHEMES}, not {scheme!r:.80}")
    pattern = setting.structure.detected(name, shape) if setting.detects_sparsity else None
    if (marks := given.finite_diff_jac_sparsity) is not None:
        label = f"{name}.finite_diff_jac_sparsity"
        pattern = setting.structure.once((label, shape), as_pattern, marks, label, shape)
    own_step = read_steps(given.finite_diff_rel_step, setting.n, f"{name}.finite_diff_rel_step")
    if pattern is None and own_step is None:
        return setting.differences(scheme)
    steps = (setting.relative_step, setting.absolute_step) if own_step is None else (own_step, None)
    return Differences(scheme, setting.box, pattern, *steps, setting.budget.require)
