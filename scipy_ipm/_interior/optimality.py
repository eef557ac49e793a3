"""How good an iterate is, judged in the same way for every method."""

from enum import Enum, auto

import numpy as np

from .._numbers import EPS, Array, largest, largest_finite
from .._problem.curvature import Curvature
from .._problem.model import Model
from .._problem.slack_form import SlackProblem
from .error_bounds import differencing_error, rounding_error, row_error
from .iterate import Iterate

ROUNDING_MARGIN = 10.0
NOISE_MARGIN = 5.0
# Errors relative to the objective's slope:
NEAR = 1e-3  # From here on the error bounds are worth working out.
ACCEPTABLE = 1e-6  # Passes once no step improves on it.
FORWARD_LIMIT = 2e-5  # Forward differences that are worse than this give way to central ones.
ROUNDING_LIMIT = 5e-5  # Rounding excuses no more than this.
LOST_IN_NOISE = 1e-2  # Central differences that are worse than this show nothing.
# Violations:
ACCEPTABLE_VIOLATION = 1e-7
EXCUSABLE_VIOLATION = 5e-6  # By rounding, relative to a row's size.
RELATIVE_VIOLATION = 1e-3  # Of a row's terms, far out.
FALLING = 1e-4


class Quality(Enum):
    NOT_OPTIMAL = auto()
    UNRESOLVED = auto()
    """Stationary as far as these differences show, but they are too coarse to be believed."""
    WITHIN_PRECISION = auto()
    WITHIN_TOLERANCE = auto()


class Optimality:
    """The tolerance is in the user's units, or tighter where those make a function tiny."""

    def __init__(
        self, model: Model, problem: SlackProblem, curvature: Curvature, gtol: float
    ) -> None:
        self._model, self._problem, self._curvature, self._gtol = model, problem, curvature, gtol
        self._unit = min(1.0, problem.units.objective(1.0))
        self._row_weights = np.maximum(1.0, problem.units.rows(np.ones(problem.m)))
        self._has_tiny_rows = largest(self._row_weights) > 1
        self._lower, self._upper = problem.user_limits
        self._first_slope = max(largest(problem.start.gradient), 1.0)

    def quality(self, iterate: Iterate) -> Quality:
        problem, slope = self._problem, self._slope(iterate)
        near = max(NEAR, self._gtol) * (self._first_slope if problem.has_differences else slope)
        if iterate.is_saddle or iterate.dual_error > near or iterate.complementarity > near:
            return Quality.NOT_OPTIMAL
        allowed = max(self._gtol, EPS) * slope
        if self._complementarity(iterate, allowed) > allowed or not self.is_feasible(iterate, 0.0):
            return Quality.NOT_OPTIMAL
        tolerance, noise = self._gtol * self._unit, self._noise(iterate)
        is_within = iterate.dual_error <= tolerance
        if not is_within and not self._is_stationary(iterate, tolerance + noise):
            return Quality.NOT_OPTIMAL
        if not self._is_credible(iterate):
            return Quality.NOT_OPTIMAL
        if not self._can_trust(iterate, noise):
            return Quality.UNRESOLVED
        is_within = is_within and self.worst_violations(iterate)[1] <= self._gtol
        return Quality.WITHIN_TOLERANCE if is_within else Quality.WITHIN_PRECISION

    def breaks_inequality(self, iterate: Iterate) -> bool:
        return bool(self._violations(iterate)[: self._problem.slacks].any())

    def is_acceptable(self, iterate: Iterate, tolerance: float = ACCEPTABLE) -> bool:
        """Whether an iterate on which no step improves counts as a solution."""
        slope, noise = self._slope(iterate), self._noise(iterate)
        allowed = max(tolerance, ACCEPTABLE, self._gtol) * slope
        return (
            self._complementarity(iterate, allowed) <= allowed + largest(noise)
            and self._is_stationary(iterate, allowed + noise)
            and self._can_trust(iterate, noise)
            and self.is_feasible(iterate)
            and self._is_credible(iterate)
        )

    def is_feasible(self, iterate: Iterate, tolerance: float = ACCEPTABLE_VIOLATION) -> bool:
        """To the tolerance, or to the rounding errors of the rows."""
        problem, point, tolerance = self._problem, iterate.point, max(tolerance, self._gtol)
        if self.worst_violations(iterate)[1] <= tolerance:
            return True
        sizes = np.maximum(
            problem.units.user_rows(np.ones(problem.m)),
            np.abs(point.user_rows[problem.layout.rows]),
        )
        excuse = np.minimum(
            ROUNDING_MARGIN * row_error(self._model, iterate), EXCUSABLE_VIOLATION * sizes
        )
        return bool(np.all(self._violations(iterate) <= tolerance / self._row_weights + excuse))

    def is_relatively_feasible(self, iterate: Iterate) -> bool:
        """Whether the violations of a diverging iterate are small beside the rows' terms."""
        terms = row_error(self._model, iterate) / EPS
        return bool(
            np.all(self._violations(iterate) <= ACCEPTABLE_VIOLATION + RELATIVE_VIOLATION * terms)
        )

    def worst_violations(self, iterate: Iterate) -> tuple[float, float]:
        """In the user's units, and with tiny rows weighted up."""
        if not self._problem.m:
            return 0.0, 0.0
        violations = self._excess(iterate)
        worst = largest_finite(violations)
        return worst, largest(violations * self._row_weights) if self._has_tiny_rows else worst

    def relative_error(self, iterate: Iterate) -> float:
        return max(iterate.dual_error, iterate.complementarity) / self._slope(iterate)

    def _slope(self, iterate: Iterate) -> float:
        return max(self._unit, iterate.point.slope)

    def _violations(self, iterate: Iterate) -> Array:
        return np.abs(self._excess(iterate))

    def _excess(self, iterate: Iterate) -> Array:
        rows = iterate.point.user_rows[self._problem.layout.rows]
        if not self._problem.slacks:
            return rows - self._lower
        return rows - np.minimum(np.maximum(rows, self._lower), self._upper)

    def _noise(self, iterate: Iterate) -> Array:
        return NOISE_MARGIN * differencing_error(self._model, iterate, self._curvature.latest)

    def _is_stationary(self, iterate: Iterate, allowed: Array) -> bool:
        limit = ROUNDING_LIMIT * self._slope(iterate)
        excess = np.abs(iterate.dual_residual) - allowed
        if excess.max(initial=0.0) > limit:
            return False
        return bool(
            (excess <= ROUNDING_MARGIN * rounding_error(iterate, self._curvature.latest)).all()
        )

    def _can_trust(self, iterate: Iterate, noise: Array) -> bool:
        problem, point, slope = iterate.problem, iterate.point, self._slope(iterate)
        if not problem.has_differences:
            return True
        if self._model.forward_differences() is not None:
            return largest(noise) <= max(FORWARD_LIMIT, self._gtol) * slope
        # The first slope may itself have been noise, so only the change in f can vouch for it.
        change = abs(point.objective - problem.start.objective) - problem.noise(point)[0]
        distance = largest(point.user_x - problem.start.user_x)
        seen = min(self._first_slope, change / distance) if distance else 0.0
        return largest(noise) <= LOST_IN_NOISE * max(seen, slope)

    def _complementarity(self, iterate: Iterate, allowed: float) -> float:
        """With the rows' own values for the slacks, and no blame for the last bit of a distance."""
        problem, point, bounds = iterate.problem, iterate.point, iterate.problem.bounds
        if not bounds.count or iterate.complementarity > 1e6 * allowed:
            return iterate.complementarity
        w = point.w.copy()
        w[problem.n :] += point.residual[: problem.slacks]
        room = np.minimum(bounds.distance(w) - ROUNDING_MARGIN * bounds.gap, point.distance + 1.0)
        return largest(np.maximum(room, 0.0) * iterate.z)

    def _is_credible(self, iterate: Iterate) -> bool:
        """Rules out two ways for the residuals to be small at a point that solves nothing."""
        point, size = iterate.point, max(self._unit, abs(iterate.point.objective))
        # Far out, as in -log x, a slope below the tolerance can still lower f without limit.
        if largest(point.w) > 1 / FALLING:
            gain = max(largest(iterate.dual_residual * point.w), iterate.complementarity)
            if (
                gain > max(FALLING, self._gtol) * size
                and largest(point.gradient * point.w) < 1e3 * gain
            ):
                return False
        # Multipliers that grow without limit end by cancelling any gradient in their rounding.
        allowed = max(ROUNDING_LIMIT, self._gtol) * self._slope(iterate)
        if not len(iterate.y):
            return True
        at_stake = largest(iterate.y * point.residual) - ACCEPTABLE * abs(point.objective)
        return max(EPS * largest(np.abs(iterate.y) @ abs(point.jacobian)), at_stake) <= allowed
