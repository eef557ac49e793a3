"""The conditions of a minimum, applied to what was measured at a point.

`docs/stopping.md` gives their formulas. No guessed scale decides them: a predicted reduction has no
units but the objective's, and whatever is judged scaled must also hold in the user's units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._curvature.probes import Measurement
from .._interior.tolerances import (
    COARSE_SLOPE,
    STALLED_ROUNDING,
    STALLED_TOLERANCE,
    Level,
    relative_error,
    stationarity,
)
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest
from .._problem.function import LinearisedFit
from .outcome import Condition
from .quadratic_model import QuadraticModel

ROUNDED = 1e-10  # Of the objective's size: the reduction, where the gradient cannot be made small.
DISTORTED = 1e-6  # Of the objective's variation.
MAGNIFIED = 1e-6  # Of that size: the most that multipliers may make of rounding.
VISIBLE_SHARE = 1e-2  # An error of this share of the objective's variation leaves nothing to see.
ERROR_MARGIN = 4.0  # Times a measured error, which is one sample of it.
NO_EFFECT = 1e-4  # Of the curvature of a flat direction: the least that a column of J counts as.
COLUMN_MARGIN = 200.0  # Times the tolerance. By default the cosine may then be 3e-5.
EXPLAINED = 100.0  # Times a gradient's error.
SOUND_MULTIPLIERS = 1e3  # Times the slope. Far larger ones cancel any gradient in their errors.


@dataclass(frozen=True)
class Certificate:
    """What was measured at an iterate, and what follows from it. All is scaled."""

    model: QuadraticModel
    level: Level
    curvature: Measurement
    decrement: float
    """The reduction that Newton's step predicts, with the measured curvature."""
    gradient_error: Array
    """What differences leave in the Lagrangian's gradient."""
    hidden_reduction: float
    """The reduction that this error may hide."""
    descent: Array | None = None
    """A step that the probes' slopes, and not the gradient, predict a reduction for."""
    update: Array | None = None
    """These factors correct the quasi-Newton curvature along the measured directions."""
    is_early: bool = False
    is_feasible: bool = True

    @cached_property
    def reduction(self) -> float:
        """Return the whole reduction that is predicted to be left."""
        return self.decrement + float(self.model.active.complementarity.sum())

    @cached_property
    def diagonal(self) -> Array:
        """The size of the Hessian's diagonal: the run's, corrected by what was measured."""
        model, steps = self.model, self.curvature.directions[:, : self.model.problem.n]
        images = np.reshape([model.hessian @ step for step in steps], steps.shape)
        return np.abs(model.diagonal + (self.curvature.curvatures - 1).dot(images * images))

    @cached_property
    def unmet(self) -> Condition | None:
        """The first condition of a minimum that fails. Negative curvature is followed apart."""
        conditions = {
            Condition.FEASIBILITY: lambda: self.is_feasible,
            Condition.COMPLEMENTARITY: self._is_complementary,
            Condition.VISIBILITY: self._is_visible,
            Condition.DECREMENT: self._has_small_decrement,
            Condition.STATIONARITY: self._is_stationary,
        }
        return next((name for name, holds in conditions.items() if not holds()), None)

    @property
    def is_minimum(self) -> bool:
        return self.unmet is None

    @property
    def is_distorted(self) -> bool:
        """Whether the differences hide more than those of a smooth function would."""
        variation = self.model.work.tolerances.widest_variation(self.model.iterate)
        return self.hidden_reduction > DISTORTED * self.model.problem.scaling.objective(variation)

    @property
    def needs_finer_differences(self) -> bool:
        """Whether their error would show in the answer."""
        iterate, tolerances = self.model.iterate, self.model.work.tolerances
        allowed = max(tolerances.allowed(iterate).decrement, self.model.noise)
        if iterate.point.user.fit:
            is_oblique = self.unmet is Condition.STATIONARITY and iterate.problem.is_forward
            return is_oblique or self.hidden_reduction > allowed
        if tolerances.ftol:  # It allows an error in the gradient that hides next to nothing.
            is_small = tolerances.is_small(iterate, self.gradient_error)
            return not is_small and ROUNDING_MARGIN * self.hidden_reduction > allowed
        is_small = tolerances.is_small(iterate, self.gradient_error, ERROR_MARGIN)
        return not is_small or self.hidden_reduction > allowed

    @cached_property
    def _uncertainty(self) -> float:
        """The reduction that errors may feign. A user's own difference step sets the accuracy."""
        has_own_error = self.model.problem.model.has_given_steps and self.level is not Level.TIGHT
        return max(
            ROUNDING_MARGIN * self.model.noise, has_own_error * ERROR_MARGIN * self.hidden_reduction
        )

    @property
    def _has_sound_multipliers(self) -> bool:
        iterate = self.model.iterate
        return largest(iterate.y) <= SOUND_MULTIPLIERS * max(1.0, iterate.point.slope)

    def _is_complementary(self) -> bool:
        """Huge multipliers magnify a violation that is only rounding, which no step can mend."""
        model = self.model
        size = max(model.size, abs(model.iterate.point.objective))
        rounded = min(STALLED_ROUNDING * model.noise, MAGNIFIED * size)
        allowed = max(
            model.work.tolerances.allowed(model.iterate, self.level).complementarity,
            ROUNDING_MARGIN * model.noise,
            rounded * (self.level is Level.STALLED),
        )
        return largest(model.active.complementarity) <= allowed

    def _is_visible(self) -> bool:
        """Errors that hide the objective's variation would let any point pass.

        So would the rounding of the constraints, once diverging multipliers magnify it.
        """
        model, problem = self.model, self.model.problem
        error, point = ROUNDING_MARGIN * model.noise, model.iterate.point
        if problem.is_noisy:
            variation = problem.scaling.objective(problem.calibration.variation)
            return not 0 < VISIBLE_SHARE * variation < max(error, self.hidden_reduction)
        own = problem.scaling.objective(problem.errors(point.user).item(0))
        noise = own if self._has_sound_multipliers else model.noise
        is_slight = noise - own <= MAGNIFIED * max(model.size, abs(point.objective))
        return is_slight and not 0 < VISIBLE_SHARE * model.size < ROUNDING_MARGIN * noise

    def _has_small_decrement(self) -> bool:
        allowed = self.model.work.tolerances.allowed(self.model.iterate, self.level)
        return self.decrement <= max(allowed.decrement, self._uncertainty)

    def _is_stationary(self) -> bool:
        """The gradient must be small, as far as its errors allow."""
        iterate, tolerances = self.model.iterate, self.model.work.tolerances
        fit, is_tight = iterate.point.user.fit, self.level is Level.TIGHT
        if tolerances.ftol and not fit:
            return not (is_tight and iterate.problem.is_forward and self.needs_finer_differences)
        if fit and not self._is_orthogonal(fit) and (is_tight or not self._has_nothing_left()):
            return False
        # Constraints pass an error from one column to the others, so their gradient counts too.
        if fit and not iterate.problem.m:
            return True
        if is_tight:
            return self._meets_gtol()
        residual, error = stationarity(iterate), self.gradient_error + self._rounding()
        is_small = tolerances.is_small(iterate, residual + error, ERROR_MARGIN)
        return is_small or self._errors_explain(residual, error + largest(self.gradient_error))

    def _is_orthogonal(self, fit: LinearisedFit) -> bool:
        """MINPACK's test of the angle between the residuals and each column of J."""
        model, n = self.model, self.model.problem.n
        # Unless probes have shown it, the error is that of a differenced cost, and far too large.
        is_shown = self.curvature.slopes is not None and len(self.curvature.slopes) > 0
        slopes = np.abs(model.residual[:n]) + self.gradient_error * is_shown
        columns = fit.diagonal(model.problem.scaling) + NO_EFFECT * model.flat[:n]
        allowed = model.work.tolerances.allowed(model.iterate).decrement
        return largest(slopes**2 / columns) <= COLUMN_MARGIN * allowed + self._uncertainty

    def _has_nothing_left(self) -> bool:
        """A small decrement is evidence enough, unless it rests on negative curvature."""
        is_convex = self.model.problem.is_noisy or not self.curvature.negative_curvature()
        allowed = max(STALLED_TOLERANCE * self.model.size, self._uncertainty)
        return is_convex and self.decrement <= allowed

    def _meets_gtol(self) -> bool:
        """With differences, the gradient and their error must both be as small as they can show."""
        iterate, problem = self.model.iterate, self.model.problem
        tolerances = self.model.work.tolerances
        if not problem.has_differences:
            return tolerances.meets_gtol(iterate)
        slope = max(1.0, iterate.point.slope)
        return (
            relative_error(iterate) <= max(COARSE_SLOPE, tolerances.gtol)
            and iterate.complementarity <= max(STALLED_TOLERANCE, tolerances.gtol) * slope
            and tolerances.is_small(iterate, stationarity(iterate))
            and (
                problem.is_noisy or tolerances.is_small(iterate, self.gradient_error, ERROR_MARGIN)
            )
        )

    def _errors_explain(self, residual: Array, error: Array) -> bool:
        """Where the gradient cannot be made small, errors must account for all that is left."""
        iterate, problem = self.model.iterate, self.model.problem
        if self.decrement > max(ROUNDED * self.model.size, self._uncertainty):
            return False
        if problem.is_noisy or problem.model.has_given_steps:
            return True
        slope = max(1.0, iterate.point.slope)
        is_sound = largest(error) <= COARSE_SLOPE * slope or self._has_sound_multipliers
        unexplained = np.maximum(residual - EXPLAINED * error, 0.0)
        return (
            is_sound
            and not self.curvature.negative_curvature()  # The decrement is then no evidence.
            and self.model.work.tolerances.is_small(iterate, unexplained, ERROR_MARGIN)
        )

    def _rounding(self) -> Array:
        """Estimate the rounding of the Lagrangian's gradient, from adding its terms and from x."""
        model, point, n = self.model, self.model.iterate.point, self.model.problem.n
        terms = np.abs(point.gradient[:n]) + np.abs(model.iterate.y) @ abs(point.jacobian)
        x, matrix = np.abs(point.w[:n]), model.hessian.matrix
        is_exact = model.work.curvature.is_exact
        return EPS * (
            terms + (abs(matrix) @ x if is_exact and matrix is not None else model.diagonal * x)
        )
