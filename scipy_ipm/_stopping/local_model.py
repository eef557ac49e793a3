"""The quadratic model at a candidate point, on which the verdict rests.

Its gain is what is left to win in the objective. No unit or zero of a variable or row changes it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._curvature.directions import Directions
from .._curvature.probes import Lagrangian, Measurement, by_products, by_values
from .._differences.box import probe_step
from .._interior.iterate import Iterate, StepKind
from .._interior.tolerances import relative_error
from .._interior.workspace import Workspace
from .._linalg.factorization import Factorization
from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._linalg.krylov import generic_direction, typical_curvature
from .._linalg.linear_solver import FactorizationError
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest

WEAK_FORCE = 1e-6  # Of the slope. A limit that bears less may hide negative curvature.
STIFF = 1e11  # Times the curvature, for a limit that holds.
FLAT = 1e-8  # The curvature that a flat direction is given, relative to the objective's size.
SLIGHT = 1e-4  # A curvature below this, likewise, is looked along.
LEAK = 1e-8
MOST_PRODUCTS = 10  # Gradients that a measurement may cost,
MOST_EXACT_PRODUCTS = 40  # or products with a given Hessian.
LEAST_CORRECTION = 1e-2  # Of a curvature that the approximation is taught.


class Gain(NamedTuple):
    """In our units."""

    decrement: float
    """Newton's, along the active limits."""
    linear: float
    """The most that any one limit has at stake: its multiplier times its slack or violation."""
    total: float


class LocalModel:
    """It starts from the curvature that the run has, which `measure` then replaces.

    `size` is what changes in the objective are judged against. A limit that has no more than
    `at_stake` to gain bears the force that points at it. `held` adds to the active limits.
    """

    def __init__(
        self,
        iterate: Iterate,
        work: Workspace,
        size: float,
        at_stake: float,
        held: Array | None = None,
        follows_short_step: bool = False,
    ) -> None:
        self.iterate, self.problem, self._work = iterate, iterate.problem, work
        self.size, self.at_stake = size, at_stake
        problem, point, n = iterate.problem, iterate.point, iterate.problem.n
        self.sizes = problem.sizes(point)
        if problem.slacks:
            terms = (abs(point.jacobian) @ self.sizes)[: problem.slacks]
            self.sizes = np.concatenate((self.sizes, np.maximum(terms, 1.0)))
        self.errors = errors = problem.model.errors(point.user)
        self.noise = problem.units.objective(errors.item(0))
        """The error in one value of the Lagrangian."""
        if problem.m:
            self.noise += float(
                np.abs(iterate.y).dot(problem.units.rows(errors[1:][problem.layout.rows]))
            )
        self.measurement: Measurement | None = None
        self._is_taught = False
        self.hidden = 0.0
        """The gain that the error in a differenced gradient amounts to."""
        self.gradient_error = np.zeros(n)

        self._inverse = work.curvature.inverse if iterate.step_kind is StepKind.PROJECTED else None
        reused = self._last_factorization() if follows_short_step and held is None else None
        if self._inverse is not None:
            self.hessian, diagonal = Hessian(), np.full(n, 1 / self._inverse.size(point.slope))
        else:
            self.hessian = reused.matrix.hessian if reused else work.hessian(iterate, True)
            diagonal = np.abs(self.hessian.diagonal()) + np.zeros(n)
            if self.hessian.operator is not None:
                diagonal += typical_curvature(self.hessian.operator, n)
        self.diagonal = diagonal
        self._scale = max(point.slope, largest(diagonal * self.sizes[:n]), size) or 1.0
        linear, total = self._find_active_limits(held)
        if (
            reused
            and largest(reused.matrix.sigma * ~self.is_held * self.sizes) > 1e-4 * self._scale
        ):
            reused = None  # Its barrier would hide the curvature at a weak limit.
        self.factorization = reused or (None if self._inverse else self._factor())
        if work.curvature.is_exact and problem.m > problem.slacks + 1:
            # Dependent rows can hide a negative eigenvalue, and this solve would expose them.
            self.respond(np.zeros(len(self.sizes)), generic_direction(problem.m))
        self.step = -self.respond(self.residual)
        decrement = max(-float(self.step.dot(self.residual)) / 2, 0.0)
        self.gain = Gain(decrement, linear, total + decrement)

    @property
    def is_exactly_convex(self) -> bool:
        """Whether the inertia of a given Hessian leaves nothing to measure."""
        is_matrix = self._work.curvature.is_exact and self.hessian.operator is None
        return is_matrix and self.factorization is not None and not self.factorization.shift

    def respond(self, force: Array, rows: Array | None = None) -> Array:
        """The model's step under a force, which also changes the linearised rows by `rows`."""
        if self.factorization is None:
            assert self._inverse is not None
            return self._inverse.times(force * ~self.is_held, 1 / self.diagonal[0]) * ~self.is_held
        bottom = np.zeros(self.problem.m) if rows is None else rows
        step, _, self.factorization = self._work.solver.solve_or_refactor(
            self.factorization, force, bottom
        )
        return step * ~self.is_held

    def holding(self, limits: Array) -> "LocalModel":
        """With these variables and slacks kept where they are too."""
        return LocalModel(self.iterate, self._work, self.size, self.at_stake, limits | self.is_held)

    def measure(self) -> bool:
        """Measure the curvature, and the error of any differences. False if that is not possible."""
        if self.is_exactly_convex and not self.problem.has_differences:
            return True
        found = self.measurement = self._measure_curvature()
        if found is None:
            return False
        slopes, curvatures = found.directions.dot(self.residual), self.curvatures
        if found.slopes is not None:
            # Weak limits bear part of the slope, which the probes see too.
            error = (
                found.directions[:, : self.problem.n].dot(self.iterate.gradient[: self.problem.n])
                - found.slopes
            )
            slopes = slopes - error
            self.hidden = (
                float((error * error / curvatures).dot(found.curvatures > 10 * found.errors)) / 2
            )
            self.gradient_error = self.hessian @ error.dot(found.directions)[: self.problem.n]
        if self.problem.has_differences and (found.slopes is None or len(slopes) < self.problem.n):
            self._check_differences(is_all=found.slopes is None)
        decrement = float((slopes * slopes / curvatures).sum()) / 2
        self.step = -(slopes / curvatures).dot(found.directions)
        self.gain = Gain(
            decrement, self.gain.linear, self.gain.total - self.gain.decrement + decrement
        )
        return True

    def adopt(self, earlier: "LocalModel") -> None:
        """Take over a measurement that the run's approximation has been taught."""
        self.measurement, self._is_taught = earlier.measurement, True
        self.hidden, self.gradient_error = earlier.hidden, earlier.gradient_error
        unseen = (
            earlier.gain.decrement if earlier.iterate.point is self.iterate.point else self.hidden
        )
        self.gain = self.gain._replace(decrement=max(unseen, self.gain.decrement))

    @property
    def curvatures(self) -> Array:
        """Those measured, made positive and no less than a flat direction's."""
        assert self.measurement is not None
        found = self.measurement
        flat = (found.directions**2).dot(self._flat)
        return np.maximum(np.abs(found.curvatures), np.maximum(found.errors, flat) + 1e-300)

    def negative_curvature(self) -> tuple[Array, float] | None:
        """A direction, and the curvature along it. Flat is not negative."""
        found = self.measurement
        if found is None or not len(found.curvatures):
            return None
        k = int((found.curvatures + found.errors).argmin())
        is_negative = found.curvatures[k] < -found.errors[k]
        return (found.directions[k], float(found.curvatures[k])) if is_negative else None

    def curvature_by_variable(self) -> Array:
        """The diagonal, with the measured curvature in place of the run's where there is one."""
        found = self.measurement
        if (
            found is None
            or self._is_taught
            or self._work.curvature.is_exact
            or self._inverse is not None
            or not len(found.curvatures)
        ):
            return self.diagonal
        images = np.array([self.hessian @ step[: self.problem.n] for step in found.directions])
        return np.abs(self.diagonal + (found.curvatures - 1).dot(images * images))

    def whole_hessian(self) -> Callable[[], Array] | None:
        """If there are no rows, and it was measured in every direction."""
        found, n = self.measurement, self.problem.n
        if self.problem.m or found is None or len(found.curvatures) < n:
            return None

        def hessian() -> Array:
            forces = np.linalg.pinv(found.directions).T
            return forces.T * found.curvatures @ forces

        return hessian

    def flat_direction(self) -> Array | None:
        """One in which the curvature is too slight to tell a minimum by, if there is any."""
        found, n = self.measurement, self.problem.n
        if found is not None and len(found.curvatures):
            direction, curvature = found.directions[0], abs(found.curvatures[0])
        elif self.is_exactly_convex:  # By inverse iteration.
            force = (
                np.concatenate((generic_direction(n), np.zeros(self.problem.slacks))) / self.sizes
            )
            direction = self.respond(force)
            curvature = float(direction.dot(force))
        else:
            return None
        reach = largest(direction[:n] / self.sizes[:n])
        return direction / reach if 0 <= curvature < SLIGHT * self.size * reach**2 else None

    def teach(self) -> float:
        """Give the run's approximation what was measured, so that its next step is Newton's.

        A direction that is nearly flat would send that step far away, so it is taught only in
        part. Returns the gain that the approximation then misses.
        """
        if (found := self.measurement) is None or not len(found.curvatures):
            return 0.0
        curvatures, slopes = self.curvatures, found.directions.dot(self.residual)
        reach = np.abs(found.directions / self.sizes)[:, : self.problem.n].max(axis=1)
        least = min(LEAST_CORRECTION, 100 * relative_error(self.iterate)) if self.problem.m else 0.0
        ratios = np.maximum(
            curvatures, np.clip(np.abs(slopes) * reach / 0.3, max(least, 1e-8), 1.0)
        )
        self._work.curvature.correct(found.directions[:, : self.problem.n], ratios)
        return float((slopes * slopes * (1 / curvatures - 1 / ratios)).sum()) / 2

    def _last_factorization(self) -> Factorization | None:
        """That of the last step, if it showed the given Hessian to be convex."""
        last, curvature = self._work.solver.latest, self._work.curvature
        if last is None or not curvature.is_exact or last.matrix.hessian is not curvature.latest:
            return None
        return None if last.shift or last.excess_negative or curvature.latest.operator else last

    def _find_active_limits(self, held: Array | None) -> tuple[float, float]:
        """Set the forces that are left. Returns the most at stake at one limit, and at all."""
        iterate, problem, point = self.iterate, self.problem, self.iterate.point
        bounds, n = problem.bounds, problem.n
        self.is_held = np.zeros(len(point.w), dtype=bool) if held is None else held
        self.residual, self.distance, stakes = iterate.gradient, point.distance, point.distance
        if bounds.count:
            if problem.slacks:  # The rows' own values count, and not their slacks'.
                moved = np.concatenate((np.zeros(n), point.residual[: problem.slacks]))
                self.distance = np.maximum(point.distance + bounds.change(moved), 0.0)
            forces = np.maximum(bounds.change(iterate.gradient), 0.0)
            stakes = forces * np.maximum(self.distance - ROUNDING_MARGIN * bounds.gap, 0.0)
            is_firm = forces > self._scale * np.maximum(
                self.distance / self.sizes[bounds.index], WEAK_FORCE
            )
            is_firm |= (
                (forces > WEAK_FORCE * self._scale)
                & (stakes <= self.at_stake)
                & (self.distance < 1e-3)
            )
            bears = is_firm | (stakes <= self.at_stake)
            stakes, self.is_held = stakes * bears, self.is_held | (bounds.total(is_firm * 1.0) > 0)
            self.residual = iterate.gradient - bounds.force(forces * bears)
        if problem.m:
            stakes = np.concatenate(
                (
                    stakes,
                    np.abs(iterate.y)
                    * np.minimum(
                        np.abs(problem.units.rows(problem.excess(point))), np.abs(point.residual)
                    ),
                )
            )
        reach = np.concatenate((problem.reach(point), self.sizes[n:]))
        self._flat = FLAT * self.size / reach**2 + 1e-30 * self._scale
        self._flat[:n] += ROUNDING_MARGIN**3 * EPS * self.diagonal
        return largest(stakes), float(stakes.sum())

    def _factor(self) -> Factorization:
        n, solver = self.problem.n, self._work.solver
        sigma = np.where(self.is_held, STIFF * self._scale, self._flat)
        if self.hessian.operator is not None:  # Its size stands in for it, until it is measured.
            sigma[:n] += self.diagonal
        known = Hessian(self.hessian.matrix, self.hessian.low_rank)
        matrix = KKTMatrix(known, self.iterate.point.jacobian, sigma)
        if (found := solver.factor_if_convex(matrix) or solver.factor_shifted(matrix)) is None:
            raise FactorizationError
        return found

    def _measure_curvature(self) -> Measurement | None:
        problem, n, factorization = self.problem, self.problem.n, self.factorization
        stiffness = self._flat + (factorization.shift if factorization else 0.0)
        stiffness[:n] += self.diagonal
        stiffness[:n] = np.maximum(
            stiffness[:n], 1e-6 * largest(stiffness[:n] * self.sizes[:n] ** 2) / self.sizes[:n] ** 2
        )
        stiffness[n:] = largest(stiffness[:n])
        leak = max(LEAK, 100 * factorization.dual_shift) if factorization else LEAK
        basis = Directions(self.respond, stiffness, leak, n)
        basis.add(self.residual)
        is_exact, most = (
            self._work.curvature.is_exact,
            len(self.sizes) - int(np.count_nonzero(self.is_held)),
        )
        dimension = most if factorization and factorization.dual_shift else max(most - problem.m, 1)
        if is_exact and not problem.has_differences:
            return by_products(
                lambda step: self.hessian @ step[:n], basis, MOST_EXACT_PRODUCTS, dimension
            )
        lagrangian = Lagrangian(
            problem,
            self.iterate.point,
            self.iterate.y,
            self.is_held,
            self.errors,
            self.size,
        )
        least = most - problem.m
        if problem.has_differences and least * (least + 3) <= 2.4 * MOST_PRODUCTS * (n + 1):
            while len(basis) < n and basis.add_generic(1.0 if len(basis) < least else 1e4):
                pass
            if not len(basis):
                return Measurement(basis.steps, *np.zeros((3, 0)), True)
            return by_values(lagrangian, basis.steps)
        return by_products(lagrangian.product, basis, MOST_PRODUCTS, dimension)

    def _check_differences(self, is_all: bool) -> None:
        """A value or two, within the difference steps, show the error of those."""
        problem, sample, n = self.problem, self.iterate.point.user, self.problem.n
        model, box = problem.model, problem.model.box
        differences = model.forward_differences() or model.stencils[0].differences
        radius = differences.steps * (0.7 * (box.lower < box.upper))
        step = (
            None
            if differences.scheme == "cs"
            else probe_step(sample.x, radius, box, model.interior)
        )

        def miss(share: float) -> Array:
            if step is None or (there := model.probe(box.clip(sample.x + share * step))) is None:
                return np.zeros(len(self.errors))
            return (
                there.values() - sample.values() - model.linear_change(sample, there.x - sample.x)
            )

        # Curvature is part of a forward difference's error, but not of a central one's.
        misses = np.abs(miss(1.0) if differences.scheme == "2-point" else 4 * miss(0.5) - miss(1.0))
        for function in model.functions:
            misses[model.positions(function)] *= function.differences is not None
        total = misses.item(0) + float(
            np.abs(problem.user_multipliers(self.iterate.y)).dot(misses[1:])
        )
        error = problem.units.gradient(
            total / math.sqrt(n) / problem.layout.free_part(differences.steps)
        )
        if is_all:
            force = np.concatenate((error * generic_direction(n), np.zeros(problem.slacks)))
            self.hidden = float(force.dot(self.respond(force))) / 2
        # A limit whose force is in doubt may not be active at all.
        doubt = np.maximum(error - np.abs(self.iterate.gradient[:n]), 0.0) * self.is_held[:n]
        self.hidden += float((doubt**2 / (self.diagonal + self._flat[:n])).sum()) / 2
        if is_all or problem.m:
            self.gradient_error = np.maximum(
                np.abs(self.gradient_error), np.where(self.is_held[:n], doubt, error)
            )

    def rounding(self) -> Array:
        """Of the Lagrangian's gradient: from adding its terms, and from rounding x."""
        point, n = self.iterate.point, self.problem.n
        terms = np.abs(point.gradient[:n]) + np.abs(self.iterate.y) @ abs(point.jacobian)
        x, matrix = np.abs(point.w[:n]), self.hessian.matrix
        return EPS * (
            terms
            + (
                abs(matrix) @ x
                if self._work.curvature.is_exact and matrix is not None
                else np.minimum(self.diagonal, self.curvature_by_variable()) * x
            )
        )
