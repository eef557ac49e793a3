"""The problem that every method sees: min f(x) subject to c(x) - s = 0 and bounds on (x, s).

Fixed variables and constraints without bounds are gone, equalities have a constant for s, and
everything is scaled.
"""

import copy
import math
from collections.abc import Callable

import numpy as np

from .._differences.box import TypicalScales
from .._differences.calibration import SIMULATION_NOISE, Calibration
from .._linalg.matrices import Matrix, is_finite, row_sizes, scale_columns
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest, length
from .layout import Layout
from .model import Model, Sample
from .point import Bounds, Point
from .rank import without_false_rank
from .roughness import NOISY
from .scaling import Scaling

UNSEEN_VIOLATION = 0.3  # Of the constraints' noise.
UNRESOLVED = 50.0  # In difference steps. Over less, a change in the gradient is only their error.


class SlackProblem:
    """A view of a shared model. Other bounds, scaling or calibration make a new view."""

    def __init__(
        self, model: Model, layout: Layout, scaling: Scaling, calibration: Calibration, near: Sample
    ) -> None:
        """`near` is a differentiated sample from where the run starts."""
        self.model, self.layout, self.scaling = model, layout, scaling
        self.n, self.slacks, self.m = layout.n, layout.slacks, layout.m
        self.keep_feasible = layout.keep_feasible
        self.has_linear_constraints = model.has_linear_constraints
        self.has_differences = any(s.differences.scheme != "cs" for s in model.stencils)
        self._rounding = UNRESOLVED * SIMULATION_NOISE if self.has_differences else EPS
        self.ceiling = self.funnel = math.inf
        self._use(calibration)
        self.scales = TypicalScales(*map(self.variables, calibration.scales))
        self.user_bounds = layout.constr_bounds
        lower, upper = map(scaling.constraints, self.user_bounds)
        self._equality_values = np.concatenate((np.zeros(self.slacks), lower[self.slacks :]))
        self.slack_bounds = lower, upper = lower[: self.slacks], upper[: self.slacks]
        self._nearer_bounds = np.minimum(np.abs(lower), np.abs(upper))
        self.slack_centre = (lower + upper) / 2
        self._given_bounds = (
            np.concatenate((self.variables(model.box.lower), lower)),
            np.concatenate((self.variables(model.box.upper), upper)),
        )
        self.bounds = Bounds(*self._given_bounds, self.unadjusted(near))
        self._constant_jacobian: Matrix | None = None
        if self.has_linear_constraints:
            self._constant_jacobian = scaling.jacobian(layout.stack(near.jacobians))

    def variables(self, x: Array) -> Array:
        """Convert the user's variables to ours."""
        return self.scaling.variables(self.layout.free_part(x))

    def user_x(self, w: Array) -> Array:
        return self.layout.full_x(self.scaling.user_variables(w[: self.n]))

    def unadjusted(self, sample: Sample) -> Array:
        """The w that has the sample's x, and each slack at its constraint's value."""
        constr = self.scaling.constraints(sample.constr[self.layout.constraints])
        return np.concatenate((self.variables(sample.x), constr[: self.slacks]))

    def point_at(self, w: Array, known: Sample | None = None) -> Point | None:
        """The values and first derivatives at w. None where they are not finite.

        Nothing is evaluated if `known`, a differentiated sample, has the same x.
        """
        w = self.bounds.clip(w)
        if known is not None and self.user_x(w).tobytes() == known.x.tobytes():
            point = self._point(w, known, None)
            return point if point is not None and self._convert_derivatives(point) else None
        point = self.evaluate(w)
        return point if point is not None and self.differentiate(point) else None

    def keep_feasible_values(self, w: Array) -> Array:
        """Evaluate the `keep_feasible` constraints without calling the objective."""
        constr = self.model.keep_feasible_values(self.user_x(w))
        return self.scaling.constraints(constr[self.layout.constraints])[self.keep_feasible]

    def evaluate(
        self, w: Array, adjust_slacks: Callable[[Array, Array], None] | None = None
    ) -> Point | None:
        """The values at w. `adjust_slacks` may change the slacks, given their constraints."""
        if self.bounds.count:
            w = self.bounds.clip(w)
        x = self.user_x(w)
        if not is_finite(x) or (self.keep_feasible.size and not self.model.is_inside(x)):
            return None
        return self._point(w, self.model.evaluate(x), adjust_slacks)

    def reset_slacks(self, slacks: Array, values: Array) -> None:
        """Move each slack to its constraint's value, if that is feasible. `evaluate` takes this."""
        lower, upper = self.slack_bounds
        np.copyto(slacks, values, where=(lower < values) & (values < upper))

    def _point(
        self, w: Array, sample: Sample, adjust_slacks: Callable[[Array, Array], None] | None
    ) -> Point | None:
        point = Point()
        point.excess = None
        point.w, point.user, point.scales, point.redundancy = w, sample, self.scales, None
        point.residual = residual = self.scaling.constraints(sample.constr[self.layout.constraints])
        if self.slacks:
            slacks, values = w[self.n :], residual[: self.slacks]
            if adjust_slacks is not None:
                adjust_slacks(slacks, values)
            if self.keep_feasible.size:  # Feasible paper, (3.6).
                slacks[self.keep_feasible] = values[self.keep_feasible]
            values -= slacks
        if self.m > self.slacks:
            residual -= self._equality_values
        point.infeasibility = length(residual) if self.m else 0.0
        point.distance = distance = self.bounds.distance(w)
        point.barrier = self.bounds.barrier(distance)
        point.objective = self.scaling.objective(sample.fun)
        is_defined = math.isfinite(point.infeasibility + point.barrier + point.objective)
        widest = self.funnel + ROUNDING_MARGIN * self._noise[1]  # Noise alone rejects no point.
        is_within = sample.fun <= self.ceiling and point.infeasibility <= widest
        return point if is_defined and is_within else None

    def differentiate(self, point: Point, origin: Point | None = None) -> bool:
        """Add first derivatives to a point a step from `origin`. False if they are not finite."""
        may_reuse = self.m and self.is_forward and not self.model.has_given_steps
        self.model.differentiate(
            point.user, self.calibration, origin.user if origin and may_reuse else None
        )
        is_defined = self._convert_derivatives(point)
        self.model.has_undefined_derivative |= not (is_defined or self.has_differences)
        return is_defined

    def _convert_derivatives(self, point: Point) -> bool:
        point.gradient = self.scaling.gradient(self.layout.free_part(point.user.gradient))
        if self.slacks:
            point.gradient = np.concatenate((point.gradient, np.zeros(self.slacks)))
        point.slope = largest(point.gradient)
        if self._constant_jacobian is not None:
            point.jacobian, is_defined = self._constant_jacobian, True
        else:
            point.jacobian = self.scaling.jacobian(self.layout.stack(point.user.jacobians))
            is_defined = is_finite(point.jacobian)
        if not (point.slope < math.inf and is_defined):
            return False
        if self.has_differences and self.m > self.slacks + 1:
            without_false_rank(
                point, self.slacks, self._constraint_errors(point), self.steps(point.user)
            )
        return True

    def scales_at(self, point: Point) -> Array:
        """Return each variable's typical scale at this point."""
        return self.scales.at(point.w[: self.n])

    def widest_scales(self, point: Point) -> Array:
        """Widen the scales to the user's unit, so that no guess hides what lies beyond it."""
        return np.maximum(self.scales_at(point), self.scaling.variables(np.ones(self.n)))

    def all_scales(self, point: Point) -> Array:
        """Return the scale of each variable and then each slack, but at least 1."""
        scales = np.maximum(self.scales_at(point), 1.0)
        if not self.slacks:
            return scales
        terms = (abs(point.jacobian) @ scales)[: self.slacks]
        return np.concatenate(
            (scales, np.maximum(np.minimum(np.abs(self._nearer_bounds), terms), 1.0))
        )

    def excess(self, point: Point) -> Array:
        """How far each constraint is beyond its bounds, in the user's units."""
        if point.excess is None:  # No view of the model changes it.
            constr, (lower, upper) = point.user.constr[self.layout.constraints], self.user_bounds
            nearest = np.minimum(np.maximum(constr, lower), upper) if self.slacks else lower
            point.excess = constr - nearest
        return point.excess

    def violations(self, point: Point) -> Array:
        """The scaled size of each excess. Unlike the residual, no slack enters it."""
        return np.abs(self.scaling.constraints(self.excess(point)))

    def violation(self, point: Point) -> float:
        return length(self.violations(point))

    def penalty(self, point: Point, y: Array) -> float:
        """More than the violation can win in the objective, if y are the multipliers."""
        return 2 * float(np.abs(y).dot(self.violations(point)))

    def user_multipliers(self, y: Array) -> Array:
        """Convert y to one multiplier for each of the user's constraints."""
        return self.layout.by_user_constraint(self.scaling.user_multipliers(y))

    def steps(self, sample: Sample) -> Array:
        """The scaled difference steps behind the sample's derivatives."""
        return self.variables(sample.estimates[0].steps)

    def is_unresolved(self, before: Point, after: Point) -> bool:
        """Whether forward differences are too coarse to tell one point from the other."""
        if not self.is_forward:
            return False
        return largest((after.user.x - before.user.x) / before.user.estimates[0].steps) < UNRESOLVED

    def errors(self, sample: Sample) -> Array:
        """Return the unscaled error in each value: its rounding, and any measured noise."""
        return self.model.rounding(sample) + self.calibration.noise

    def has_noise_at(self, point: Point) -> bool:
        """Whether the noise that was measured, wherever that was, is far above rounding here."""
        return bool((self.calibration.noise > NOISY * self.model.rounding(point.user)).any())

    def _constraint_errors(self, point: Point) -> Array:
        return self.scaling.constraints(self.errors(point.user)[1:][self.layout.constraints])

    def has_lost_jacobian(self, point: Point) -> bool:
        """Whether difference steps change a violated constraint by little more than its error."""
        changes = abs(point.jacobian) @ self.steps(point.user)
        return bool(
            self.excess(point)[changes <= UNRESOLVED * self._constraint_errors(point)].any()
        )

    def lagrangian_noise(self, sample: Sample, multipliers: Array) -> float:
        """The scaled error in one value of the Lagrangian, with these of the user's multipliers."""
        errors = self.errors(sample)
        return self.scaling.objective(errors.item(0) + float(np.abs(multipliers).dot(errors[1:])))

    def noise(self, point: Point) -> tuple[float, float]:
        """The changes in the objective and in the infeasibility that may be only error."""
        objective = self._rounding * abs(point.objective) + self._noise[0]
        objective += self.scaling.objective(getattr(point.user.fit, "rounding", 0.0))
        infeasibility = self._rounding * length(point.w) + self._noise[1]
        return ROUNDING_MARGIN * objective, ROUNDING_MARGIN * infeasibility

    def is_within_noise(self, point: Point) -> bool:
        """Whether the violation is well below the error that was measured in the constraints."""
        return self.is_noisy and self.violation(point) < UNSEEN_VIOLATION * self._noise[1]

    def recalibrated(self, calibration: Calibration) -> "SlackProblem":
        """Make a view with other noise or difference steps, and the same typical scales."""
        problem = copy.copy(self)
        problem._use(calibration)
        return problem

    def differenced_again(self, point: Point) -> Point | None:
        again = copy.copy(point)
        again.user = copy.copy(point.user)
        return again if self.differentiate(again) else None

    def below(self, ceiling: float) -> "SlackProblem":
        """The problem that is undefined where the user's objective exceeds this value."""
        problem = copy.copy(self)
        problem.ceiling = ceiling
        return problem

    def within(self, funnel: float) -> "SlackProblem":
        """The problem that is undefined where the residual's norm exceeds this width."""
        problem = copy.copy(self)
        problem.funnel = funnel
        return problem

    def relaxed(self, tolerance: float, near: Point) -> "SlackProblem":
        """Widen the inequalities by half the tolerance, so that they surely have an interior.

        Without one the multipliers may not exist. It is not done from the start, because a
        solution is better strictly inside.
        """
        margin, user_unit = np.zeros(len(near.w)), self.scaling.constraints(np.ones(self.m))
        terms = row_sizes(scale_columns(near.jacobian, self.scales_at(near)))
        own_unit = np.clip(terms / 10, 1e-4, 1.0)
        margin[self.n :] = tolerance / 2 * np.minimum(own_unit, user_unit)[: self.slacks]
        margin[self.n + self.keep_feasible] = 0.0
        problem = copy.copy(self)
        problem.bounds = Bounds(
            self._given_bounds[0] - margin, self._given_bounds[1] + margin, near.w
        )
        return problem

    def _use(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.is_noisy = calibration.is_noisy
        noise = calibration.noise
        self.is_forward = any(s.differences.order(calibration) == 1 for s in self.model.stencils)
        of_constraints = self.scaling.constraints(noise[1:][self.layout.constraints])
        self._noise = self.scaling.objective(noise.item(0)), length(of_constraints)
