"""`Solver.solve_many`: its members as a batch, and their results as one."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._batch.driver import Batch
from .._batch.functions import SharedLayout, mapped, smooth
from .._batch.smooth import Smooth
from .._batch.verdict import Finished
from .._batch.work import Answer, stage_entries
from .._interface.functions import as_numbers
from .._numbers import Array
from .._problem.budget import Budget
from .._solution.record import Solution
from .._solution.result import as_result
from .._solve import Task, solve
from .._statuses import Status
from .parameters import Parameters, with_members
from .problem import ParametricProblem

MOST_LOOPED = 6  # Variables, for which a loop over the stencil beats the ordinary solver.


class Members:
    """The job of a `Solver`'s batches. Its inputs are the starts, and then the leaves of p."""

    def __init__(self, problem: ParametricProblem, parameters: Parameters, task: Task) -> None:
        self._problem, self._parameters, model = problem, parameters, problem.model(task.extra)
        self._task, self.layout = task.changed(workers=None, progress=False), SharedLayout.of(model)
        self.entries = stage_entries(task, model, parameters.size)

    def solve(self, task: Task, leaves: list[Array], x0: Any, has_bounds: bool) -> OptimizeResult:
        count, n, m = len(leaves[0]), len(self.layout.lower), self.layout.limits.m
        if (starts := np.atleast_1d(x0)).shape not in ((n,), (count, n)):
            raise ValueError(f"x0 must have shape {(n,)} or {(count, n)}, not {starts.shape}")
        shapes = dict.fromkeys(("x", "grad", "lagrangian_grad", "x_scale"), n)
        shapes |= {"constr": m, "v": m + n}
        blank: dict[str, Any] = {name: np.full(size, np.nan) for name, size in shapes.items()}
        blank |= dict.fromkeys(("fun", "optimality", "constr_violation"), np.nan)
        blank |= {"nfev": 0, "cause": "", "solver_status": np.int8(Status.LIMIT_REACHED)}
        blocks = [slice(*ends) for ends in pairwise(accumulate(self.layout.sizes, initial=0))]

        def view(result: OptimizeResult, is_interrupted: Any) -> OptimizeResult:
            result.solver_status[is_interrupted] = Status.CALLBACK
            result.update(
                jac=result.grad,
                status=result.solver_status * ~result.success,
                constr=[result.constr[:, block] for block in blocks] + [result.x] * has_bounds,
                v=[result.v[:, block] for block in blocks] + [result.v[:, m:]] * has_bounds,
            )
            return result

        inputs = [with_members(starts, count, (n,)), *leaves]
        return Batch(self, task, (count,), inputs).run(blank, view)

    def solutions(self, task: Task, leaves: list[Array], x0: Any) -> Iterator[Solution]:
        """Yield each member's solution, with what its derivatives need."""
        found, limits = self.solve(task, leaves, x0, has_bounds=True), self.layout.limits
        lower, upper = (
            np.append(side[: limits.m], self.layout.whole(side[limits.m :, 0]))
            for side in (limits.lower, limits.upper)
        )
        rows, v = np.hstack(found.constr), np.nan_to_num(np.hstack(found.v))
        slacks = np.minimum(rows - lower, upper - rows)
        parts = (found.x, found.fun, found.lagrangian_grad, v, slacks)
        for k, own in enumerate(zip(*parts, strict=True)):
            ending = (found.cause[k], Status(found.solver_status[k]), found.message[k])
            yield Solution(*own, self.layout.sizes, found.x_scale[k], *ending)

    def problem(self, inputs: list[Array], count: int) -> Smooth:
        leaves = [
            leaf._replace(shape=part.shape).read(part) if leaf.dtype else part
            for leaf, part in zip(self._parameters.leaves, inputs[1:], strict=True)
        ]
        if self._mapped:
            problem = self._mapped.smooth(leaves, count)
        else:
            may_loop = len(self.layout.free) <= MOST_LOOPED
            problem = smooth(self._problem.functions, self.layout, leaves, self._p, may_loop)
        problem.counts = np.zeros(len(inputs[0]), int)
        return problem

    def together(self, problem: Any, found: Finished) -> Answer:
        """The gradient is measured once more, at the end of the last step."""
        members, x, values, v, lengths = found
        whole, limits, m = self.layout.whole, self.layout.limits, self.layout.limits.m
        slopes = problem.measure(members, x, lengths, is_survey=True).slopes
        residual = slopes[:, 0] + np.einsum("ifk,fk->ik", slopes[:, 1:], v[:m]) + v[m:]
        optimality = np.abs(residual).max(0)
        violation = limits.violations(values[1:]).max(0, initial=0.0)
        is_within = np.maximum(optimality, violation) <= self._task.options.gtol
        return members, {
            "x": whole(x).T,
            "fun": values[0],
            "constr": values[1:].T,
            "grad": whole(slopes[:, 0], np.nan).T,
            "lagrangian_grad": whole(residual, 0.0).T,
            "v": np.concatenate((v[:m], whole(v[m:], np.nan))).T,
            "x_scale": whole(lengths, 1.0).T,
            "optimality": optimality,
            "constr_violation": violation,
            "solver_status": np.where(is_within, Status.CONVERGED, Status.PRECISION_REACHED),
            "nfev": problem.counts[members],
        }

    def alone(self, inputs: list[Any], budget: Budget) -> dict[str, Any]:
        if not np.isfinite(x0 := as_numbers(inputs[0], "x0")).all():
            return {"solver_status": Status.NOT_FINITE, "message": "Its `x0` is not finite."}
        self._problem.call.allow(budget.seconds_left)
        given = self._problem.at(self._own_p(inputs))._replace(x0=x0)
        found = solve(self._task, given, Budget(self._task.options, budget))
        if found.sizes != self.layout.sizes:
            if found.status is Status.LIMIT_REACHED:  # Time ran out before they were read.
                return {}
            raise ValueError(f"The constraints must have sizes {self.layout.sizes} for every p")
        return dict(as_result(found), constr=found.values[: found.m], v=found.v)

    def values(self, inputs: list[Any], x: Array) -> Array:
        x, p = self.layout.inside(x), self._own_p(inputs)
        return np.concatenate([f(x.copy(), p) for f in self._problem.functions], axis=None)

    def _own_p(self, inputs: list[Any]) -> Any:
        return self._parameters.joined(self._parameters.copied(inputs[1:]))

    def _p(self, leaves: list[Any]) -> tuple[Any]:
        """A leaf that is no array is the same object for all the members."""
        parts = [
            leaf.flat[0] if isinstance(leaf, np.ndarray) and leaf.dtype == object else leaf
            for leaf in leaves
        ]
        return (self._parameters.joined(parts),)

    @cached_property
    def _mapped(self) -> Any:
        functions = self._problem.traced_functions()
        return functions and mapped(functions, self.layout, self._p)

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code cannot be sent to a worker."""
        return {name: value for name, value in vars(self).items() if name != "_mapped"}
