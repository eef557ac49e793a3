"""The problem that every method sees: min f(x) subject to c(x) - s = 0 and bounds on (x, s).

Fixed variables and rows without limits are gone, equality rows have a constant for s, and
everything is in the solver's units.
"""

import copy
import math
from collections.abc import Callable

import numpy as np

from .._linalg.matrices import Matrix, is_finite, row_sizes, scale_columns
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest, length
from .difference_steps import find_noise, fit_steps_to_noise
from .layout import Layout
from .model import Model, Sample
from .point import Bounds, Point
from .units import Units

SIMILAR_STEP = 5.0  # Steps within this factor of each other show the same curvature.
NOISY = 1e-12  # Relative to the objective's value.


class SlackProblem:
    """Read-only: shape, bounds, values and derivatives. A changed problem is a new object."""

    def __init__(self, model: Model, layout: Layout, units: Units, near: Sample) -> None:
        """`near` is a differentiated sample from where the run starts."""
        self._model, self.layout, self.units = model, layout, units
        self.n, self.slacks, self.m, self.kept = layout.n, layout.slacks, layout.m, layout.kept
        self.has_only_linear_rows = model.has_only_linear_rows
        self.has_differences = bool(model.stencils)
        self._ceiling = math.inf
        self._read_noise(near)
        self.typical = units.variables(layout.free_part(model.box.typical))
        """The size below which each variable counts as near zero."""
        self.user_limits = layout.row_limits
        lower, upper = map(units.rows, self.user_limits)
        self._equality_values = np.concatenate((np.zeros(self.slacks), lower[self.slacks :]))
        self.slack_limits = lower, upper = lower[: self.slacks], upper[: self.slacks]
        self.slack_centre = (lower + upper) / 2
        self._limits = (
            np.concatenate((self.variables(model.box.lower), lower)),
            np.concatenate((self.variables(model.box.upper), upper)),
        )
        self.bounds = Bounds(*self._limits, self.unadjusted(near))
        self._constant_jacobian: Matrix | None = None
        if self.has_only_linear_rows:
            self._constant_jacobian = units.jacobian(layout.stack(near.jacobians))

    def variables(self, x: Array) -> Array:
        """Ours, from the user's."""
        return self.units.variables(self.layout.free_part(x))

    def user_x(self, w: Array) -> Array:
        return self.layout.full_x(self.units.user_variables(w[: self.n]))

    def unadjusted(self, sample: Sample) -> Array:
        """The w that has the sample's x, and each slack at its row's value."""
        rows = self.units.rows(sample.rows[self.layout.rows])
        return np.concatenate((self.variables(sample.x), rows[: self.slacks]))

    def point_from(self, sample: Sample) -> Point | None:
        """The point of a differentiated sample, each slack as near to its row as it can be."""
        point = self._point(self.bounds.clip(self.unadjusted(sample)), sample, None)
        return point if point is not None and self._convert_derivatives(point) else None

    def with_slacks(self, point: Point, w: Array) -> Point | None:
        """The differentiated point at w, which has the same x."""
        moved = self._point(w, point.user, None)
        if moved is not None:
            moved.gradient, moved.slope, moved.jacobian = (
                point.gradient,
                point.slope,
                point.jacobian,
            )
        return moved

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

    def last_point_near(self, point: Point, step: Array) -> Point | None:
        """The point evaluated last, differentiated, if it lies about as far off as this step."""
        if (sample := self._model.latest) is None or len(sample.rows) != len(point.user.rows):
            return None
        moved, wanted = np.abs(self.variables(sample.x) - point.w[: self.n]), np.abs(step[: self.n])
        sizes = self.sizes(point)
        longest = SIMILAR_STEP * largest(wanted / sizes) * sizes
        if not ((wanted / SIMILAR_STEP <= moved) & (moved <= longest)).all():
            return None
        self._model.differentiate(sample)
        return self.point_from(sample)

    def kept_row_values(self, w: Array) -> Array:
        """Without calling the objective."""
        rows = self._model.kept_rows(self.user_x(w))
        return self.units.rows(rows[self.layout.rows])[self.kept]

    def evaluate(
        self, w: Array, adjust_slacks: Callable[[Array, Array], None] | None = None
    ) -> Point | None:
        """The values at w. `adjust_slacks` may change the slacks in place, given their rows."""
        if self.bounds.count:
            w = self.bounds.clip(w)
        x = self.user_x(w)
        if not is_finite(x) or (self.kept.size and not self._model.is_inside(x)):
            return None
        return self._point(w, self._model.evaluate(x), adjust_slacks)

    def _point(
        self, w: Array, sample: Sample, adjust_slacks: Callable[[Array, Array], None] | None
    ) -> Point | None:
        point = Point()
        point.w, point.user = w, sample
        point.residual = residual = self.units.rows(sample.rows[self.layout.rows])
        if self.slacks:
            slacks, values = w[self.n :], residual[: self.slacks]
            if adjust_slacks is not None:
                adjust_slacks(slacks, values)
            if self.kept.size:  # Feasible paper, (3.6).
                slacks[self.kept] = values[self.kept]
            values -= slacks
        if self.m > self.slacks:
            residual -= self._equality_values
        point.infeasibility = length(residual) if self.m else 0.0
        point.distance = distance = self.bounds.distance(w)
        point.barrier = self.bounds.barrier(distance)
        point.objective = self.units.objective(sample.fun)
        is_defined = math.isfinite(point.infeasibility + point.barrier + point.objective)
        return point if is_defined and sample.fun <= self._ceiling else None

    def differentiate(self, point: Point) -> bool:
        """Add first derivatives to the point. False if they are not finite."""
        self._model.differentiate(point.user)
        return self._convert_derivatives(point)

    def _convert_derivatives(self, point: Point) -> bool:
        point.gradient = self.units.gradient(self.layout.free_part(point.user.gradient))
        if self.slacks:
            point.gradient = np.concatenate((point.gradient, np.zeros(self.slacks)))
        point.slope = largest(point.gradient)
        if self._constant_jacobian is not None:
            point.jacobian = self._constant_jacobian
            return point.slope < math.inf
        point.jacobian = self.units.jacobian(self.layout.stack(point.user.jacobians))
        return point.slope < math.inf and is_finite(point.jacobian)

    def sizes(self, point: Point) -> Array:
        """Of each variable at this point."""
        return np.maximum(np.abs(point.w[: self.n]), self.typical)

    def user_multipliers(self, y: Array) -> Array:
        """One for each of the user's rows."""
        return self.layout.by_user_row(self.units.user_multipliers(y))

    def noise(self, point: Point) -> tuple[float, float]:
        """The changes in the objective and in the infeasibility that may be only error."""
        objective = self._model.objective.precision * abs(point.objective) + self._noise[0]
        infeasibility = EPS * length(point.w) + self._noise[1]
        return ROUNDING_MARGIN * objective, ROUNDING_MARGIN * infeasibility

    def with_noise_measured(self, point: Point) -> tuple["SlackProblem", bool]:
        """With the problem comes whether the noise is more than was known."""
        has_grown, problem = find_noise(self._model, point.user), copy.copy(self)
        problem._read_noise(point.user)
        return problem, has_grown

    def with_steps_refitted(self, point: Point) -> Point | None:
        """The point differenced anew, with steps that suit the noise. None if they are the same."""
        has_changed = fit_steps_to_noise(self._model, point.user)
        return self._differenced_again(point) if has_changed else None

    def with_finer_differences(self, point: Point) -> Point | None:
        """The point differenced to fourth order. None if that is no change."""
        fit_steps_to_noise(self._model, point.user)
        changes = [s.differences.extrapolate(point.user.x) for s in self._model.stencils]
        return self._differenced_again(point) if any(changes) else None

    def _differenced_again(self, point: Point) -> Point | None:
        again = copy.copy(point)
        again.user = copy.copy(point.user)
        return again if self.differentiate(again) else None

    def shorten_steps(self) -> None:
        """For use among kinks. Noisy functions keep their difference steps."""
        for stencil in () if self.is_noisy else self._model.stencils:
            stencil.differences.shorten()

    def rescaled(self, change: Units, typical: Array, near: Sample) -> "SlackProblem":
        """In new units, and with new typical sizes. Both are measured in the present units."""
        self._model.box.typical[self.layout.free] = self.units.user_variables(typical)
        problem = SlackProblem(self._model, self.layout, self.units.times(change), near)
        problem._ceiling = self._ceiling
        return problem

    def below(self, ceiling: float) -> "SlackProblem":
        """The problem that is undefined where the user's objective exceeds this value."""
        problem = copy.copy(self)
        problem._ceiling = ceiling
        return problem

    def relaxed(self, tolerance: float, near: Point) -> "SlackProblem":
        """With the inequalities wider by half the tolerance, so that they surely have an interior.

        Without one the multipliers may not exist. It is not done from the start, because a
        solution is better strictly inside.
        """
        margin, user_unit = np.zeros(len(near.w)), self.units.rows(np.ones(self.m))
        terms = row_sizes(scale_columns(near.jacobian, np.maximum(np.abs(near.w[: self.n]), 0.01)))
        own_unit = np.clip(terms / 10, 1e-4, 1.0)
        margin[self.n :] = tolerance / 2 * np.minimum(own_unit, user_unit)[: self.slacks]
        margin[self.n + self.kept] = 0.0
        problem = copy.copy(self)
        problem.bounds = Bounds(self._limits[0] - margin, self._limits[1] + margin, near.w)
        return problem

    def _read_noise(self, near: Sample) -> None:
        model, objective = self._model, self._model.objective
        self._noise, self.is_noisy = (0.0, 0.0), objective.precision > EPS
        """Whether the objective's error is well above the rounding of double precision."""
        if model.variation is not None:
            rows = np.concatenate([np.zeros(0), *(c.noise for c in model.constraints)])
            noise = objective.noise.item()
            self._noise = (
                self.units.objective(noise),
                length(self.units.rows(rows[self.layout.rows])),
            )
            # In a sum of squares, cancellation leaves the root of value times variation to round.
            value, variation = abs(near.fun), model.variation.item(0)
            cancelled = EPS * math.sqrt(variation) * math.sqrt(value + 1e-6 * variation)
            self.is_noisy |= noise > max(NOISY * value, ROUNDING_MARGIN * cancelled)
