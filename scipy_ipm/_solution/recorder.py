"""Turning the state of a run into a `Solution`."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._curvature.quasi_newton import Dense
from .._interface.messages import message
from .._interface.sparse_arrays import as_sparse, sparse_identity
from .._interior.iterate import Iterate
from .._interior.workspace import Workspace
from .._linalg.linear_solver import Tally
from .._linalg.matrices import Matrix, SparseMatrix, from_scipy, to_dense
from .._linalg.memory import require_bytes
from .._numbers import Array
from .._problem.model import Model, Sample
from .._run.monitor import Monitor, Record
from .._statuses import Status
from .._stopping.outcome import Evidence, Outcome
from .._stored import InverseHessian
from .conflicts import describe_conflicts, find_conflicts
from .inverse_hessian import PendingHessian
from .record import Solution

LARGEST_PADDED = 2000  # Variables, for which a square matrix is filled out with zeros.
BEFORE_A_RUN = {
    **dict.fromkeys(("nit", "niter", "cg_stop_cond"), 0),
    **dict.fromkeys(("complementarity", "tr_radius", "constr_penalty"), 0.0),
    **dict.fromkeys(("barrier_parameter", "barrier_tolerance"), 0.0),
    "hess_approx": None,
}


@dataclass
class Recorder:
    """Records the states that a callback sees, and the final solution."""

    model: Model
    has_bounds: bool
    sparse_jacobian: bool | None
    tally: Tally
    is_automatic: bool = False
    """Whether the derivatives come from JAX, and not from the user."""

    def __post_init__(self) -> None:
        if self.sparse_jacobian is False:  # Refused now, and not after the problem is solved.
            n = len(self.model.box.lower)
            size = 8.0 * n * (len(self.model.constr_lower) + n * self.has_bounds)
            require_bytes(size, "option 'sparse_jacobian' set to False", "Leave it out.")

    def state(self, iterate: Iterate, monitor: Monitor) -> Solution:
        problem, sample = iterate.problem, iterate.point.user
        bounds, scaling, n = problem.bounds, problem.scaling, len(sample.x)
        bound_multipliers = np.zeros(2 * n)
        if self.has_bounds:
            on_x = bounds.index < problem.n
            index = bounds.index[on_x]
            side = n * (bounds.sign[on_x] < 0) + self.model.free[index]
            units = scaling.user_gradient(np.ones(problem.n))
            bound_multipliers[side] = iterate.z[on_x] * units[index]
        v = problem.user_multipliers(iterate.y)
        solution = self._assemble(sample, v, bound_multipliers.reshape(2, n))
        solution.scales = problem.calibration.scales.least
        solution.details.update(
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
        return solution

    def final(self, start: Array, outcome: Outcome, monitor: Monitor, work: Workspace) -> Solution:
        solution = self.state(outcome.iterate, monitor)
        details, scaling = solution.details, outcome.iterate.problem.scaling
        diagonal = outcome.evidence.diagonal if outcome.evidence else None
        diagonal = np.abs(work.curvature.latest.diagonal()) if diagonal is None else diagonal
        solution.hess_diag[self.model.free] = scaling.user_gradient(diagonal / scaling.of_variables)
        details["hess_approx"] = self._dense_approximation(work)
        if not self.model.constraints:
            size = work.tolerances.size(outcome.iterate)
            pending = PendingHessian(outcome, start, diagonal + 0 * scaling.of_variables, size)
            details["hess_inv"] = InverseHessian(len(start), pending.inverse, pending.is_cheap)
        self._conclude(solution, outcome.status, outcome.detail, monitor.history, outcome.evidence)
        if outcome.status in (Status.LIMIT_REACHED, Status.CALLBACK) and monitor.history:
            details["last_x"] = monitor.latest.point.user.x.copy()
            if not monitor.latest.is_restoring:  # Restoration's multipliers are not the problem's.
                details["last_v"] = solution.blocks(self.state(monitor.latest, monitor).v)
        return solution

    def unstarted(self, x: Array, method: str | None, status: Status, cause: str = "") -> Solution:
        """Record a run that could not start. What is not known is NaN."""
        model, n, method = self.model, len(x), method or "loqo"
        constr = [c.value(x) if c.is_linear else c.first_value for c in model.constraints]
        sample = Sample(x, model.objective.first_value.item(), np.concatenate([x[:0], *constr]))
        sample.gradient = np.full(n, np.nan)
        sample.jacobians = [_unknown_matrix((len(values), n)) for values in constr]
        solution = self._assemble(sample, np.zeros(len(sample.constr)), np.zeros((2, n)))
        solution.scales = model.box.guess.least
        solution.details.update(BEFORE_A_RUN, method=method, methods=[method])
        if not model.constraints:
            solution.details["hess_inv"] = InverseHessian(n, "the run did not start")
        nfev, fun, violation = solution.nfev, solution.fun, solution.violation
        start = Record(0, nfev, fun, violation, np.nan, 0.0, 0.0, 0.0, 0.0, method, False, "start")
        self._conclude(solution, status, cause, [] if np.isnan(fun) else [start])
        return solution

    def _conclude(
        self,
        solution: Solution,
        status: Status,
        cause: str,
        history: list[Record],
        evidence: Evidence | None = None,
    ) -> None:
        solution.status, solution.cause, detail = status, str(cause), cause
        is_in_conflict = np.zeros(len(solution.v), dtype=bool)
        if status is Status.INFEASIBLE:
            is_in_conflict = find_conflicts(solution)
            detail = cause or describe_conflicts(solution, is_in_conflict)
        columns = zip(*history, strict=True) if history else [()] * len(Record._fields)
        solution.details.update(
            conflicts=[marks.nonzero()[0] for marks in solution.blocks(is_in_conflict)],
            remaining_gain=evidence.reduction if evidence else np.nan,
            curvature_check=evidence.curvature if evidence else "none",
            history=dict(zip(Record._fields, map(np.array, columns), strict=True)),
            last_x=solution.x.copy(),
            last_v=None,
        )
        functions = () if self.is_automatic else self.model.functions
        given = [f for f in functions if f.differences is None and not f.is_linear]
        solution.message = message(status, cause, detail, given)

    def _assemble(self, sample: Sample, v: Array, bound_multipliers: Array) -> Solution:
        model, x, (z_lower, z_upper) = self.model, sample.x, bound_multipliers
        residual = sample.gradient.copy()
        for block, jacobian in zip(model.blocks, sample.jacobians, strict=True):
            residual += v[block] @ jacobian
        residual += z_upper - z_lower
        if len(model.free) < len(x):
            fixed = model.box.lower == model.box.upper
            z_lower[fixed] = np.maximum(residual[fixed], 0.0)
            z_upper[fixed] = np.maximum(-residual[fixed], 0.0)
            residual[fixed] = 0.0
        values = np.concatenate((sample.constr, x))
        lower = np.concatenate((model.constr_lower, model.box.lower))
        upper = np.concatenate((model.constr_upper, model.box.upper))

        def counts(name: str) -> list[int]:
            return [getattr(c, name) for c in model.constraints] + [0] * self.has_bounds

        return Solution(
            x,
            sample.fun,
            residual,
            np.concatenate((v, z_upper - z_lower)),
            np.minimum(values - lower, upper - values),
            [constraint.size for constraint in model.constraints],
            has_bounds=self.has_bounds,
            values=values,
            lower=lower,
            upper=upper,
            gradient=sample.gradient,
            jacobians=self._jacobians(sample.jacobians, len(x)),
            hess_diag=np.zeros(len(x)),
            fit=sample.fit,
            nfev=model.objective.nfev,
            details={
                "lower_multipliers": z_lower,
                "upper_multipliers": z_upper,
                "njev": model.objective.njev,
                "nhev": model.objective.nhev,
                "constr_nfev": counts("nfev"),
                "constr_njev": counts("njev"),
                "constr_nhev": counts("nhev"),
                "nfact": self.tally.factorizations,
                "cg_niter": self.tally.cg_iterations,
                "execution_time": time.perf_counter() - model.budget.started,
            },
        )

    def _dense_approximation(self, work: Workspace) -> Array | None:
        """Return the run's quasi-Newton matrix, if any, in the user's variables and units."""
        free, n, known = self.model.free, len(self.model.box.lower), work.curvature.approximation
        if not isinstance(known, Dense) or n > max(len(free), LARGEST_PADDED):
            return None
        matrix = work.curvature.scaling.user_hessian(known.matrix)
        if n == len(free):
            return matrix
        full = np.zeros((n, n))
        full[np.ix_(free, free)] = matrix
        return full

    def _jacobians(self, blocks: list[Matrix], n: int) -> list[Any]:
        """The Jacobians are all dense or all sparse, as in trust-constr."""
        are_sparse = self.sparse_jacobian
        if are_sparse is None:
            are_sparse = not blocks or any(isinstance(block, SparseMatrix) for block in blocks)
        jacobians = [as_sparse(block) if are_sparse else to_dense(block).copy() for block in blocks]
        if self.has_bounds:
            is_too_large = self.sparse_jacobian is None and n > LARGEST_PADDED
            jacobians.append(sparse_identity(n) if are_sparse or is_too_large else np.eye(n))
        return jacobians


def _unknown_matrix(shape: tuple[int, int]) -> Matrix:
    if shape[0] * shape[1] <= LARGEST_PADDED**2:
        return np.full(shape, np.nan)
    return from_scipy(sparse.csr_array(shape))
