"""The quadratic model at a candidate point, on which the verdict rests.

Its gain is what is left to win in the objective. No unit or zero of a variable or row changes it.
"""

from typing import NamedTuple

import numpy as np

from .._curvature.directions import Directions
from .._curvature.probes import LagrangianProbe, Measurement, by_products, by_values
from .._interior.iterate import Iterate, StepKind
from .._interior.tolerances import relative_error
from .._interior.workspace import Workspace
from .._linalg.factorization import Factorization
from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.krylov import generic_direction, typical_curvature
from .._linalg.linear_solver import FactorizationError
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest
from .active_set import find_active_limits
from .difference_error import measure_difference_error

STIFF = 1e11  # Times the scale of a force, for a limit that holds.
# Curvatures, relative to the objective's size over the variables' lengths:
FLAT = 1e-8  # What a direction with none is given.
SLIGHT = 1e-4  # Below this, higher derivatives may matter more.
SINGULAR = 1e3 * EPS  # Of a variable's own curvature, which rounding may take from a matrix.
MOST_PRODUCTS = 10  # Gradients that a measurement may cost,
MOST_EXACT_PRODUCTS = 40  # or products with a given Hessian.
LONGEST_TAUGHT = 0.3  # The step along one direction, relative to the lengths.
LEAST_TAUGHT = (1e-8, 1e-2)  # Of the run's curvature: the range of a floor under what it is taught.


class Gain(NamedTuple):
    """In our units."""

    decrement: float
    """Newton's, along the active limits."""
    linear: float
    """The most that any one limit has at stake."""
    at_limits: float
    """What all of them have."""

    @property
    def total(self) -> float:
        return self.decrement + self.at_limits


class QuadraticModel:
    """It starts from the curvature that the run has, which `measure` then replaces.

    `held` marks variables and slacks to keep where they are, besides those at active limits.
    """

    def __init__(
        self,
        iterate: Iterate,
        work: Workspace,
        held: Array | None = None,
        follows_short_step: bool = False,
    ) -> None:
        self.iterate, self.problem, self._work = iterate, iterate.problem, work
        problem, point, n = iterate.problem, iterate.point, iterate.problem.n
        self.tolerances, self.size = work.tolerances, work.tolerances.size(iterate)
        self.scales = problem.scales_at(point)
        if problem.slacks:
            terms = (abs(point.jacobian) @ self.scales)[: problem.slacks]
            self.scales = np.concatenate((self.scales, np.maximum(terms, 1.0)))
        self._errors = errors = problem.model.errors(point.user)
        self.noise = problem.scaling.objective(errors.item(0))
        """The error in one value of the Lagrangian."""
        if problem.m:
            self.noise += float(
                np.abs(iterate.y).dot(
                    problem.scaling.constraints(errors[1:][problem.layout.constraints])
                )
            )
        self.measurement: Measurement | None = None
        self.adopted: QuadraticModel | None = None
        self.gradient_error, self.hidden = np.zeros(n), 0.0
        """Of a differenced gradient, and the gain that it amounts to."""

        self._inverse = work.curvature.inverse if iterate.step_kind is StepKind.PROJECTED else None
        last = self._last_factorization() if follows_short_step else None
        self.hessian, self.diagonal = self._run_curvature(last)
        bends = self.diagonal * self.scales[:n]
        self._scale = scale = max(point.slope, largest(bends), self.size) or 1.0
        # A few stiff variables must not make the forces at all the limits look weak.
        usual = max(point.slope, np.partition(bends, n // 2)[n // 2] if n else 0.0, self.size)
        allowed = work.tolerances.allowed(iterate)[1]
        limits = find_active_limits(iterate, self.scales, usual or scale, allowed)
        self.is_held = limits.is_held if held is None else limits.is_held | held
        self.residual, self.distance = limits.residual, limits.distance
        reach = np.concatenate((problem.reach(point), self.scales[n:]))
        self._flat = FLAT * self.size / reach**2 + EPS**2 * scale
        self._flat[:n] += SINGULAR * self.diagonal
        if last and largest(last.matrix.sigma * ~self.is_held * self.scales) > SLIGHT * scale:
            last = None  # Its barrier would hide the curvature at a weak limit.
        self._factorization = last or (None if self._inverse else self._factor())
        if work.curvature.is_exact and problem.m > problem.slacks + 1:
            # Dependent rows can hide a negative eigenvalue, and this solve exposes them.
            self.respond(np.zeros(len(self.scales)), generic_direction(problem.m))
        self.step = -self.respond(self.residual)
        decrement = max(-float(self.step.dot(self.residual)) / 2, 0.0)
        self.gain = Gain(decrement, largest(limits.stakes), float(limits.stakes.sum()))

    @property
    def is_exactly_convex(self) -> bool:
        """Whether the inertia of a given Hessian leaves nothing to measure."""
        is_matrix = self._work.curvature.is_exact and self.hessian.operator is None
        return is_matrix and self._factorization is not None and not self._factorization.shift

    def respond(self, force: Array, constr: Array | None = None) -> Array:
        """The model's step under a force, which also changes the linearised rows by `rows`."""
        is_free = ~self.is_held
        if self._inverse is not None:
            return self._inverse.times(force * is_free, 1 / self.diagonal[0]) * is_free
        assert self._factorization is not None
        if not self._work.solver.is_latest(self._factorization):  # Another model has been built.
            self._factorization = self._factor()
        step, _, self._factorization = self._work.solver.solve_or_refactor(
            self._factorization, force, np.zeros(self.problem.m) if constr is None else constr
        )
        return step * is_free

    def holding(self, limits: Array) -> "QuadraticModel":
        return QuadraticModel(self.iterate, self._work, limits | self.is_held)

    def measure(self) -> bool:
        """Measure the curvature, and the error of any differences. False if that fails."""
        problem, n = self.problem, self.problem.n
        if self.is_exactly_convex and not problem.has_differences:
            return True
        if (found := self._measure_curvature()) is None:
            return False
        self.measurement = found
        slopes, curvatures = found.directions.dot(self.residual), self._positive(found)
        if found.slopes is not None:
            error = found.directions[:, :n].dot(self.iterate.gradient[:n]) - found.slopes
            is_curved = found.curvatures > ROUNDING_MARGIN * found.errors
            if self._refutes(found, slopes - error, slopes, curvatures):
                error *= 0.0
            slopes, self.hidden = slopes - error, float((error**2 / curvatures).dot(is_curved)) / 2
            self.gradient_error = np.abs(self.hessian @ error.dot(found.directions)[:n])
        if problem.has_differences and (found.slopes is None or len(slopes) < n):
            self._add_difference_error(has_probed_slopes=found.slopes is not None)
        self.step = -(slopes / curvatures).dot(found.directions)
        self.gain = self.gain._replace(decrement=float((slopes**2 / curvatures).sum()) / 2)
        return True

    def teach(self) -> float:
        """Give the run's approximation what was measured, so that its next step is Newton's.

        A direction that is nearly flat would send that step far away, so it is taught only in
        part. Returns the gain that the approximation then misses.
        """
        if (found := self.measurement) is None or not len(found.curvatures):
            return 0.0
        n, curvatures = self.problem.n, self._positive(found)
        slopes, reach = (
            found.directions.dot(self.residual),
            np.abs(found.directions / self.scales)[:, :n].max(axis=1),
        )
        # The error in the multipliers is one in the curvature too.
        least = np.clip(
            relative_error(self.iterate) / LEAST_TAUGHT[1] * bool(self.problem.m), *LEAST_TAUGHT
        )
        ratios = np.maximum(
            curvatures, np.clip(np.abs(slopes) * reach / LONGEST_TAUGHT, least, 1.0)
        )
        self._work.curvature.correct(found.directions[:, :n], ratios)
        return float((slopes**2).dot(1 / curvatures - 1 / ratios)) / 2

    def adopt(self, earlier: "QuadraticModel") -> None:
        """Take over a measurement that the run's approximation has been taught."""
        self.measurement, self.adopted = earlier.measurement, earlier
        self.hidden, self.gradient_error = earlier.hidden, earlier.gradient_error
        unseen = (
            earlier.gain.decrement if earlier.iterate.point is self.iterate.point else self.hidden
        )
        self.gain = self.gain._replace(decrement=max(unseen, self.gain.decrement))

    def forget_errors(self) -> None:
        """Finer differences are about to show what these hid."""
        self.gain = self.gain._replace(decrement=max(self.gain.decrement, self.hidden))
        self.gradient_error, self.hidden = np.zeros(self.problem.n), 0.0

    def negative_curvature(self) -> tuple[Array, float] | None:
        """A direction, and the curvature along it. Flat is not negative."""
        if (found := self.measurement) is None or not len(found.curvatures):
            return None
        k = int((found.curvatures + found.errors).argmin())
        is_negative = found.curvatures[k] < -found.errors[k]
        return (found.directions[k], float(found.curvatures[k])) if is_negative else None

    def doubt_negative_curvature(self) -> None:
        """No step along it led down, so it is taken for an error for as long as it stands."""
        if (found := self.measurement) is not None:
            errors = np.maximum(found.errors, -found.curvatures)
            self.measurement = (self.adopted or self).measurement = found._replace(errors=errors)

    def flat_direction(self) -> Array | None:
        """One in which the curvature is too slight to tell a minimum by, if there is any."""
        found, n = self.measurement, self.problem.n
        if found is not None and len(found.curvatures):
            direction, curvature = found.directions[0], abs(found.curvatures[0])
        elif self.is_exactly_convex:  # By one step of inverse iteration.
            force = self._on_variables(generic_direction(n)) / self.scales
            direction = self.respond(force)
            curvature = float(direction.dot(force))
        else:
            return None
        reach = largest(direction[:n] / self.scales[:n])
        return direction / reach if 0 <= curvature < SLIGHT * self.size * reach**2 else None

    def curvature_by_variable(self) -> Array:
        """The diagonal, with the measured curvature in place of the run's where there is one."""
        found = self.measurement
        is_known = self.adopted or self._work.curvature.is_exact or self._inverse
        if found is None or is_known or not len(found.curvatures):
            return self.diagonal
        images = np.array([self.hessian @ step[: self.problem.n] for step in found.directions])
        return np.abs(self.diagonal + (found.curvatures - 1).dot(images * images))

    def rounding(self) -> Array:
        """Of the Lagrangian's gradient: from adding its terms, and from rounding x."""
        point, n = self.iterate.point, self.problem.n
        terms = np.abs(point.gradient[:n]) + np.abs(self.iterate.y) @ abs(point.jacobian)
        x, matrix = np.abs(point.w[:n]), self.hessian.matrix
        if self._work.curvature.is_exact and matrix is not None:
            return EPS * (terms + abs(matrix) @ x)
        return EPS * (terms + np.minimum(self.diagonal, self.curvature_by_variable()) * x)

    def error_bound(self) -> Array:
        """The same with all that differences may add."""
        problem, error = self.problem, self.gradient_error + self.rounding()
        if not problem.has_differences:
            return error
        steps = problem.variables(problem.model.stencils[0].differences.steps)
        return error + largest(error) + self.noise / steps

    def _refutes(self, found: Measurement, probed: Array, own: Array, curvatures: Array) -> bool:
        """Whether a gain that the probes' slopes promise, and the gradient does not, is not there.

        Probes reach further than differences, so a third derivative can feign a slope in them.
        """
        promised, shown = ((slopes**2).dot(1 / curvatures) / 2 for slopes in (probed, own))
        unseen = max(ROUNDING_MARGIN * self.noise, self.tolerances.allowed(self.iterate)[0])
        if self.problem.model.forward_differences() or not shown <= unseen < promised / 4:
            return False
        step = -(probed / curvatures).dot(found.directions)
        return all(self._lagrangian.change(share * step) > -unseen for share in (1.0, 0.25))

    def _positive(self, found: Measurement) -> Array:
        """The curvatures, made positive and no less than a flat direction's."""
        least = np.maximum(found.errors, (found.directions**2).dot(self._flat))
        return np.maximum(np.abs(found.curvatures), least + 1e-300)

    def _on_variables(self, force: Array) -> Array:
        return np.concatenate((force, np.zeros(self.problem.slacks)))

    def _last_factorization(self) -> Factorization | None:
        """That of the last step, if it showed the given Hessian to be convex."""
        last, curvature = self._work.solver.latest, self._work.curvature
        if last is None or not curvature.is_exact or last.matrix.hessian is not curvature.latest:
            return None
        return None if last.shift or last.excess_negative or curvature.latest.operator else last

    def _run_curvature(self, last: Factorization | None) -> tuple[Hessian, Array]:
        """With the sizes of its diagonal."""
        n = self.problem.n
        if self._inverse is not None:
            return Hessian(), np.full(n, 1 / self._inverse.size(self.iterate.point.slope))
        hessian = last.matrix.hessian if last else self._work.hessian(self.iterate, True)
        of_operator = typical_curvature(hessian.operator, n) if hessian.operator else 0.0
        return hessian, np.abs(hessian.diagonal()) + np.full(n, of_operator)

    def _factor(self) -> Factorization:
        solver, sigma = self._work.solver, np.where(self.is_held, STIFF * self._scale, self._flat)
        if self.hessian.operator is not None:  # Its size stands in for it, until it is measured.
            sigma[: self.problem.n] += self.diagonal
        known = Hessian(self.hessian.matrix, self.hessian.low_rank)
        matrix = KKTMatrix(known, self.iterate.point.jacobian, sigma)
        if (found := solver.factor_if_convex(matrix) or solver.factor_shifted(matrix)) is None:
            raise FactorizationError
        return found

    def _measure_curvature(self) -> Measurement | None:
        """All of it where that costs a few gradients, and otherwise what a few products show."""
        problem, n, factored = self.problem, self.problem.n, self._factorization
        shift, dual_shift = (factored.shift, factored.dual_shift) if factored else (0.0, 0.0)
        basis = Directions(
            self.respond, self._flat[:n] + shift + self.diagonal, self.scales, dual_shift
        )
        basis.add(self.residual)
        free = len(self.scales) - int(np.count_nonzero(self.is_held))
        least = free - problem.m  # Dependent limits leave more directions than this.
        is_exact = self._work.curvature.is_exact and not problem.has_differences
        dimension = free if dual_shift or is_exact else max(least, 1)
        if is_exact:
            return by_products(
                lambda step: self.hessian @ step[:n], basis, MOST_EXACT_PRODUCTS, dimension
            )
        iterate, stencils = self.iterate, problem.model.stencils
        self._lagrangian = lagrangian = LagrangianProbe(
            problem, iterate.point, iterate.y, self.is_held, self._errors, self.size
        )
        gradient_cost = 1 + n * all(stencil.differences.pattern is None for stencil in stencils)
        if problem.has_differences and least * (least + 3) / 2 <= MOST_PRODUCTS * gradient_cost:
            basis.complete(least)
            return by_values(lagrangian, basis.steps)
        return by_products(lagrangian.product, basis, MOST_PRODUCTS, dimension)

    def _add_difference_error(self, has_probed_slopes: bool) -> None:
        """In the directions that the probes did not take."""
        n, error = self.problem.n, measure_difference_error(self.iterate)
        if not has_probed_slopes:
            force = self._on_variables(error * generic_direction(n))
            self.hidden = float(force.dot(self.respond(force))) / 2
        # A limit whose force is in doubt may not be active at all.
        doubt = np.maximum(error - np.abs(self.iterate.gradient[:n]), 0.0) * self.is_held[:n]
        self.hidden += float((doubt**2 / (self.diagonal + self._flat[:n])).sum()) / 2
        if self.problem.m or not has_probed_slopes:
            error = np.where(self.is_held[:n], doubt, error)
            self.gradient_error = np.maximum(self.gradient_error, error)
