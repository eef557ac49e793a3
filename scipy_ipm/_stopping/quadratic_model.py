"""The quadratic model along the active set, at a point that may be a solution. All is scaled."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._curvature.directions import Directions
from .._curvature.probes import LagrangianProbe, Measurement, by_products, by_values
from .._interior.active_set import find_active_set
from .._interior.iterate import Iterate, StepKind
from .._interior.workspace import Workspace
from .._linalg.factorization import Factorization
from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.krylov import generic_direction, typical_curvature
from .._linalg.linear_solver import FactorizationError, LinearSolver
from .._numbers import EPS, Array, largest

FIXING_SIGMA = 1e11  # Σ at a strongly active bound, over the size of a multiplier.
FLAT = 1e-8  # The curvature given to a direction with none, relative to the objective's size.
SLIGHT_BARRIER = 1e-4  # Σ at any other bound, up to which the method's factors will do.
SINGULAR = 1e3 * EPS  # Of a variable's own curvature, which rounding may take from a matrix.
NEARBY_PAIRS = 0.3  # Of the typical scales: how far away a step may have measured curvature.
STILL = 1e-6  # Of its typical scale: a variable that is this near its start has not moved.
MOST_PRODUCTS = 10  # Gradients that a measurement may cost,
MOST_EXACT_PRODUCTS = 40  # or products with a given Hessian.


class QuadraticModel:
    """The model has the run's Hessian. It raises `FactorizationError` if it cannot be solved.

    `last` is a factorisation of the method's, from close by, which may save one. `fixed` marks
    variables and slacks to keep where they are, besides those at strongly active bounds.
    """

    def __init__(
        self,
        iterate: Iterate,
        work: Workspace,
        solver: LinearSolver,
        last: Factorization | None = None,
        fixed: Array | bool = False,
    ) -> None:
        self.iterate, self.problem, self.work, self._solver = iterate, iterate.problem, work, solver
        problem, point, n = iterate.problem, iterate.point, iterate.problem.n
        self.scales = problem.scales_at(point)
        if problem.slacks:
            terms = (abs(point.jacobian) @ self.scales)[: problem.slacks]
            self.scales = np.concatenate((self.scales, np.maximum(terms, 1.0)))
        self.noise = problem.lagrangian_noise(point.user, problem.user_multipliers(iterate.y))
        self._inverse = work.curvature.inverse if iterate.step_kind is StepKind.PROJECTED else None
        self.hessian, self.diagonal = self._run_curvature(last)
        work.tolerances.measure_variation(iterate, self.diagonal)
        self.size = work.tolerances.size(iterate)
        bends = self.diagonal * self.scales[:n]
        scale = max(point.slope, largest(bends), self.size) or 1.0
        # A few stiff variables must not make the multipliers of all the bounds look weak.
        usual = max(point.slope, np.partition(bends, n // 2)[n // 2] if n else 0.0, self.size)
        allowed = work.tolerances.allowed(iterate).complementarity
        self.active = find_active_set(iterate, self.scales, usual or scale, allowed)
        self.is_fixed, self.residual = self.active.is_strong | fixed, self.active.residual
        widest = np.concatenate((problem.widest_scales(point), self.scales[n:]))
        self.flat = FLAT * self.size / widest**2 + EPS**2 * scale
        self.flat[:n] += SINGULAR * self.diagonal * (self.hessian.factor is None)
        if (
            last
            and largest(last.matrix.sigma * ~self.is_fixed * self.scales) > SLIGHT_BARRIER * scale
        ):
            last = None  # Its barrier would hide the curvature at a weakly active bound.
        self._factorization = last or (
            None if self._inverse else self._factor(FIXING_SIGMA * scale)
        )
        if work.curvature.is_exact and problem.m > problem.slacks + 1:
            # Dependent constraints can hide a negative eigenvalue, and this solve exposes them.
            self.solve(np.zeros(len(self.scales)), generic_direction(problem.m))
        self.step = -self.solve(self.residual)
        self.decrement = max(-float(self.step.dot(self.residual)) / 2, 0.0)
        """The reduction that Newton's step predicts."""
        if point.user.fit:  # A shift may hide what one variable gains alone, and J'J shows that.
            alone = self.residual[:n] ** 2 / (self.diagonal + self.flat[:n])
            self.decrement = max(self.decrement, largest(alone) / 2)

    @property
    def is_exactly_convex(self) -> bool:
        """Whether the inertia of a given Hessian leaves nothing to measure."""
        is_matrix = self.work.curvature.is_exact and self.hessian.operator is None
        return is_matrix and self._factorization is not None and not self._factorization.shift

    def solve(self, top: Array, bottom: Array | None = None) -> Array:
        """The step of the model's KKT system, which changes the residual by `bottom`."""
        is_free = ~self.is_fixed
        if self._inverse is not None:
            return self._inverse.times(top * is_free, 1 / self.diagonal[0]) * is_free
        assert self._factorization is not None
        bottom = np.zeros(self.problem.m) if bottom is None else bottom
        step, _, self._factorization = self._solver.solve_or_refactor(
            self._factorization, top, bottom
        )
        if slacks := self.problem.slacks:
            # A free slack has almost no Σ, and dividing by it would magnify the rounding of Δy.
            step[-slacks:] = (self.iterate.point.jacobian @ step[:-slacks] - bottom)[:slacks]
        return step * is_free

    def with_fixed(self, fixed: Array) -> "QuadraticModel":
        solver = LinearSolver(self.work.options.linear_solver, self._solver.tally)
        return QuadraticModel(self.iterate, self.work, solver, None, fixed | self.is_fixed)

    def measure(self) -> Measurement | None:
        """The curvature that the run's own steps have not shown: all, if that costs few gradients.

        None if the functions are undefined or rough where they were probed.
        """
        problem, n, factored = self.problem, self.problem.n, self._factorization
        is_exact = self.work.curvature.is_exact and not problem.has_differences
        room = problem.scaling.objective(
            self.iterate.point.user.fun - problem.model.objective.least
        )
        is_least = 0 <= room <= self.work.tolerances.allowed(self.iterate).decrement + self.noise
        if is_least or (is_exact and self.is_exactly_convex):
            return Measurement.of_nothing(len(self.scales))
        shift, dual_shift = (factored.shift, factored.dual_shift) if factored else (0.0, 0.0)
        diagonal = self.flat[:n] + shift + self.diagonal
        new_basis = partial(Directions, self.solve, diagonal, self.scales, dual_shift)
        basis = new_basis()
        if (pairs := self.work.curvature.pairs) is not None:
            basis.start_with(pairs.within(NEARBY_PAIRS * self.scales[:n]))
        known = basis.steps
        basis.add(self.residual)
        free = len(self.scales) - int(np.count_nonzero(self.is_fixed))
        least = free - problem.m  # Dependent constraints leave more directions than this.
        if is_exact:
            return self._by_products(
                lambda step: self.hessian @ step[:n], new_basis, basis, MOST_EXACT_PRODUCTS, free
            )
        probe = LagrangianProbe(
            problem, self.iterate.point, self.iterate.y, self.is_fixed, self.size, self.diagonal
        )
        affordable = (
            MOST_PRODUCTS
            * self.work.curvature.share_of_products
            * (1 + n * all(s.differences.pattern is None for s in problem.model.stencils))
        )
        left = least - len(known)
        if problem.has_differences and left * (left + 3) / 2 <= affordable:
            basis.complete(least)
            if problem.is_noisy or not problem.is_forward:  # Only probes can then show the error.
                return by_values(probe, basis.steps, len(known))
            found = by_values(probe, basis.steps[len(known) :])
        else:
            dimension = free if dual_shift else max(least, 1)
            found = self._by_products(
                probe.product, new_basis, basis, MOST_PRODUCTS, dimension, len(known)
            )
        return found and found.with_known(known, self.iterate.gradient[:n])

    def _by_products(
        self,
        product: Callable[[Array], Array | None],
        new_basis: Callable[..., Directions],
        basis: Directions,
        most: int,
        dimension: int,
        known: int = 0,
    ) -> Measurement | None:
        """Too few products to cover every direction go first to variables that never moved.

        Symmetry holds such variables still, and is what leads a run to a saddle.
        """
        n = self.problem.n
        moves = self.iterate.point.w[:n] - self.problem.variables(self.work.tolerances.start)
        is_still = (np.abs(moves) <= STILL * self.scales[:n]) & ~self.is_fixed[:n]
        if dimension - known > most and 0 < (count := np.count_nonzero(is_still)) < dimension:
            among_still = new_basis(is_still)
            among_still.add(self.residual)
            found = by_products(product, among_still, most, 1 + int(count))
            if found is None or found.negative_curvature():
                return found
        return by_products(product, basis, most, dimension, known)

    def _run_curvature(self, last: Factorization | None) -> tuple[Hessian, Array]:
        """Return the run's Hessian, and the sizes of its diagonal."""
        n = self.problem.n
        if self._inverse is not None:
            return Hessian(), np.full(n, 1 / self._inverse.size(self.iterate.point.slope))
        hessian = last.matrix.hessian if last else self.work.hessian(self.iterate, True)
        of_operator = typical_curvature(hessian.operator, n) if hessian.operator else 0.0
        return hessian, np.abs(hessian.diagonal()) + np.full(n, of_operator)

    def _factor(self, stiffness: float) -> Factorization:
        solver, sigma = self._solver, np.where(self.is_fixed, stiffness, self.flat)
        if self.hessian.operator is not None:  # Its size stands in for it, until it is measured.
            sigma[: self.problem.n] += self.diagonal
        known = replace(self.hessian, operator=None)
        matrix = KKTMatrix(known, self.iterate.point.jacobian, sigma)
        if (found := solver.factor_if_convex(matrix) or solver.factor_shifted(matrix)) is None:
            raise FactorizationError
        return found
