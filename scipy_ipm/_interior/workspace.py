"""What a method works with, besides its starting iterate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from .._curvature.lagrangian_hessian import LagrangianHessian
from .._linalg.hessian import Hessian
from .._linalg.linear_solver import LinearSolver
from .._options import Options
from .iterate import Iterate
from .tolerances import Tolerances


@dataclass(frozen=True)
class Workspace:
    """It outlasts a restart, so that a sparsity pattern is analysed only once."""

    options: Options
    solver: LinearSolver
    curvature: LagrangianHessian
    tolerances: Tolerances

    @cached_property
    def test_solver(self) -> LinearSolver:
        """The stopping test has its own solver, so as to leave the method's factors as they are."""
        return LinearSolver(self.options.linear_solver, self.solver.tally)

    def hessian(self, iterate: Iterate, products_only: bool = False) -> Hessian:
        """Return the Lagrangian's Hessian in x. `products_only` leaves it unformed and undamped."""
        problem, point, curvature = iterate.problem, iterate.point, self.curvature
        hessian = curvature.of_lagrangian(problem, point, iterate.y, products_only)
        return (
            hessian if products_only else curvature.damped(problem, point, iterate.z, self.solver)
        )


# A method yields its starting iterate, then one for each step, until it can find no step.
Method: TypeAlias = Callable[[Iterate, Workspace], Iterator[Iterate]]
