"""How good an iterate is. A solution must pass in the user's units, and in the problem's own.

The second test has no "1" in it. It weighs each residual by its variable's size, and compares
that with the size of the objective there.
"""

import math
from enum import Enum, auto

import numpy as np

from .._curvature.curvature import Curvature
from .._interior.iterate import Iterate
from .._numbers import EPS, Array, largest, largest_finite
from .._problem.model import Model
from .measures import NOISE_MARGIN, Measures

# Errors in the gradient, relative to the objective's size:
DEFAULT_TOLERANCE = 1e-8
NEAR = 1e-3  # From here on an iterate is worth a close look.
OWN_TOLERANCE = 1e-7
ACCEPTABLE = 1e-6  # Passes once no step improves on it.
FORWARD_LIMIT = 2e-5  # Forward differences that are worse than this give way to central ones.
ROUNDING_LIMIT = 5e-5  # Rounding excuses no more than this.
LOST_IN_NOISE = 1e-2  # Central differences that are worse than this show nothing.
# Where the objective's value and slope vanish, relative to its curvature:
SETTLED = 1e-11  # Newton's step, relative to the variable's size.
ZERO = 1e-12  # The objective's value.
DEGENERATE = 1e-4  # The step, where the curvature vanishes too.
FALL_SHARE = 1e-10  # The slope, relative to the objective's whole fall, once no step gains more.
BALANCE = 1e-3  # Of the forces on a variable, beyond which they are not seen to cancel.
SAME_NOISE = 0.1  # The distance, relative to the variables, over which a measured noise holds.
# What is left to gain:
DIFFERENCED_GAIN = 1e-12  # Forward differences show little more.
DIFFERENCED_SLOPE = 1e-5
SLOPE_SHARE = 0.3
FLAT_GAIN = 3.0  # Times what `ftol` allows, as a variable changes by its size.
FLAT_SLOPE = 3e-6
# Violations:
ACCEPTABLE_VIOLATION = 1e-7
OWN_VIOLATION = 0.1  # Times the tolerance.
DEGENERATE_ROW = 1e-5
RELATIVE_VIOLATION = 1e-3  # Of a row's terms, far out.


class Quality(Enum):
    NOT_OPTIMAL = auto()
    ONLY_IN_USER_UNITS = auto()
    UNRESOLVED = auto()
    """Stationary as far as these differences show, but they are too coarse to be believed."""
    WITHIN_PRECISION = auto()
    WITHIN_TOLERANCE = auto()


class Optimality:
    """`first` is the user's start."""

    def __init__(self, model: Model, curvature: Curvature, gtol: float, first: Iterate) -> None:
        self.model, self.curvature, self.gtol, self.first = model, curvature, gtol, first
        self._near = max(NEAR, gtol)
        self._least_slope = 100.0 if model.stencils else 1.0  # Noise may dwarf a small slope.
        self._latest: Assessment | None = None

    def of(self, iterate: Iterate, afresh: bool = False) -> "Assessment":
        if afresh or self._latest is None or self._latest.iterate is not iterate:
            self._latest = Assessment(iterate, self)
        return self._latest

    def is_near(self, iterate: Iterate) -> bool:
        """A quick test that every solution passes."""
        near = self._near * max(self._least_slope, iterate.point.slope)
        return iterate.dual_error <= near >= iterate.complementarity and not iterate.is_saddle

    def quality(self, iterate: Iterate) -> Quality:
        if not self.is_near(iterate):
            return Quality.NOT_OPTIMAL
        if (
            not self.model.stencils
            and iterate.dual_error > ROUNDING_LIMIT * max(1.0, iterate.point.slope)
            and self.gtol < ACCEPTABLE
        ):
            return Quality.NOT_OPTIMAL
        return self.of(iterate).quality()

    def is_feasible(self, iterate: Iterate, tolerance: float = ACCEPTABLE_VIOLATION) -> bool:
        return self.of(iterate).is_feasible(tolerance)


def relative_error(iterate: Iterate) -> float:
    return max(iterate.dual_error, iterate.complementarity) / max(1.0, iterate.point.slope)


class Assessment(Measures):
    def __init__(self, iterate: Iterate, optimality: Optimality) -> None:
        super().__init__(iterate, optimality.first, optimality.model, optimality.curvature)
        self._gtol = optimality.gtol

    def quality(self) -> Quality:
        gtol, problem, iterate = self._gtol, self.problem, self.iterate
        allowed = max(problem.units.objective(gtol * self.user_slope), 1e-14 * self.point.slope)
        if iterate.complementarity > 1e6 * allowed or largest(self.products) > allowed:
            return Quality.NOT_OPTIMAL
        residual = np.abs(iterate.dual_residual[: problem.n])
        is_within = largest(problem.units.user_gradient(residual)) <= gtol
        if not (is_within or self._is_excused(residual)) or not self._is_feasible_for_user(gtol):
            return Quality.NOT_OPTIMAL
        if not self._is_feasible_in_own_units(gtol) or not self._is_stationary(OWN_TOLERANCE):
            return Quality.ONLY_IN_USER_UNITS
        if not self._are_differences_fine():
            return Quality.UNRESOLVED
        is_within = is_within and largest(self.user_violations) <= gtol
        return Quality.WITHIN_TOLERANCE if is_within else Quality.WITHIN_PRECISION

    def is_acceptable(self, tolerance: float = ACCEPTABLE) -> bool:
        """Whether an iterate on which no step improves counts as a solution."""
        tolerance = max(tolerance, ACCEPTABLE)
        return (
            self.is_feasible() and self._is_stationary(tolerance) and self._are_differences_fine()
        )

    def has_little_to_gain(self, gain: float, ftol: float | None) -> bool:
        """Whether f is within `ftol` of its least, or within what noise and differences can show.

        `gain` is what the last steps suggest is left. They can miss a flat valley, so the
        gradient too must be small: at a curvature like the objective's size, it gains no more.
        """
        problem, point, size = self.problem, self.point, self.objective_size
        allowed, slope = 0.0 if problem.has_differences else problem.noise(point)[0], 0.0
        if ftol:
            size = max(
                size, abs(point.objective), min(self.quadratic_term, problem.units.objective(1.0))
            )
            user = problem.units.objective(ftol * max(1.0, abs(point.user.fun)))
            allowed = max(allowed, min(ftol * size, user))
        elif (
            self._model.began_forward
            and self._gtol >= DEFAULT_TOLERANCE
            and self._is_small_for_user(self.iterate.dual_residual, FORWARD_LIMIT)
            and self._is_small_for_user(self._likely_residual(), FORWARD_LIMIT)
        ):
            if abs(point.objective) < ZERO * self.quadratic_term:
                size = 0.03 * self.quadratic_term
            allowed, slope = max(allowed, DIFFERENCED_GAIN * size), DIFFERENCED_SLOPE * size
        if gain > allowed:
            return False
        if problem.is_noisy and not problem.has_differences:
            size = max(size, min(self.quadratic_term, self.objective_fall))
        slope = max(slope, SLOPE_SHARE * math.sqrt(allowed * size))
        if ftol and gain and not problem.is_noisy:
            # While steps still gain, the valley may have no curvature at all.
            slope = min(slope, max(FLAT_GAIN * allowed, FLAT_SLOPE * size))
        return (
            largest(self._likely_residual() * self.all_sizes) <= slope
            and problem.noise(point)[0] <= LOST_IN_NOISE * size
            and largest(self.products)
            <= max(allowed / (len(self.products) or 1), self._gtol * size)
            and self.is_feasible(0.0)
            and self._has_sound_multipliers(slope)
        )

    def is_feasible(self, tolerance: float = ACCEPTABLE_VIOLATION) -> bool:
        """To the tolerance, or to the rounding errors of the rows."""
        is_lenient, tolerance = tolerance > 0, max(tolerance, self._gtol)
        if not self._is_feasible_in_own_units(tolerance):
            return False
        if self._is_feasible_for_user(tolerance):
            return True
        # In very large units the user's tolerance can be out of reach.
        at_start = largest(self.first.problem.units.rows(self.user_violations))
        return (
            is_lenient and at_start <= tolerance and self._is_feasible_in_own_units(tolerance / 100)
        )

    def is_relatively_feasible(self) -> bool:
        """Whether the violations of a diverging iterate are small beside the rows' terms."""
        allowed = RELATIVE_VIOLATION * self.user_row_error / EPS
        return self.is_feasible() or bool(np.all(self.user_violations <= allowed))

    def is_in_doubt(self, ftol: float | None) -> bool:
        """Whether a success rests on coarse differences, or on noise measured far from here."""
        problem, model, x = self.problem, self._model, self.point.user.x
        if problem.has_differences:
            share = max(FORWARD_LIMIT, self._gtol)
            is_excused = ftol and not problem.is_noisy
            return not (is_excused or self._is_small_for_user(self._likely_residual(), share))
        is_measured = problem.is_noisy and model.variation is not None
        return is_measured and largest((x - model.measured_at) / model.box.sizes(x)) > SAME_NOISE

    def breaks_inequality(self) -> bool:
        slacks = self.problem.slacks
        return slacks > 0 and largest(self.user_violations[:slacks]) > 0

    def leans_on_curvature(self) -> bool:
        """Whether the objective is so near zero that the variables' sizes set its measure."""
        return self.curvature_size > 1e6 * self.objective_size

    def flat_variables(self) -> Array:
        """Those on which so little acts that a small residual says nothing about them."""
        iterate, problem, n = self.iterate, self.problem, self.problem.n
        forces = np.maximum(self.forces, self.lagrangian_curvature)
        residual = np.abs(iterate.dual_residual[:n])
        noise = self.noise[:n] if problem.has_differences else 0.0
        # Where only the barrier acts on a variable, it balances at no minimum of the problem.
        is_flat = forces * self.sizes <= 10 * iterate.complementarity
        is_flat |= residual + noise >= BALANCE * forces
        if problem.m and np.count_nonzero(is_flat):
            # A variable that moves a row, and not the objective, is free to rest anywhere.
            share = (1 / (self.row_sizes + 1e-300)) @ self.jacobian * self.sizes
            is_flat &= (share <= BALANCE) | (np.abs(self.point.gradient[:n]) > noise)
        return is_flat.nonzero()[0]

    def _is_excused(self, residual: Array) -> bool:
        """Whether differencing and rounding explain what exceeds the user's tolerance."""
        problem, n = self.problem, self.problem.n
        beyond = residual - problem.units.gradient(self._gtol)
        if problem.has_differences:
            beyond -= self.noise[:n]
        worst = beyond.item(beyond.argmax())
        if worst <= 0 or worst > ROUNDING_LIMIT * max(1.0, self.point.slope):
            return bool(worst <= 0)
        return bool((beyond <= self.rounding[:n]).all())

    def _is_stationary(self, tolerance: float) -> bool:
        """In the problem's own units."""
        iterate, size, sizes = self.iterate, self.objective_size, self.all_sizes
        tolerance = max(tolerance, self._gtol)
        allowed, product = tolerance * size, largest(self.products)
        gains = np.abs(iterate.dual_residual) * sizes
        if largest(gains) > allowed or product > allowed / 10:
            allowed = max(allowed, self._allowed_at_zero(tolerance))
            of_objective, of_rows = self.problem.noise(self.point)
            allowed = max(
                allowed, of_objective + largest(iterate.y) * of_rows * self.problem.is_noisy
            )
            if self.problem.is_noisy and tolerance >= ACCEPTABLE:
                allowed = max(allowed, self._slope_hidden_by(of_objective))
            noise = self.noise * sizes
            gains -= noise + np.minimum(
                self.rounding * sizes, max(ROUNDING_LIMIT * size, ZERO * self.curvature_size)
            )
            settled = SETTLED * self.objective_curvature * self.sizes
            if not self._is_small_for_user(iterate.dual_residual, FORWARD_LIMIT):
                settled = np.minimum(
                    settled, NEAR * self.objective_fall
                )  # Curvature may be a pole's.
            gains[: self.problem.n] -= settled
            least = max(allowed / 10, SETTLED / 100 * self.curvature_size)
            if gains.max() > allowed or product > least + largest(noise) * (
                tolerance >= ACCEPTABLE
            ):
                return False
        return self._has_sound_multipliers(allowed)

    def _slope_hidden_by(self, noise: float) -> float:
        """At a curvature like the objective's size, such a slope gains less than the noise."""
        curvature = self.objective_size
        if self._is_small_for_user(self.iterate.dual_residual, ROUNDING_LIMIT):
            curvature = max(curvature, min(self.quadratic_term, self.objective_fall))
        return math.sqrt(noise * curvature)

    def _allowed_at_zero(self, tolerance: float) -> float:
        """Where the objective and its slope vanish, its curvature and its fall give a measure."""
        if not self.objective_size and not self.curvature_size:
            return tolerance  # The objective is constant.
        if not self._is_small_for_user(self.iterate.dual_residual, FORWARD_LIMIT):
            return 0.0
        fall, quadratic = self.objective_fall, self.quadratic_term
        allowed = min(tolerance * OWN_TOLERANCE * fall, DEGENERATE * self.curvature_size)
        if abs(self.point.objective) <= tolerance / OWN_TOLERANCE * ZERO * min(
            quadratic, 1e3 * fall
        ):
            allowed = max(allowed, tolerance / 10 * quadratic)
        if tolerance >= ACCEPTABLE and self._is_small_for_user(
            self.iterate.dual_residual, self._gtol
        ):
            allowed = max(allowed, FALL_SHARE * fall)
        return allowed

    def _has_sound_multipliers(self, allowed: float) -> bool:
        """Multipliers that grow without limit end by cancelling any gradient in their rounding."""
        point, y = self.point, self.iterate.y
        if not len(y):
            return True
        at_stake = largest_finite(y * point.residual) - ACCEPTABLE * abs(point.objective)
        rounding = EPS * largest_finite(self.forces * self.sizes)
        return max(rounding, at_stake) <= max(ROUNDING_LIMIT * self.objective_size, allowed)

    def _are_differences_fine(self) -> bool:
        problem, point, size = self.problem, self.point, self.objective_size
        if not problem.has_differences:
            return True
        error = largest(self.relevant_noise[: problem.n] * self.sizes)
        if self._model.forward_differences() is not None:
            limit = max(FORWARD_LIMIT, self._gtol)
            is_zero = abs(point.objective) <= ZERO * self.quadratic_term
            is_fine = error <= 10 * limit * size or is_zero or not size
            return is_fine and self._is_small_for_user(self.relevant_noise, limit)
        # The slope may itself be noise, so only the change in f can vouch for it.
        noise = problem.noise(point)[0]
        seen = self.objective_fall - noise
        is_large = not self._is_small_for_user(self._likely_residual(), NEAR)
        if is_large and LOST_IN_NOISE * abs(point.objective) > noise:
            seen = min(
                seen, abs(point.objective)
            )  # The fall from a steep start vouches for little.
        if problem.is_noisy and not is_large and self._model.variation is not None:
            seen = max(seen, problem.units.objective(self._model.variation.item(0)))
        if problem.is_noisy:
            return error <= LOST_IN_NOISE * max(seen, size) or not size
        return error <= NEAR * max(seen, size, self.quadratic_term) or not size

    def _likely_residual(self) -> Array:
        residual = np.abs(self.iterate.dual_residual)
        return (
            residual + self.relevant_noise / NOISE_MARGIN
            if self.problem.has_differences
            else residual
        )

    def _is_small_for_user(self, errors: Array, share: float) -> bool:
        """Whether these errors are within a share of the user's gradient, or of 1."""
        user = self.problem.units.user_gradient(errors[: self.problem.n])
        return largest(user) <= share * self.user_slope

    def _is_feasible_for_user(self, tolerance: float) -> bool:
        if not self.problem.m or largest(self.user_violations) <= tolerance:
            return True
        return bool((self.user_violations <= tolerance + self.user_row_excuse).all())

    def _is_feasible_in_own_units(self, tolerance: float) -> bool:
        if not self.problem.m or not largest(self.user_violations):
            return True
        to_ours, sizes = self.problem.units.rows, self.row_sizes
        # A row whose slope vanishes where it holds is judged by its unit, if the way is short.
        allowed = np.maximum(
            OWN_VIOLATION * tolerance * sizes, np.minimum(tolerance, DEGENERATE_ROW * sizes)
        )
        allowed[sizes == 0] = np.inf  # No free variable moves it, so it shows no units.
        beyond = to_ours(self.user_violations) - allowed
        return bool(beyond.max() <= 0 or (beyond <= to_ours(self.user_row_excuse)).all())
