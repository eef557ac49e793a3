"""Whether an iterate solves the problem, judged in the user's units for every method alike."""

import numpy as np

from .._numbers import EPS, Array, largest, largest_finite
from .._options import Options
from .._problem.slack_form import SlackProblem
from .._status import Status
from .floors import gradient_noise, gradient_rounding, row_noise
from .iterate import Iterate

ROUNDING_MARGIN = 10.0
NOISE_MARGIN = 5.0
# Errors relative to the objective's slope:
NEAR = 1e-3  # From here on the floors are worth working out.
ACCEPTABLE = 1e-6  # Passes once no step improves on it.
FORWARD_LIMIT = 2e-5  # Forward differences that are worse than this give way to central ones.
ROUNDING_LIMIT = 5e-5  # Rounding excuses no more than this.
LOST_IN_NOISE = 1e-2  # Central differences that are worse than this show nothing.
# Violations:
ACCEPTABLE_VIOLATION = 1e-7
EXCUSABLE_VIOLATION = 5e-6  # By rounding, relative to a row's size.
ON_COURSE = 1e-3  # Of a row's terms, far out.
FALLING = 1e-4


class Optimality:
    """The tolerance is in the user's units, or tighter where those make a function tiny."""

    def __init__(self, problem: SlackProblem, options: Options) -> None:
        self._problem, self._gtol = problem, options.gtol
        self._unit = min(1.0, problem.objective_scale)
        self._row_weights = np.maximum(1.0, problem.row_scale)
        self._has_tiny_rows = largest(self._row_weights) > 1
        self._lower = problem.model.row_lower[problem.rows]
        self._upper = problem.model.row_upper[problem.rows]
        self._first_slope = max(largest(problem.start.gradient), 1.0)
        self._has_waited_to_be_inside = False

    def verdict(self, iterate: Iterate) -> Status | None:
        """A success, STALLED if only sharper differences can tell, or None to go on."""
        problem, slope = self._problem, self._slope(iterate)
        near = max(NEAR, self._gtol) * (self._first_slope if problem.model.differences else slope)
        if iterate.is_saddle or iterate.dual_error > near or iterate.complementarity > near:
            return None
        allowed = max(self._gtol, EPS) * slope
        if self._complementarity(iterate, allowed) > allowed or not self.is_feasible(iterate, 0.0):
            return None
        tolerance, noise = self._gtol * self._unit, self._noise(iterate)
        is_within = iterate.dual_error <= tolerance
        if not is_within and not self._is_stationary(iterate, tolerance + noise):
            return None
        if not self._is_credible(iterate):
            return None
        if not self._can_trust(iterate, noise):
            return Status.STALLED
        if not self._has_waited_to_be_inside and self._violations(iterate)[: problem.slacks].any():
            self._has_waited_to_be_inside = True  # One more step usually ends inside.
            return None
        is_within = is_within and self.worst_violations(iterate)[1] <= self._gtol
        return Status.CONVERGED if is_within else Status.PRECISION_REACHED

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
        sizes = np.maximum(1 / problem.row_scale, np.abs(point.user_rows[problem.rows]))
        excuse = np.minimum(
            ROUNDING_MARGIN * row_noise(problem, point), EXCUSABLE_VIOLATION * sizes
        )
        return bool(np.all(self._violations(iterate) <= tolerance / self._row_weights + excuse))

    def is_on_course(self, iterate: Iterate) -> bool:
        """Whether the violations of a diverging iterate are small beside the rows' terms."""
        terms = row_noise(self._problem, iterate.point) / EPS
        return bool(np.all(self._violations(iterate) <= ACCEPTABLE_VIOLATION + ON_COURSE * terms))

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
        rows = iterate.point.user_rows[self._problem.rows]
        if not self._problem.slacks:
            return rows - self._lower
        return rows - np.minimum(np.maximum(rows, self._lower), self._upper)

    def _noise(self, iterate: Iterate) -> Array:
        return NOISE_MARGIN * gradient_noise(self._problem, iterate)

    def _is_stationary(self, iterate: Iterate, allowed: Array) -> bool:
        limit = ROUNDING_LIMIT * self._slope(iterate)
        excess = np.abs(iterate.dual_residual) - allowed
        if excess.max(initial=0.0) > limit:
            return False
        return bool((excess <= ROUNDING_MARGIN * gradient_rounding(self._problem, iterate)).all())

    def _can_trust(self, iterate: Iterate, noise: Array) -> bool:
        problem, point, slope = self._problem, iterate.point, self._slope(iterate)
        if not problem.model.differences:
            return True
        if problem.model.forward_differences() is not None:
            return largest(noise) <= max(FORWARD_LIMIT, self._gtol) * slope
        # The first slope may itself have been noise, so only the change in f can vouch for it.
        change = abs(point.objective - problem.start.objective) - problem.noise(point)[0]
        distance = largest(point.user_x - problem.start.user_x)
        seen = min(self._first_slope, change / distance) if distance else 0.0
        return largest(noise) <= LOST_IN_NOISE * max(seen, slope)

    def _complementarity(self, iterate: Iterate, allowed: float) -> float:
        """With the rows' own values for the slacks, and no blame for the last bit of a distance."""
        problem, point, bounds = self._problem, iterate.point, self._problem.bounds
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
