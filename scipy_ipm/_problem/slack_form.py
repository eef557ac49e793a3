"""The problem that every method sees: min f(x) subject to c(x) - s = 0 and bounds on (x, s).

Fixed variables and rows without limits are gone, equality rows have a constant for s, and
everything is in the solver's units.
"""

import copy
import math
from collections.abc import Callable

import numpy as np

from .._linalg.matrices import is_finite, to_dense
from .._numbers import EPS, Array, largest, length
from .differences import Interior
from .function import NotFiniteError
from .layout import Layout
from .model import Model, push_inside
from .point import Bounds, Point
from .scaling import choose_units

ROUNDING_MARGIN = 10.0


class SlackProblem:
    """Read-only: shape, bounds, values and derivatives. A changed problem is a new object."""

    def __init__(self, model: Model, x: Array, slack_push: float) -> None:
        self._model = model
        self.layout = layout = Layout(model)
        self.n, self.slacks, self.m, self.kept = layout.n, layout.slacks, layout.m, layout.kept
        self.has_only_linear_rows = model.has_only_linear_rows
        self.has_differences = bool(model.differences)
        self._interior = Interior(model.is_inside, x) if self.kept.size else None
        self.units = units = choose_units(model, layout, x, self._interior)
        self._noise = self._measured_noise()

        self.user_limits = model.row_lower[layout.rows], model.row_upper[layout.rows]
        lower, upper = map(units.rows, self.user_limits)
        self._equality_values = np.concatenate((np.zeros(self.slacks), lower[self.slacks :]))
        self.slack_limits = lower, upper = lower[: self.slacks], upper[: self.slacks]
        self.slack_centre = (lower + upper) / 2
        values = units.rows(model.rows(x)[layout.rows])[: self.slacks]
        w = np.concatenate((layout.free_part(x), push_inside(values, lower, upper, slack_push)))
        self._limits = (
            np.concatenate((layout.free_part(model.box.lower), lower)),
            np.concatenate((layout.free_part(model.box.upper), upper)),
        )
        self.bounds = Bounds(*self._limits, w)
        self._linear_start: Point | None = None
        start = self.point_at(w)
        if start is None:
            raise NotFiniteError("the problem")
        self.start = start
        if self.has_only_linear_rows:
            self._linear_start = start

    def point_at(self, w: Array) -> Point | None:
        """The values and first derivatives at w. None where they are not finite."""
        point = self.evaluate(w)
        return point if point is not None and self.differentiate(point) else None

    def row_values(self, w: Array) -> Array:
        """c(x), without calling the objective."""
        rows = self._model.rows(self.layout.full_x(w[: self.n]))
        return self.units.rows(rows[self.layout.rows])

    def evaluate(
        self, w: Array, adjust_slacks: Callable[[Array, Array], None] | None = None
    ) -> Point | None:
        """The values at w. `adjust_slacks` may change the slacks in place, given their rows."""
        point, n, bounds = Point(), self.n, self.bounds
        point.w = w = bounds.clip(w) if bounds.count else w
        point.user_x = x = self.layout.full_x(w[:n])
        point.user_rows = self._model.rows(x)
        point.residual = residual = self.units.rows(point.user_rows[self.layout.rows])
        if self.slacks:
            slacks, values = w[n:], residual[: self.slacks]
            if adjust_slacks is not None:
                adjust_slacks(slacks, values)
            if self.kept.size:  # Feasible paper, (3.6).
                slacks[self.kept] = values[self.kept]
            values -= slacks
        if self.m > self.slacks:
            residual -= self._equality_values
        point.infeasibility = length(residual) if self.m else 0.0
        point.distance = distance = bounds.distance(w)
        point.barrier = bounds.barrier(distance)
        if not math.isfinite(point.infeasibility + point.barrier):  # As outside a kept row.
            return None
        point.user_fun = self._model.objective.value(x)
        point.objective = self.units.objective(point.user_fun.item())
        return point if math.isfinite(point.objective) else None

    def differentiate(self, point: Point) -> bool:
        """Add first derivatives to the point. False if they are not finite."""
        model, x = self._model, point.user_x
        gradient = model.objective.jacobian(x, point.user_fun, self._interior)
        point.user_gradient = to_dense(gradient)[0]
        point.gradient = self.units.objective(self.layout.free_part(point.user_gradient))
        if self.slacks:
            point.gradient = np.concatenate((point.gradient, np.zeros(self.slacks)))
        point.slope = largest(point.gradient)
        if (same := self._linear_start) is not None:
            point.jacobian, point.user_jacobians = same.jacobian, same.user_jacobians
            return point.slope < math.inf
        point.user_jacobians = [
            constraint.jacobian(x, point.user_rows[block])
            for constraint, block in zip(model.constraints, model.blocks, strict=True)
        ]
        point.jacobian = self.units.jacobian(self.layout.stack(point.user_jacobians))
        return point.slope < math.inf and is_finite(point.jacobian)

    def user_multipliers(self, y: Array) -> Array:
        """One for each of the user's rows."""
        return self.layout.by_user_row(self.units.user_multipliers(y))

    def noise(self, point: Point) -> tuple[float, float]:
        """The changes in the objective and in the infeasibility that may be only error."""
        objective = self._model.objective.precision * abs(point.objective) + self._noise[0]
        infeasibility = EPS * length(point.w) + self._noise[1]
        return ROUNDING_MARGIN * objective, ROUNDING_MARGIN * infeasibility

    def with_noise_measured(self, point: Point) -> tuple["SlackProblem", Point | None]:
        """Measure the noise at a point and fit the differences to it.

        With the problem comes the point differentiated anew, or None if nothing has changed.
        """
        has_changed = self._model.adapt_to_noise(point, self._interior)
        problem, again = copy.copy(self), copy.copy(point)
        problem._noise = self._measured_noise()
        return problem, again if has_changed and problem.differentiate(again) else None

    def relaxed(self, tolerance: float) -> "SlackProblem":
        """With the inequalities wider by half the tolerance, so that they surely have an interior.

        Without one the multipliers may not exist. It is not done from the start, because a
        solution is better strictly inside.
        """
        margin, row_units = np.zeros(len(self.start.w)), self.units.rows(np.ones(self.m))
        margin[self.n :] = tolerance / 2 * np.minimum(1.0, row_units[: self.slacks])
        margin[self.n + self.kept] = 0.0
        problem = copy.copy(self)
        problem.bounds = Bounds(self._limits[0] - margin, self._limits[1] + margin, self.start.w)
        return problem

    def _measured_noise(self) -> tuple[float, float]:
        rows = np.concatenate([np.zeros(0), *(c.noise for c in self._model.constraints)])
        objective = self.units.objective(self._model.objective.noise.item())
        return objective, length(self.units.rows(rows[self.layout.rows]))
