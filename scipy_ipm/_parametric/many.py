"""`Solver.solve_many`: its members as a batch, and their results as one."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._batch.driver import NO_ANSWER, STAGED, Answer, Batch, suits_stage
from .._batch.functions import Functions, Layout
from .._batch.stage import iterations
from .._interface.functions import as_numbers
from .._numbers import Array
from .._problem.budget import Budget
from .._solve import Task, attach_result, solve
from .._statuses import Status
from .._workers.processes import KeptProcesses
from .parameters import Parameters, with_members
from .problem import ParametricProblem


class Members:
    """The job of a `Solver`'s batches. Its inputs are the starts, and then the leaves of p."""

    def __init__(
        self, problem: ParametricProblem, parameters: Parameters, task: Task, has_bounds: bool
    ) -> None:
        model = problem.model(task.extra)
        self._problem, self._parameters, self._task, self._has_bounds = (
            problem,
            parameters,
            task,
            has_bounds,
        )
        self.layout, self._count = Layout.of(model), 0
        n, m = len(model.free), self.layout.limits.m
        is_staged = suits_stage(task, n, m) and not model.has_keep_feasible
        self.entries = is_staged * (n * n * (1 + m) + parameters.size)

    def solve(
        self, leaves: list[Array], x0: Any, kept: KeptProcesses | None = None
    ) -> OptimizeResult:
        count, n, m = len(leaves[0]), len(self.layout.lower), self.layout.limits.m
        starts = np.atleast_1d(x0)
        if starts.shape not in ((n,), (count, n)):
            raise ValueError(f"x0 must have shape {(n,)} or {(count, n)}, not {starts.shape}")
        sizes = dict.fromkeys(("x", "grad", "lagrangian_grad", "x_scale"), n) | {
            "values": 1 + m,
            "v": m + n,
        }
        fields: dict[str, Array] = {
            name: np.full((count, size), np.nan) for name, size in sizes.items()
        }
        fields |= {name: np.full(count, np.nan) for name in ("constr_violation", "optimality")}
        fields |= {
            "nit": np.zeros(count, int),
            "nfev": np.zeros(count, int),
            "cause": np.array([""], object).repeat(count),
        }
        fields["solver_status"] = np.full(count, Status.LIMIT_REACHED)
        self._count = count
        batch = Batch(
            self, self._task, (count,), [with_members(starts, count, (n,)), *leaves], fields
        )
        try:
            batch.run(kept)
        except KeyboardInterrupt as interrupt:
            fields["solver_status"][~batch.is_done] = Status.CALLBACK
            attach_result(interrupt, self._result(fields))
            raise
        return self._result(fields)

    def _result(self, fields: dict[str, Array]) -> OptimizeResult:
        result = OptimizeResult(fields)
        values, v, m = result.pop("values"), result.v, self.layout.limits.m
        blocks = [slice(*ends) for ends in pairwise(accumulate(self.layout.sizes, initial=0))]
        result.update(
            fun=values[:, 0],
            jac=result.grad,
            status=np.where(result.success, Status.CONVERGED, result.solver_status),
            constr=[values[:, 1:][:, block] for block in blocks] + [result.x] * self._has_bounds,
            v=[v[:, block] for block in blocks] + [v[:, m:]] * self._has_bounds,
        )
        return result

    def together(self, inputs: list[Array]) -> Iterator[Answer]:
        leaves = [
            leaf._replace(shape=part.shape).read(part) if leaf.dtype else part
            for leaf, part in zip(self._parameters.leaves, inputs[1:], strict=True)
        ]
        layout, gtol = self.layout, self._task.options.gtol
        problem = (
            self._mapped.smooth(leaves, self._count)
            if self._mapped
            else self._functions(leaves).smooth()
        )
        problem.counts = calls = np.zeros(len(inputs[0]), int)
        for nit, found in enumerate(
            iterations(problem, as_numbers(inputs[0], "x0").T[layout.free], self._task.options), 1
        ):
            if found is None:
                yield NO_ANSWER
                continue
            slopes, m = (
                problem.measure(found.members, found.x, found.lengths, is_survey=True).slopes,
                layout.limits.m,
            )
            residual = (
                slopes[:, 0]
                + np.einsum("ifk,fk->ik", slopes[:, 1:], found.multipliers[:m])
                + found.multipliers[m:]
            )
            optimality, violation = (
                np.abs(residual).max(0),
                layout.limits.violations(found.values[1:]).max(0, initial=0.0),
            )
            is_converged = np.maximum(optimality, violation) <= gtol
            yield (
                found.members,
                {
                    "x": layout.whole(found.x).T,
                    "values": found.values.T,
                    "grad": layout.whole(slopes[:, 0], np.nan).T,
                    "lagrangian_grad": layout.whole(residual, 0.0).T,
                    "v": np.concatenate(
                        (found.multipliers[:m], layout.whole(found.multipliers[m:], np.nan))
                    ).T,
                    "x_scale": layout.whole(found.lengths, 1.0).T,
                    "optimality": optimality,
                    "constr_violation": violation,
                    "solver_status": np.where(
                        is_converged, Status.CONVERGED, Status.PRECISION_REACHED
                    ),
                    "nit": nit,
                    "nfev": calls[found.members],
                }
                | STAGED,
            )

    def alone(self, inputs: list[Any], budget: Budget) -> dict[str, Any]:
        if not np.isfinite(x0 := as_numbers(inputs[0], "x0")).all():
            return {"solver_status": Status.NOT_FINITE, "message": "Its `x0` is not finite."}
        self._problem.call.allow(budget.seconds_left)
        task = self._task.changed(workers=None, progress=False)
        found = solve(task, self._problem.at(self._at(inputs))._replace(x0=x0), budget)
        fields = {
            "success": found.success,
            "solver_status": found.status,
            "message": found.message,
            "cause": found.cause,
        }
        if found.sizes != self.layout.sizes:
            if found.status is Status.LIMIT_REACHED:  # Time ran out before they were read.
                return fields
            raise ValueError(f"The constraints must have sizes {self.layout.sizes} for every p")
        return fields | {
            "x": found.x,
            "values": np.append(found.fun, found.values[: found.m]),
            "grad": found.gradient,
            "lagrangian_grad": found.residual,
            "v": found.v,
            "x_scale": found.scales,
            "optimality": np.abs(found.residual).max(),
            "constr_violation": found.violation,
            "nit": found.details["nit"],
            "nfev": found.nfev,
        }

    def values(self, inputs: list[Any], x: Array) -> Array:
        x = self.layout.whole(self.layout.limits.inside(x[self.layout.free, None]))[:, 0]
        return np.concatenate(
            [f(x.copy(), self._at(inputs)) for f in self._problem.functions], axis=None
        )

    def _at(self, inputs: list[Any]) -> Any:
        pairs = zip(self._parameters.leaves, inputs[1:], strict=True)
        return self._parameters.joined([leaf.read(part) for leaf, part in pairs])

    def _functions(self, leaves: list[Array]) -> Functions:
        return Functions(self._problem.functions, self.layout, leaves, self._arguments)

    def _arguments(self, leaves: list[Any]) -> tuple[Any]:
        return (self._parameters.joined(leaves),)

    @cached_property
    def _mapped(self) -> Any:
        if (functions := self._problem.traced_functions()) is None:
            return None
        from .._batch.mapped import Mapped

        return Mapped(functions, self.layout, self._arguments)

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code cannot be sent to a worker."""
        return {name: value for name, value in vars(self).items() if name != "_mapped"}
