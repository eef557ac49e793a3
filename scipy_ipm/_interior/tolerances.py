"""How small is small enough. Each test holds twice: in the user's units, and free of any."""

from enum import Enum, auto

import numpy as np

from .._linalg.matrices import magnitudes
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest, largest_finite
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import Iterate

ZERO_SHARE = 1e-4  # Of the objective's variation: its size, where its least value is zero.
FTOL_SHARE = 0.1  # The same for `ftol`.
NEAR = 1e-3  # The error, relative to the slope, from which an iterate is worth a model.
AT_REST = 1e-6  # The same for one on which no step improves.
COARSE_GAIN = 1e-9  # Of the size. Forward differences show little less,
COARSE_SLOPE = 1e-5  # nor a gradient below this share of its terms.
STALLED_TOLERANCE = (
    1e-7  # For violations and what is at stake at a limit, where no step improves on them.
)
STALLED_ROUNDING = 1e3  # Times a row's rounding error,
EXCUSABLE = 5e-6  # which excuses no more than this share of the row.
NOISY_ROW = 1e-3  # The same for its noise.
BELOW_TOLERANCE = 100.0
LEAST_GTOL, LEAST_SIZE = 1e-14, 1e-20
DEGENERATE_ROW = 1e-5  # The distance to a row whose slope vanishes where it holds.


class Level(Enum):
    TIGHT = auto()
    RESTING = auto()
    """A few steps have failed to reduce a small error."""
    STALLED = auto()
    """No step improves on the point."""


class Tolerances:
    """`first` is the user's start."""

    def __init__(self, options: Options, first: Iterate) -> None:
        self._options, self.gtol, self._first = options, options.gtol, first
        self.ftol = options.ftol or 0.0
        self._sized: tuple[Point | None, float] = (None, 0.0)
        problem, x = first.problem, first.point.user.x
        self._decrement = options.gtol**1.5
        if problem.has_differences:
            self._decrement = max(
                self._decrement, COARSE_GAIN * min(1.0, options.gtol / Options.gtol)
            )
        self._near = max(NEAR, options.gtol, (options.ftol or 0.0) ** 0.5)
        # The objective's unit is its change over the lengths, which may be a generous guess.
        self._variation = (
            problem.scaling.of_objective / (problem.model.box.inflation(x) or 1.0) ** 2
        )

    def fall(self, iterate: Iterate) -> float:
        """Since the start, in the user's units."""
        return abs(self._first.point.user.fun - iterate.point.user.fun)

    def size(self, iterate: Iterate) -> float:
        """What changes in the objective are judged against, in our units.

        That is its value, but no more than its variation, since the rest may be a constant.
        """
        if self._sized[0] is not iterate.point:
            variation = max(self.fall(iterate), self._variation)
            value, zero = (
                min(abs(iterate.point.user.fun), max(variation, 1.0)),
                ZERO_SHARE * variation,
            )
            zero = zero if zero <= 1 else min(zero, _user_slope(iterate))
            self._sized = iterate.point, iterate.problem.scaling.objective(value + zero)
        return self._sized[1]

    def allowed(self, iterate: Iterate, level: Level = Level.TIGHT) -> tuple[float, float]:
        """For Newton's decrement, and for what is at stake at one limit."""
        size, decrement, stake, least = self.size(iterate), self._decrement, self.gtol, 0.0
        if level is not Level.TIGHT:
            decrement = max(decrement, STALLED_TOLERANCE if level is Level.STALLED else COARSE_GAIN)
            stake = max(stake, STALLED_TOLERANCE)
        if ftol := self._options.ftol:
            value = abs(iterate.point.user.fun)
            own = value + FTOL_SHARE * max(self.fall(iterate), self._variation)
            user = 1.0 if self._options.is_ftol_absolute else max(1.0, value)
            least = iterate.problem.scaling.objective(ftol * min(own, user))
            most = STALLED_TOLERANCE if level is not Level.TIGHT else max(ftol, Options.gtol)
            decrement, stake = (
                min(decrement, STALLED_TOLERANCE),
                min(stake, STALLED_TOLERANCE, most),
            )
        return max(decrement * size, least), max(stake * size, least)

    def smallest_mu(self, iterate: Iterate) -> float:
        """Well below what may be at stake at a limit, and below `gtol` in the user's units."""
        in_users = iterate.problem.scaling.objective(_user_slope(iterate))
        size = min(1.0, self.size(iterate), in_users)
        return max(self.gtol, LEAST_GTOL) * max(size, LEAST_SIZE) / BELOW_TOLERANCE

    def is_near(self, iterate: Iterate) -> bool:
        """A quick test, which spares most iterates a model."""
        near = self._near * max(1.0, iterate.point.slope)
        return iterate.dual_error <= near >= iterate.complementarity and not iterate.is_saddle

    def is_at_rest(self, iterate: Iterate) -> bool:
        """Whether the residuals are as small as rounding or noise is likely to leave them."""
        allowed = max(AT_REST, min(self._options.xtol, self._options.barrier_tol))
        if iterate.is_saddle:
            return False
        is_coarse = iterate.problem.is_noisy or iterate.problem.model.has_given_steps
        if relative_error(iterate) <= (NEAR if is_coarse else allowed):
            return True
        products = iterate.problem.scaling.user_objective(iterate.complementarity)
        return products <= STALLED_TOLERANCE * _user_slope(iterate) and self.is_small(
            iterate, stationarity(iterate)
        )

    def meets_gtol(self, iterate: Iterate) -> bool:
        """In the user's units."""
        problem, scaling = iterate.problem, iterate.problem.scaling
        return (
            largest(scaling.user_gradient(iterate.dual_residual[: problem.n])) <= self.gtol
            and self.is_small(iterate, stationarity(iterate), 0.1)
            and scaling.user_objective(iterate.complementarity) <= self.gtol * _user_slope(iterate)
            and (not problem.m or largest(problem.excess(iterate.point)) <= self.gtol)
        )

    def is_small(self, iterate: Iterate, forces: Array, margin: float = 1.0) -> bool:
        """In the user's units, beside the objective's gradient, as far as differences show."""
        problem = iterate.problem
        allowed = max(margin * COARSE_SLOPE * _user_slope(iterate), self.gtol)
        return largest(problem.scaling.user_gradient(forces[: problem.n])) <= allowed

    def is_feasible(
        self, problem: SlackProblem, point: Point, level: Level = Level.STALLED
    ) -> bool:
        """To the tolerance, or to the error of the rows."""
        if not problem.m or not largest(excess := np.abs(problem.excess(point))):
            return True
        model, sample, constr = problem.model, point.user, problem.layout.constraints + 1
        tolerance, margin = self.gtol, ROUNDING_MARGIN
        if level is not Level.TIGHT:
            tolerance, margin = max(tolerance, STALLED_TOLERANCE), STALLED_ROUNDING
        terms = model.linear_change(sample, model.box.modest_scales(sample.x), cancels=False)[
            constr
        ]
        own = np.minimum(DEGENERATE_ROW * terms, tolerance * problem.scaling.of_constraints)
        # A row that no free variable moves shows no units.
        own = np.where(terms > 0, np.maximum(tolerance * terms, own), tolerance)
        beyond = excess - np.minimum(own, tolerance)
        if beyond.max() <= 0:
            return True
        scales = np.maximum(
            self._first.problem.scaling.of_constraints, np.abs(sample.values()[constr])
        )
        excuse = np.minimum(
            margin * (model.rounding(sample)[constr] + EPS * terms), EXCUSABLE * scales
        )
        if model.roughness is not None:
            scales = np.maximum(scales, np.abs(self._first.point.user.values()[constr]))
            excuse += np.minimum(
                ROUNDING_MARGIN * model.roughness.noise[constr], NOISY_ROW * scales
            )
        return bool((beyond <= excuse).all())


def relative_error(iterate: Iterate) -> float:
    return max(iterate.dual_error, iterate.complementarity) / max(1.0, iterate.point.slope)


def stationarity(iterate: Iterate) -> Array:
    """On each variable, with that of any row whose multiplier has the wrong sign."""
    problem, residual = iterate.problem, np.abs(iterate.dual_residual)
    if not problem.slacks:
        return residual
    of_constraints = np.zeros(problem.m)
    of_constraints[: problem.slacks] = residual[problem.n :]
    return residual[: problem.n] + of_constraints @ magnitudes(iterate.point.jacobian)


def _user_slope(iterate: Iterate) -> float:
    return max(1.0, largest_finite(iterate.problem.layout.free_part(iterate.point.user.gradient)))
