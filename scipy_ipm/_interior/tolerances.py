"""How small is small enough. Each test holds twice: in the user's units, and free of any."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import magnitudes
from .._numbers import EPS, NEGLIGIBLE, ROUNDING_MARGIN, Array, largest, largest_finite
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate

ZERO_SHARE = 1e-4  # Of the objective's variation: its size, where its least value is zero.
LEAST_VARIATION = 1e-2  # In the user's units, for a minimum as flat as that of x⁴.
FTOL_SHARE = 0.1  # Of the widest variation, but no more than that: the same size for `ftol`.
# A fall in χ², which at a stall is all that a fit may leave. Its optimum may lie at infinity.
CHI_SQUARE_LEFT = 0.1
NEAR = 1e-3  # The error, relative to the slope, from which an iterate is worth a model.
AT_REST = 1e-6  # The same for one on which no step improves.
RESTING_DECREMENT = 1e-9  # Of the size.
COARSE_DECREMENT = 1e-10  # Of the size. Forward differences show little less,
COARSE_SLOPE = 1e-5  # nor a gradient below this share of its terms.
STALLED_TOLERANCE = 1e-7  # For violation and complementarity, where no step improves on them.
STALLED_ROUNDING = 1e3  # Times a constraint's rounding error,
EXCUSABLE = 5e-6  # which excuses no more than this share of the constraint.
EXCUSABLE_NOISE = 1e-3  # The same for its noise.
EXPECTED_MARGIN = 100.0  # Times the tolerance: a reduction that one more step will not leave.
BELOW_TOLERANCE = 100.0
LEAST_GTOL, LEAST_SIZE = 1e-14, 1e-20
DEGENERATE_DISTANCE = 1e-5  # To a constraint whose slope vanishes where it holds.


class Level(Enum):
    TIGHT = auto()
    RESTING = auto()
    """A few steps have failed to reduce a small error."""
    STALLED = auto()
    """No step improves on the point."""


class Allowed(NamedTuple):
    decrement: float
    complementarity: float
    """This is the most for any one bound or constraint."""


class Tolerances:
    """`first` is the user's start."""

    def __init__(self, options: Options, first: Iterate) -> None:
        self._options, self.gtol, self._first = options, options.gtol, first
        self.ftol = options.ftol or 0.0
        problem, x = first.problem, first.point.user.x
        self.start = x
        self._decrement = options.gtol**1.5
        if problem.has_differences:
            self._decrement = max(
                self._decrement, COARSE_DECREMENT * min(1.0, options.gtol / Options.gtol)
            )
        self._near = max(NEAR, options.gtol, (options.ftol or 0.0) ** 0.5)
        # The objective's factor is its change over the typical scales, which may be generous.
        inflation = problem.calibration.scales.inflation(x) or 1.0
        self._first_variation = self._variation = problem.scaling.of_objective / inflation**2

    def widest_variation(self, iterate: Iterate) -> float:
        """The most that the objective has been seen to vary, in the user's units.

        It may prompt a check or tighten a tolerance, but never loosen one.
        """
        return max(abs(self._first.point.user.fun - iterate.point.user.fun), self._first_variation)

    def measure_variation(self, iterate: Iterate, diagonal: Array) -> None:
        """Take the terms of the objective's slope and curvature at a point that is to be judged.

        A variable counts at its own size, or at its typical scale where its zero lies far away.
        """
        problem, point = iterate.problem, iterate.point
        sizes = np.minimum(np.abs(point.w[: problem.n]), problem.scales_at(point))
        terms = np.maximum(np.abs(point.gradient[: problem.n]), diagonal * sizes / 2) * sizes
        here = min(problem.scaling.user_objective(largest(terms)), self.widest_variation(iterate))
        self._variation = max(here, LEAST_VARIATION * min(problem.scaling.of_objective, 1.0))

    def size(self, iterate: Iterate) -> float:
        """What changes in the objective are judged against, scaled.

        That is its value, but no more than its variation, since the rest may be a constant.
        """
        sample, scaling = iterate.point.user, iterate.problem.scaling
        if sample.fit:
            scales = iterate.problem.calibration.scales.at(sample.x)
            return scaling.objective(sample.fit.size(sample.fun, scales))
        zero = ZERO_SHARE * self._variation
        zero = zero if zero <= 1 else min(zero, _user_slope(iterate))
        return scaling.objective(min(abs(sample.fun), max(self._variation, 1.0)) + zero)

    def allowed(self, iterate: Iterate, level: Level = Level.TIGHT) -> Allowed:
        size, decrement, product, least = self.size(iterate), self._decrement, self.gtol, 0.0
        if level is not Level.TIGHT:
            decrement = max(
                decrement, STALLED_TOLERANCE if level is Level.STALLED else RESTING_DECREMENT
            )
            product = max(product, STALLED_TOLERANCE)
        if iterate.point.user.fit:  # Only `ftol` says when the cost is as good as zero.
            least, product = self.ftol * size, product * (level is not Level.TIGHT)
            decrement = decrement * (level is not Level.TIGHT) * iterate.point.objective / size
            if level is Level.STALLED:
                decrement = max(decrement, CHI_SQUARE_LEFT / len(iterate.point.user.fit.residuals))
        elif ftol := self._options.ftol:
            value = abs(iterate.point.user.fun)
            own = value + min(FTOL_SHARE * self.widest_variation(iterate), LEAST_VARIATION)
            user = 1.0 if self._options.is_ftol_absolute else max(1.0, value)
            least = iterate.problem.scaling.objective(ftol * min(own, user))
            most = STALLED_TOLERANCE if level is not Level.TIGHT else max(ftol, Options.gtol)
            decrement = min(decrement, STALLED_TOLERANCE)
            product = min(product, STALLED_TOLERANCE, most)
        return Allowed(max(decrement * size, least), max(product * size, least))

    def smallest_mu(self, iterate: Iterate) -> float:
        """Keep μ well below the complementarity allowed, and below `gtol` in the user's units."""
        size = min(1.0, self.size(iterate))
        if size * iterate.problem.scaling.of_objective > 1:
            size = min(size, iterate.problem.scaling.objective(_user_slope(iterate)))
        # A fit's `ftol` is far the finer, and the barrier must not hold the cost above it.
        tolerance = min(self.ftol, self.gtol) if iterate.point.user.fit else self.gtol
        return max(tolerance, LEAST_GTOL) * max(size, LEAST_SIZE) / BELOW_TOLERANCE

    def is_near(self, iterate: Iterate) -> bool:
        """A quick test, which spares most iterates a model."""
        near = self._near * max(1.0, iterate.point.slope)
        return iterate.dual_error <= near >= iterate.complementarity and not iterate.is_saddle

    def may_be_optimal(self, iterate: Iterate, before: Iterate | None) -> bool:
        """Guess from `gtol`, or from the last step's reduction, whether the test may pass here."""
        problem = iterate.problem
        if problem.is_noisy and self.ftol and before is None:
            return True  # Noise has just been measured here, and the gradient does not count.
        if not self.is_near(iterate):
            return False
        if self.meets_gtol(iterate) or problem.is_noisy:
            return True
        if not (self.ftol or problem.has_differences):
            return False
        if before is None or iterate.dual_error <= AT_REST:
            return True
        reduced = abs(float(before.dual_residual.dot(iterate.point.w - before.point.w))) / 2
        expected = reduced * min(iterate.dual_error / (before.dual_error or 1e-300), 1.0) ** 2
        return expected <= EXPECTED_MARGIN * self.allowed(iterate).decrement

    def is_at_rest(self, iterate: Iterate) -> bool:
        """Whether the residuals are as small as noise or differences are likely to leave them."""
        allowed = max(AT_REST, min(self._options.xtol, self._options.barrier_tol))
        if iterate.is_saddle:
            return False
        problem = iterate.problem
        is_coarse = problem.is_noisy or problem.is_forward or problem.model.has_given_steps
        if relative_error(iterate) <= (NEAR if is_coarse else allowed):
            return True
        products = problem.scaling.user_objective(iterate.complementarity)
        return products <= STALLED_TOLERANCE * _user_slope(iterate) and self.is_small(
            iterate, stationarity(iterate)
        )

    def meets_gtol(self, iterate: Iterate) -> bool:
        """Test the gradient, the complementarity and the violation in the user's units."""
        problem, scaling = iterate.problem, iterate.problem.scaling
        return (
            largest(scaling.user_gradient(iterate.dual_residual[: problem.n])) <= self.gtol
            and self.is_small(iterate, stationarity(iterate), 0.1)
            and scaling.user_objective(iterate.complementarity) <= self.gtol * _user_slope(iterate)
            and (not problem.m or largest(problem.excess(iterate.point)) <= self.gtol)
        )

    def is_small(self, iterate: Iterate, residual: Array, margin: float = 1.0) -> bool:
        """Test a residual against the objective's gradient, as far as differences can show it."""
        problem = iterate.problem
        allowed = max(margin * COARSE_SLOPE * _user_slope(iterate), self.gtol)
        return largest(problem.scaling.user_gradient(residual[: problem.n])) <= allowed

    def is_feasible(
        self, problem: SlackProblem, point: Point, level: Level = Level.STALLED
    ) -> bool:
        """Test that each constraint holds to the tolerance, or to its own error."""
        if not problem.m or not largest(excess := np.abs(problem.excess(point))):
            return True
        model, sample, constr = problem.model, point.user, problem.layout.constraints + 1
        tolerance, margin = self.gtol, ROUNDING_MARGIN
        if level is not Level.TIGHT:
            tolerance, margin = max(tolerance, STALLED_TOLERANCE), STALLED_ROUNDING
        terms = model.linear_change(
            sample, problem.calibration.scales.modest(sample.x), cancels=False
        )[constr]
        own = np.minimum(DEGENERATE_DISTANCE * terms, tolerance * problem.scaling.of_constraints)
        # A constraint that no free variable moves shows no units.
        own = np.where(terms > NEGLIGIBLE, np.maximum(tolerance * terms, own), tolerance)
        beyond = excess - np.minimum(own, tolerance)
        if beyond.max() <= 0:
            return True
        scales = np.maximum(
            self._first.problem.scaling.of_constraints, np.abs(sample.values()[constr])
        )
        excuse = np.minimum(
            margin * (model.rounding(sample)[constr] + EPS * terms), EXCUSABLE * scales
        )
        scales = np.maximum(scales, np.abs(self._first.point.user.values()[constr]))
        noise = problem.calibration.noise[constr]
        excuse += np.minimum(ROUNDING_MARGIN * noise, EXCUSABLE_NOISE * scales)
        return bool((beyond <= excuse).all())


def relative_error(iterate: Iterate) -> float:
    return max(iterate.dual_error, iterate.complementarity) / max(1.0, iterate.point.slope)


def stationarity(iterate: Iterate) -> Array:
    """The Lagrangian's gradient, with the terms of any multiplier that has the wrong sign."""
    problem, residual = iterate.problem, np.abs(iterate.dual_residual)
    if not problem.slacks:
        return residual
    of_constraints = np.zeros(problem.m)
    of_constraints[: problem.slacks] = residual[problem.n :]
    return residual[: problem.n] + of_constraints @ magnitudes(iterate.point.jacobian)


def _user_slope(iterate: Iterate) -> float:
    return max(1.0, largest_finite(iterate.problem.layout.free_part(iterate.point.user.gradient)))
