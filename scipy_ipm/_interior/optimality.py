"""How good an iterate is. A solution must pass in the user's units, and in the problem's own."""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from .._linalg.matrices import row_sizes, scale_columns
from .._numbers import EPS, Array, largest, largest_finite
from .._problem.curvature import Curvature
from .._problem.model import Model
from .error_bounds import differencing_error, rounding_error, row_error
from .iterate import Iterate

ROUNDING_MARGIN = 10.0
NOISE_MARGIN = 5.0
# Errors relative to the objective's size:
NEAR = 1e-3  # From here on the error bounds are worth working out.
OWN_TOLERANCE = 1e-7
ACCEPTABLE = 1e-6  # Passes once no step improves on it.
FORWARD_LIMIT = 2e-5  # Forward differences that are worse than this give way to central ones.
ROUNDING_LIMIT = 5e-5  # Rounding excuses no more than this.
LOST_IN_NOISE = 1e-2  # Central differences that are worse than this show nothing.
CURVATURE_SHARE = 1e-4
TYPICAL_SHARE = 1e-4
SETTLED = 1e-11
ROW_SHARE = 1e-2
BOWL = 0.1
NEAR_ZERO = 1e-12
DIFFERENCED_GAIN = 1e-12
DIFFERENCED_SLOPE = 3e-6
SLOPE_SHARE = 0.3
ZSHARE, ZTOL = 1e-5, 0.1
VALUE = 0.1
BALANCE = 1e-3
ZERO = 1e-12
DEGENERATE = 1e-4
# Violations:
ACCEPTABLE_VIOLATION = 1e-7
OWN_VIOLATION = 1e-9
EXCUSABLE_VIOLATION = 5e-6  # By rounding, relative to a row's size.
RELATIVE_VIOLATION = 1e-3  # Of a row's terms, far out.


class Quality(Enum):
    NOT_OPTIMAL = auto()
    ONLY_IN_USER_UNITS = auto()
    UNRESOLVED = auto()
    """Stationary as far as these differences show, but they are too coarse to be believed."""
    WITHIN_PRECISION = auto()
    WITHIN_TOLERANCE = auto()


class Optimality:
    def __init__(self, model: Model, curvature: Curvature, gtol: float, first: Iterate) -> None:
        self.model, self.curvature, self.gtol, self.first = model, curvature, gtol, first

    def of(self, iterate: Iterate) -> "Assessment":
        return Assessment(self, iterate)

    def is_near(self, iterate: Iterate) -> bool:
        """A quick test that every solution passes."""
        near = max(NEAR, self.gtol) * max(100.0 if self.model.stencils else 1.0, iterate.point.slope)
        return not iterate.is_saddle and max(iterate.dual_error, iterate.complementarity) <= near

    def quality(self, iterate: Iterate) -> Quality:
        return self.of(iterate).quality() if self.is_near(iterate) else Quality.NOT_OPTIMAL

    def is_feasible(self, iterate: Iterate, tolerance: float = ACCEPTABLE_VIOLATION) -> bool:
        return self.of(iterate).is_feasible(tolerance)


def excess(iterate: Iterate) -> Array:
    """How far each row is beyond its limits, in the user's units."""
    problem = iterate.problem
    rows, (lower, upper) = iterate.point.user.rows[problem.layout.rows], problem.user_limits
    return rows - (np.minimum(np.maximum(rows, lower), upper) if problem.slacks else lower)


def worst_violations(iterate: Iterate) -> tuple[float, float]:
    """In the user's units, and in ours."""
    if not iterate.problem.m:
        return 0.0, 0.0
    beyond = excess(iterate)
    return largest_finite(beyond), largest_finite(iterate.problem.units.rows(beyond))


def relative_error(iterate: Iterate) -> float:
    return max(iterate.dual_error, iterate.complementarity) / max(1.0, iterate.point.slope)


class Assessment:
    """The measures of one iterate, each worked out when it is first needed."""

    def __init__(self, optimality: Optimality, iterate: Iterate) -> None:
        self._model, self._gtol = optimality.model, optimality.gtol
        self._curvature, self._first = optimality.curvature, optimality.first
        self._iterate, self._problem, self._point = iterate, iterate.problem, iterate.point

    def quality(self) -> Quality:
        gtol, problem = self._gtol, self._problem
        units = problem.units
        user_slope = max(1.0, largest(problem.layout.free_part(self._point.user.gradient)))
        allowed = max(units.objective(gtol * user_slope), 1e-14 * self._point.slope)
        if self._iterate.complementarity > 1e6 * allowed or largest(self._products) > allowed:
            return Quality.NOT_OPTIMAL
        residual = np.abs(self._iterate.dual_residual[: problem.n])
        is_within = largest(units.user_gradient(residual)) <= gtol
        if not is_within:
            beyond = residual - units.gradient(np.full(problem.n, gtol)) - self._noise[: problem.n]
            if beyond.max() > 0 and (beyond.max() > ROUNDING_LIMIT * max(1.0, self._point.slope) or not (beyond <= self._rounding[: problem.n]).all()):
                return Quality.NOT_OPTIMAL
        if not self._is_feasible_for_user(gtol):
            return Quality.NOT_OPTIMAL
        if not self._is_feasible_in_own_units(gtol) or not self._is_stationary(max(OWN_TOLERANCE, gtol)):
            return Quality.ONLY_IN_USER_UNITS
        if not self._are_differences_fine():
            return Quality.UNRESOLVED
        is_within = is_within and largest(self._violations) <= gtol
        return Quality.WITHIN_TOLERANCE if is_within else Quality.WITHIN_PRECISION

    def is_within_gain(self, gain: float, ftol: float | None) -> bool:
        """Whether little is left to gain. `gain` is what the steps suggest, in our units."""
        problem, point, size = self._problem, self._point, self.objective_size
        bowl = self._bowl
        allowed, share = 0.0, 0.0
        if problem.has_differences and self._gtol >= 1e-8:
            size = max(size, BOWL * bowl) if abs(point.objective) < NEAR_ZERO * bowl else size
            allowed, share = DIFFERENCED_GAIN * size, DIFFERENCED_SLOPE
        if ftol:
            size = max(size, min(bowl, problem.units.objective(1.0)))
            allowed = max(allowed, min(ftol * size, problem.units.objective(ftol * max(1.0, abs(point.user.fun)))))
            share = max(share, SLOPE_SHARE * np.sqrt(allowed / size) if size else 0.0)
        products = self._products.sum()
        if gain > allowed or products > max(allowed, self._gtol * size * len(self._products)):
            return False
        residual = np.abs(self._iterate.dual_residual) + self._noise_that_counts / NOISE_MARGIN
        if not ftol and not self._is_small_for_user(residual, FORWARD_LIMIT):
            return False
        return largest(residual * self._all_sizes) <= share * size and self.is_feasible(0.0) and self._has_sound_multipliers(share * size)

    @cached_property
    def _bowl(self) -> float:
        sizes = np.maximum(np.abs(self._point.w[: self._problem.n]), ROW_SHARE * self._sizes)
        return largest(self.objective_curvature / self._sizes * sizes * sizes)

    @cached_property
    def _all_sizes(self) -> Array:
        return np.concatenate((self._sizes, np.maximum(self._row_sizes[: self._problem.slacks], 1e-4)))

    @cached_property
    def _noise_that_counts(self) -> Array:
        """None for a variable that a bound holds with a far greater force."""
        return np.where(self._problem.bounds.total(self._iterate.z) > 100 * self._noise, 0.0, self._noise)

    def is_acceptable(self, tolerance: float = ACCEPTABLE) -> bool:
        """Whether an iterate on which no step improves counts as a solution."""
        return (
            self.is_feasible()
            and self._is_stationary(max(tolerance, ACCEPTABLE, self._gtol))
            and self._are_differences_fine()
        )

    def is_feasible(self, tolerance: float = ACCEPTABLE_VIOLATION) -> bool:
        """To the tolerance, or to the rounding errors of the rows."""
        tolerance = max(tolerance, self._gtol)
        if not self._is_feasible_in_own_units(tolerance):
            return False
        if self._is_feasible_for_user(tolerance):
            return True
        first = self._first.problem.units.rows(self._violations)
        return tolerance > self._gtol and largest(first) <= tolerance and self._is_feasible_in_own_units(OWN_VIOLATION)

    def is_relatively_feasible(self) -> bool:
        """Whether the violations of a diverging iterate are small beside the rows' terms."""
        terms = row_error(self._model, self._iterate) / EPS
        return self.is_feasible() or bool(np.all(self._violations <= RELATIVE_VIOLATION * terms))

    def leans_on_curvature(self) -> bool:
        """Whether the objective is so near zero that its curvature gave the measure."""
        return self._curvature_size > 1e6 * self.objective_size

    def breaks_inequality(self) -> bool:
        return bool(self._violations[: self._problem.slacks].any())

    def flat_variables(self) -> Array:
        """Those on which so little acts that a small residual says nothing about them."""
        iterate, n = self._iterate, self._problem.n
        residual = np.abs(iterate.dual_residual[:n]) + self._noise[:n]
        forces = np.maximum(self._forces, self.curvature)
        is_flat = residual >= BALANCE * forces
        # Where only the barrier acts on a variable, it balances at no minimum of the problem.
        is_flat |= np.maximum(self._row_forces, self.curvature) * self._sizes <= 10 * iterate.complementarity
        if self._problem.m:  # A variable that moves a row, and not the objective, is free to rest.
            moves_row = (1 / np.maximum(self._row_sizes, 1e-300)) @ self._jacobian * self._sizes > BALANCE
            is_flat &= ~moves_row | (np.abs(self._point.gradient[:n]) > self._noise[:n])
        return is_flat.nonzero()[0]

    @cached_property
    def curvature(self) -> Array:
        """|H| times the variables' sizes, or as much of that as recent steps have shown."""
        return self._curvature.evidence(self._problem, self._sizes)

    @cached_property
    def objective_curvature(self) -> Array:
        return self._curvature.of_objective(self._problem, self._sizes)

    @cached_property
    def objective_size(self) -> float:
        """What changes in the objective are measured against."""
        point, n = self._point, self._problem.n
        sizes = np.maximum(np.abs(point.w[:n]), TYPICAL_SHARE * np.maximum(self._sizes, self._first_sizes))
        return max(VALUE * abs(point.objective), largest(point.gradient[:n] * sizes))

    def _is_stationary(self, tolerance: float) -> bool:
        iterate, problem, point = self._iterate, self._problem, self._point
        size = self.objective_size
        sizes = self._all_sizes
        gains = (np.abs(iterate.dual_residual) - self._noise) * sizes
        gains[: problem.n] -= SETTLED * self.objective_curvature * self._sizes
        # Where the objective and its curvature vanish together, only its fall gives a size.
        fall = problem.units.objective(abs(self._first.point.user.fun - point.user.fun))
        allowed = tolerance * size
        is_small = self._is_small_for_user(iterate.dual_residual, FORWARD_LIMIT)
        if is_small:
            allowed = max(allowed, min(tolerance * 1e-7 * fall, DEGENERATE * self._curvature_size))
        if abs(point.objective) <= ZSHARE * tolerance * min(self._bowl, 1e3 * fall) and is_small:
            allowed = max(allowed, ZTOL * tolerance * self._bowl)
        if not size and not self._curvature_size:
            allowed = tolerance
        if gains.max(initial=0.0) > allowed and not (
            (gains - np.minimum(self._rounding * sizes, max(ROUNDING_LIMIT * size, 1e-12 * self._curvature_size))).max() <= allowed
        ):
            return False
        if largest(self._products) > max(allowed / 10, 0.01*SETTLED * self._curvature_size) + largest(self._noise * sizes) * (tolerance >= ACCEPTABLE):
            return False
        return self._has_sound_multipliers(allowed)

    def _has_sound_multipliers(self, allowed: float) -> bool:
        iterate, point, size = self._iterate, self._point, self.objective_size
        if not self._problem.m:
            return True
        # Multipliers that grow without limit end by cancelling any gradient in their rounding.
        at_stake = largest(iterate.y * point.residual) - ACCEPTABLE * abs(point.objective)
        rounding = EPS * largest(self._row_forces * self._sizes)
        return max(rounding, at_stake) <= max(ROUNDING_LIMIT * size, allowed)

    def _are_differences_fine(self) -> bool:
        problem, point = self._problem, self._point
        if not problem.has_differences:
            return True
        noise = self._noise_that_counts[: problem.n]
        error, size = largest(noise * self._sizes), self.objective_size
        if self._model.forward_differences() is not None:
            limit = max(FORWARD_LIMIT, self._gtol)
            is_zero = abs(point.objective) <= ZERO * min(self._curvature_size, problem.units.objective(abs(self._first.point.user.fun)) * 1e3)
            is_fine = error <= limit * size or is_zero or not size
            return is_fine and self._is_small_for_user(noise, limit)
        # The slope may itself be noise, so only the change in f can vouch for it.
        change = problem.units.objective(abs(point.user.fun - self._first.point.user.fun))
        seen = change - problem.noise(point)[0]
        return error <= LOST_IN_NOISE * max(seen, size) or not size

    def _is_small_for_user(self, errors: Array, share: float) -> bool:
        """Whether these errors in the gradient are within a share of it, or of 1 if that is more."""
        problem = self._problem
        slope = max(1.0, largest(problem.layout.free_part(self._point.user.gradient)))
        return largest(problem.units.user_gradient(errors[: problem.n])) <= share * slope

    def _is_feasible_for_user(self, tolerance: float) -> bool:
        if largest(self._violations) <= tolerance:
            return True
        return bool((self._violations <= tolerance + self._row_rounding).all())

    def _is_feasible_in_own_units(self, tolerance: float) -> bool:
        if not largest(self._violations):
            return True
        violations, sizes = self._problem.units.rows(self._violations), self._row_sizes
        # A row whose slope vanishes where it holds is judged by its unit, if the way is short.
        allowed = np.maximum(0.1 * tolerance * sizes, np.minimum(tolerance, DEGENERATE * sizes))
        if (violations <= allowed).all():
            return True
        return bool((violations <= allowed + self._problem.units.rows(self._row_rounding)).all())

    @cached_property
    def _violations(self) -> Array:
        return np.abs(excess(self._iterate))

    @cached_property
    def _row_rounding(self) -> Array:
        problem = self._problem
        values = np.abs(self._point.user.rows[problem.layout.rows])
        sizes = np.maximum(self._first.problem.units.of_rows, values)
        rounding = ROUNDING_MARGIN * row_error(self._model, self._iterate)
        return np.minimum(rounding, EXCUSABLE_VIOLATION * sizes)

    @cached_property
    def _sizes(self) -> Array:
        return self._problem.sizes(self._point)

    @cached_property
    def _first_sizes(self) -> Array:
        first = self._first.problem
        return self._problem.units.variables(first.units.user_variables(first.typical))

    @cached_property
    def _jacobian(self):
        return abs(self._point.jacobian)

    @cached_property
    def _row_sizes(self) -> Array:
        sizes = np.maximum(np.abs(self._point.w[: self._problem.n]), np.maximum(ROW_SHARE * self._sizes, TYPICAL_SHARE * self._first_sizes))
        return row_sizes(scale_columns(self._jacobian, sizes))

    @cached_property
    def _row_forces(self) -> Array:
        """For each variable, from the objective and the rows."""
        return np.abs(self._point.gradient[: self._problem.n]) + np.abs(self._iterate.y) @ self._jacobian

    @cached_property
    def _forces(self) -> Array:
        return self._row_forces + self._problem.bounds.total(self._iterate.z)[: self._problem.n]

    @cached_property
    def _curvature_size(self) -> float:
        return largest(self.objective_curvature * self._sizes)

    @cached_property
    def _noise(self) -> Array:
        return NOISE_MARGIN * differencing_error(self._model, self._iterate, self._curvature.latest)

    @cached_property
    def _rounding(self) -> Array:
        return ROUNDING_MARGIN * rounding_error(self._iterate, self._curvature.latest)

    @cached_property
    def _products(self) -> Array:
        """d z, with the rows' own values for the slacks, and no blame for a distance's last bit."""
        problem, point, bounds = self._problem, self._point, self._problem.bounds
        if not bounds.count:
            return point.distance
        w = point.w.copy()
        w[problem.n :] += point.residual[: problem.slacks]
        room = np.minimum(bounds.distance(w) - ROUNDING_MARGIN * bounds.gap, point.distance + 1.0)
        return np.maximum(room, 0.0) * self._iterate.z
