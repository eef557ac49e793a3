"""Building an `OptimizeResult` in the user's units, with trust-constr's fields and SLSQP's."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._differences.box import Box
from .._interior.iterate import Iterate
from .._interior.workspace import Workspace
from .._linalg.linear_solver import Tally
from .._linalg.matrices import Matrix, SparseMatrix, from_scipy, to_dense
from .._linalg.memory import require_bytes
from .._numbers import Array, largest
from .._problem.budget import Budget
from .._problem.function import Function
from .._problem.model import Model
from .._run.monitor import Monitor, Record
from .._statuses import SUCCESSES, Status
from .._stopping.outcome import Evidence, Outcome
from .bounds import read_start
from .conflicts import describe_conflicts, find_conflicts
from .hessian_at_solution import dense_approximation
from .inverse_hessian import InverseHessian, inverse_hessian
from .messages import BY_CAUSE, MESSAGES
from .sparse_arrays import as_sparse, sparse_identity

LARGEST_DENSE_IDENTITY = 2000


@dataclass
class Results:
    """Makes the states that a callback sees, and the final result."""

    model: Model
    has_bounds: bool
    sparse_jacobian: bool | None
    started: float
    tally: Tally

    def __post_init__(self) -> None:
        if self.sparse_jacobian is False:  # Refused now, and not after the problem is solved.
            n = len(self.model.box.lower)
            size = 8.0 * n * (len(self.model.constr_lower) + n * self.has_bounds)
            require_bytes(size, "option 'sparse_jacobian' set to False", "Leave it out.")

    def state(self, iterate: Iterate, monitor: Monitor) -> OptimizeResult:
        problem, point = iterate.problem, iterate.point
        bounds, scaling = problem.bounds, problem.scaling
        n = len(point.user.x)
        bound_multipliers = np.zeros(2 * n)
        if self.has_bounds:
            on_x = bounds.index < problem.n
            index = bounds.index[on_x]
            side = n * (bounds.sign[on_x] < 0) + self.model.free[index]
            units = scaling.user_gradient(np.ones(problem.n))
            bound_multipliers[side] = iterate.z[on_x] * units[index]
        result = self._assemble(
            point.user.x,
            point.user.constr,
            point.user.gradient,
            point.user.jacobians,
            problem.user_multipliers(iterate.y),
            bound_multipliers.reshape(2, n),
        )
        result.update(
            fun=point.user.fun,
            nit=monitor.nit,
            niter=monitor.nit,
            method=(monitor.methods or ["loqo"])[-1],
            methods=list(monitor.methods),
            complementarity=scaling.user_objective(iterate.complementarity),
            tr_radius=monitor.history[-1].tr_radius if monitor.history else 0.0,
            constr_penalty=iterate.penalty,
            cg_stop_cond=iterate.cg_stop,
            barrier_parameter=scaling.user_objective(iterate.mu) if bounds.count else 0.0,
            barrier_tolerance=scaling.user_objective(iterate.barrier_tolerance)
            if bounds.count
            else 0.0,
        )
        if point.user.fit is not None:
            result.fit = point.user.fit  # `least_squares` turns it into SciPy's fields.
        return result

    def final(self, outcome: Outcome, monitor: Monitor, work: Workspace) -> OptimizeResult:
        result = self.state(outcome.iterate, monitor)
        result.hess_approx = dense_approximation(work.curvature, self.model)
        result.x_scale = outcome.iterate.problem.calibration.scales.least.copy()
        result.last_x, result.last_v = result.x.copy(), None
        if outcome.status in (Status.LIMIT_REACHED, Status.CALLBACK) and monitor.history:
            result.last_x = monitor.latest.point.user.x.copy()
            if not monitor.latest.is_restoring:  # Restoration's multipliers are not the problem's.
                result.last_v = self.state(monitor.latest, monitor).v
        if not self.model.constraints:
            result.hess_inv = inverse_hessian(outcome, work)
        return _concluded(result, outcome.status, outcome.detail, monitor.history, outcome.evidence)

    def unstarted(
        self, x: Array, method: str | None, status: Status, detail: str = ""
    ) -> OptimizeResult:
        """For a run that could not start. What is not known is NaN."""
        model, n = self.model, len(x)
        unknown = [_unknown_matrix((constraint.size, n)) for constraint in model.constraints]
        fun = model.objective.first_value.item()
        constr = np.concatenate(
            [
                np.zeros(0),
                *(c.first_value if not c.is_linear else c.value(x) for c in model.constraints),
            ]
        )
        result = self._assemble(
            x, constr, np.full(n, np.nan), unknown, np.zeros(len(constr)), np.zeros((2, n))
        )
        result.update(
            fun=fun,
            nit=0,
            niter=0,
            method=method or "loqo",
            methods=[method or "loqo"],
            complementarity=0.0,
            tr_radius=0.0,
            constr_penalty=0.0,
            cg_stop_cond=0,
            barrier_parameter=0.0,
            barrier_tolerance=0.0,
            hess_approx=None,
            x_scale=model.box.guess.least.copy(),
            last_x=x.copy(),
            last_v=None,
        )
        if not model.constraints:
            result.hess_inv = InverseHessian(n, lambda: (np.zeros((0, n)), np.zeros((0, n))))
        start = Record(
            0,
            result.nfev,
            fun,
            result.constr_violation,
            np.nan,
            0.0,
            0.0,
            0.0,
            0.0,
            result.method,
            False,
            "start",
        )
        return _concluded(result, status, detail, [] if np.isnan(fun) else [start])

    def _assemble(
        self,
        x: Array,
        constr: Array,
        gradient: Array,
        jacobians: list[Matrix],
        v: Array,
        bound_multipliers: Array,
    ) -> OptimizeResult:
        model, (z_lower, z_upper) = self.model, bound_multipliers
        lagrangian_grad = gradient.copy()
        for block, jacobian in zip(model.blocks, jacobians, strict=True):
            lagrangian_grad += v[block] @ jacobian
        lagrangian_grad += z_upper - z_lower
        if len(model.free) < len(x):
            fixed = model.box.lower == model.box.upper
            z_lower[fixed] = np.maximum(lagrangian_grad[fixed], 0.0)
            z_upper[fixed] = np.maximum(-lagrangian_grad[fixed], 0.0)
            lagrangian_grad[fixed] = 0.0

        def by_block(values: Array, for_bounds: Array) -> list[Array]:
            pieces = [values[block].copy() for block in model.blocks]
            return [*pieces, for_bounds.copy()] if self.has_bounds else pieces

        def counts(name: str) -> list[int]:
            return [getattr(c, name) for c in model.constraints] + [0] * self.has_bounds

        slack = np.minimum(constr - model.constr_lower, model.constr_upper - constr)
        return OptimizeResult(
            x=x.copy(),
            grad=gradient.copy(),
            lagrangian_grad=lagrangian_grad,
            optimality=largest(lagrangian_grad),
            constr_violation=largest(model.violation(constr)),
            constr=by_block(constr, x),
            jac=self._jacobians(jacobians, len(x)),
            v=by_block(v, z_upper - z_lower),
            multipliers=_slsqp_multipliers(model, v),
            slacks=by_block(slack, np.minimum(x - model.box.lower, model.box.upper - x)),
            constr_lb=by_block(model.constr_lower, model.box.lower),
            constr_ub=by_block(model.constr_upper, model.box.upper),
            lower_multipliers=z_lower,
            upper_multipliers=z_upper,
            has_bounds=self.has_bounds,
            nfev=model.objective.nfev,
            njev=model.objective.njev,
            nhev=model.objective.nhev,
            constr_nfev=counts("nfev"),
            constr_njev=counts("njev"),
            constr_nhev=counts("nhev"),
            nfact=self.tally.factorizations,
            cg_niter=self.tally.cg_iterations,
            execution_time=time.perf_counter() - self.started,
        )

    def _jacobians(self, blocks: list[Matrix], n: int) -> list[Any]:
        """All dense or all sparse, as trust-constr has them."""
        are_sparse = self.sparse_jacobian
        if are_sparse is None:
            are_sparse = not blocks or any(isinstance(block, SparseMatrix) for block in blocks)
        if are_sparse:
            jacobians = list(map(as_sparse, blocks))
        else:
            jacobians = [to_dense(block).copy() for block in blocks]
        if self.has_bounds:
            is_too_large = self.sparse_jacobian is None and n > LARGEST_DENSE_IDENTITY
            jacobians.append(sparse_identity(n) if are_sparse or is_too_large else np.eye(n))
        return jacobians


def unread(x0: Any, method: str | None, limit: str, budget: Budget) -> OptimizeResult:
    """For a limit that was reached while the arguments were still being read."""
    x = read_start(x0)
    box = Box.around(x, np.full(len(x), -np.inf), np.full(len(x), np.inf))
    nothing = np.zeros((1, len(x)))
    model = Model(
        Function("fun", 1, nothing.dot, nothing), [], box, (x[:0], x[:0]), x[:0] > 0, budget
    )
    result = Results(model, False, None, budget.started, Tally()).unstarted(
        x, method, Status.LIMIT_REACHED, limit
    )
    result.constr_violation = np.nan
    return result


def _unknown_matrix(shape: tuple[int, int]) -> Matrix:
    if shape[0] * shape[1] <= LARGEST_DENSE_IDENTITY**2:
        return np.full(shape, np.nan)
    return from_scipy(sparse.csr_array(shape))


def _slsqp_multipliers(model: Model, v: Array) -> Array:
    """Equalities first. An object that has both kinds lists its inequalities after all others."""
    equalities: list[Array] = []
    inequalities: list[Array] = []
    moved: list[Array] = []
    for block in model.blocks:
        lower, upper, own = model.constr_lower[block], model.constr_upper[block], v[block]
        is_equality = lower == upper
        equalities.append(-own[is_equality])
        if len(equalities[-1]) == len(own):
            continue
        at_lower = -own[np.isfinite(lower) & ~is_equality]
        at_upper = own[np.isfinite(upper) & ~is_equality]
        signed = np.maximum(np.concatenate((at_lower, at_upper)), 0.0)
        (moved if equalities[-1].size else inequalities).append(signed)
    return np.concatenate([np.zeros(0), *equalities, *inequalities, *moved])


def _concluded(
    result: OptimizeResult,
    status: Status,
    detail: str,
    history: list[Record],
    evidence: Evidence | None = None,
) -> OptimizeResult:
    result.conflicts = [np.zeros(0, dtype=int) for _ in result.v]
    if status is Status.INFEASIBLE:
        result.conflicts = find_conflicts(result)
        detail = detail or describe_conflicts(result)
    result.remaining_gain, result.curvature_check = evidence[:2] if evidence else (np.nan, "none")
    columns = zip(*history, strict=True) if history else [()] * len(Record._fields)
    result.history = dict(zip(Record._fields, map(np.array, columns), strict=True))
    message = BY_CAUSE.get((status in SUCCESSES, detail)) or MESSAGES[status].format(detail=detail)
    result.update(status=status, success=status in SUCCESSES, message=message)
    return result


def as_minimized(result: OptimizeResult) -> OptimizeResult:
    """One of `least_squares`, with the meanings that `minimize` gives its fields."""
    if "constr_jac" not in result:
        return result
    own = {"fun": "cost", "jac": "constr_jac", "nfev": "ncalls", "status": "solver_status"}
    return OptimizeResult(result, **{name: result.get(field) for name, field in own.items()})


def require_our_result(result: Any, name: str) -> None:
    if not isinstance(result, dict) or not {"history", "conflicts", "methods"} <= result.keys():
        raise TypeError(
            f"{name} must be a result from one of scipy_ipm's own methods. "
            "Those of SciPy's methods have no history and no slacks"
        )
