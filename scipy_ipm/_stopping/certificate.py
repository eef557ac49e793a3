"""The stopping test: one function from an iterate to a certificate.

It changes neither the iterate nor the problem. If that is large, it reuses the method's solver.

`docs/stopping.md` gives its formulas. No guessed scale decides it: a predicted reduction has no
units but the objective's, and whatever is judged scaled must also hold in the user's units.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._curvature.probes import Measurement
from .._interior.iterate import Iterate
from .._interior.sqp import COSTLY_SIZE
from .._interior.tolerances import (
    COARSE_SLOPE,
    STALLED_ROUNDING,
    STALLED_TOLERANCE,
    Level,
    relative_error,
    stationarity,
)
from .._interior.workspace import Workspace
from .._linalg.factorization import Factorization
from .._linalg.krylov import generic_direction
from .._linalg.linear_solver import FactorizationError
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest
from .._problem.function import LinearisedFit
from .outcome import Condition
from .quadratic_model import QuadraticModel

STALLED_MARGIN = 1e3  # Times the tolerance: what a measurement at a stall may yet bring within it.
CLOSE_STEP = 2e-3  # Of the typical scales.
SAME_CURVATURE = 3e-2  # The distance, relative to the typical scales, over which curvature holds.
ROUNDED = 1e-10  # Of the objective's size: the reduction, where the gradient cannot be made small.
DISTORTED = 1e-6  # Of the objective's variation.
MAGNIFIED = 1e-6  # Of that size: the most that multipliers may make of rounding.
VISIBLE_SHARE = 1e-2  # An error of this share of the objective's variation leaves nothing to see.
ERROR_MARGIN = 4.0  # Times a measured error, which is one sample of it.
NO_EFFECT = 1e-4  # Of the curvature of a flat direction: the least that a column of J counts as.
COLUMN_MARGIN = 200.0  # Times the tolerance. By default the cosine may then be 3e-5.
EXPLAINED = 100.0  # Times a gradient's error.
SOUND_MULTIPLIERS = 1e3  # Times the slope. Far larger ones cancel any gradient in their errors.
SLIGHTLY_NEGATIVE = 0.01  # Of the run's curvature. A flat direction shows as much early on.
LONGEST_STEP = 0.3  # Along one measured direction, relative to the typical scales.
LEAST_UPDATE = (1e-8, 1e-2)  # Of the run's curvature: the range of a floor under its update.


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
    hidden: float
    """The reduction that this error may hide."""
    descent: Array | None = None
    """A step that the probes' slopes, and not the gradient, predict a reduction for."""
    update: Array | None = None
    """For the quasi-Newton matrix: factors on its curvature along the measured directions."""
    is_early: bool = False
    is_feasible: bool = True

    @cached_property
    def reduction(self) -> float:
        """All that is predicted to be left."""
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
        return self.hidden > DISTORTED * self.model.problem.scaling.objective(variation)

    @property
    def needs_finer_differences(self) -> bool:
        """Whether their error would show in the answer."""
        iterate, tolerances = self.model.iterate, self.model.work.tolerances
        allowed = max(tolerances.allowed(iterate).decrement, self.model.noise)
        if iterate.point.user.fit:
            is_oblique = self.unmet is Condition.STATIONARITY and iterate.problem.is_forward
            return is_oblique or self.hidden > allowed
        if tolerances.ftol:  # It allows an error in the gradient that hides next to nothing.
            is_small = tolerances.is_small(iterate, self.gradient_error)
            return not is_small and ROUNDING_MARGIN * self.hidden > allowed
        is_small = tolerances.is_small(iterate, self.gradient_error, ERROR_MARGIN)
        return not is_small or self.hidden > allowed

    @cached_property
    def _uncertainty(self) -> float:
        """The reduction that errors may feign. A user's own difference step sets the accuracy."""
        has_own_error = self.model.problem.model.has_given_steps and self.level is not Level.TIGHT
        return max(ROUNDING_MARGIN * self.model.noise, has_own_error * ERROR_MARGIN * self.hidden)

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
            return not 0 < VISIBLE_SHARE * variation < max(error, self.hidden)
        own = problem.scaling.objective(problem.errors(point.user).item(0))
        is_sound = model.noise - own <= MAGNIFIED * max(model.size, abs(point.objective))
        return is_sound and not 0 < VISIBLE_SHARE * model.size < error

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
        is_sound = (
            largest(error) <= COARSE_SLOPE * slope
            or largest(iterate.y) <= SOUND_MULTIPLIERS * slope
        )
        unexplained = np.maximum(residual - EXPLAINED * error, 0.0)
        return (
            is_sound
            and not self.curvature.negative_curvature()  # The decrement is then no evidence.
            and self.model.work.tolerances.is_small(iterate, unexplained, ERROR_MARGIN)
        )

    def _rounding(self) -> Array:
        """Of the Lagrangian's gradient: from adding its terms, and from rounding x."""
        model, point, n = self.model, self.model.iterate.point, self.model.problem.n
        terms = np.abs(point.gradient[:n]) + np.abs(model.iterate.y) @ abs(point.jacobian)
        x, matrix = np.abs(point.w[:n]), model.hessian.matrix
        is_exact = model.work.curvature.is_exact
        return EPS * (
            terms + (abs(matrix) @ x if is_exact and matrix is not None else model.diagonal * x)
        )


def certify(
    iterate: Iterate,
    work: Workspace,
    level: Level,
    before: Iterate | None = None,
    may_be_early: bool = False,
) -> Certificate | None:
    """None if the iterate is plainly no minimum, so that nothing was measured.

    `before` is where the last step began. With `may_be_early`, curvature is measured once the end
    is close, so that Newton's steps can replace several slow ones, and the error of differences
    shows before it leads them astray. Raises `RoughError` if nothing can be measured.
    """
    problem, tolerances = iterate.problem, work.tolerances
    is_feasible = tolerances.is_feasible(problem, iterate.point, level)
    if not (is_feasible or may_be_early):
        return None
    # On a large problem, a second analysis and its memory cost more than factoring again.
    solver = work.solver if problem.n + problem.m > COSTLY_SIZE else work.test_solver
    model = QuadraticModel(iterate, work, solver, _nearby_factors(before, iterate, work))
    decrement, complementarity = tolerances.allowed(iterate, level)
    if level is not Level.TIGHT:  # The run's own curvature and gradient may be why it stalled.
        # But not a fit's: its gradient is refined first, and probes cannot follow a curved valley.
        margin = math.inf if problem.has_differences else STALLED_MARGIN
        decrement *= 1.0 if iterate.point.user.fit else margin
        complementarity *= STALLED_MARGIN
    unseen, worst = ROUNDING_MARGIN * model.noise, largest(model.active.complementarity)
    if (
        is_feasible
        and worst <= max(complementarity, unseen)
        and model.decrement <= max(decrement, unseen)
    ):
        return _measured(model, level)
    # While complementarity outweighs the decrement, the active set may yet change.
    if (
        may_be_early
        and worst <= model.decrement
        and largest((model.step / model.scales)[: problem.n]) <= CLOSE_STEP
    ):
        return replace(_measured(model, level), is_early=True, is_feasible=is_feasible)
    return None


def unmet_condition(iterate: Iterate, work: Workspace) -> str:
    """What keeps a stalled iterate from being a minimum, judged with no call of the functions."""
    if not work.tolerances.is_feasible(iterate.problem, iterate.point):
        return Condition.FEASIBILITY
    try:
        model = QuadraticModel(iterate, work, work.solver)
    except FactorizationError:
        return ""
    nothing, zeros = Measurement.of_nothing(len(model.scales)), np.zeros(iterate.problem.n)
    return Certificate(model, Level.STALLED, nothing, model.decrement, zeros, 0.0).unmet or ""


class RoughError(Exception):
    """The functions are undefined or not smooth around a point."""


def _measured(model: QuadraticModel, level: Level) -> Certificate:
    if (found := model.measure()) is None:
        raise RoughError
    iterate, n, directions = model.iterate, model.problem.n, found.directions
    error, hidden = _difference_error(model, found)
    if not len(directions):
        decrement = model.decrement if model.is_exactly_convex else 0.0
        return Certificate(model, level, found, decrement, error, hidden)
    least = np.maximum(found.errors, (directions**2).dot(model.flat)) + 1e-300
    slopes, curvatures = directions.dot(model.residual), np.maximum(np.abs(found.curvatures), least)
    better, descent = slopes, None
    if found.slopes is not None:  # Central differences show the error of the gradient.
        miss = directions[:, :n].dot(iterate.gradient[:n]) - found.slopes
        own, probed = ((each**2).dot(1 / curvatures) / 2 for each in (slopes, slopes - miss))
        unseen = max(
            ROUNDING_MARGIN * model.noise, model.work.tolerances.allowed(iterate).decrement
        )
        if not model.problem.is_forward and own <= unseen < probed / 4:
            # Probes reach further, so a third derivative can feign a slope. Only a trial can tell.
            descent, miss = ((miss - slopes) / curvatures).dot(directions), 0 * miss
        is_curved = found.curvatures > ROUNDING_MARGIN * found.errors
        better, hidden = slopes - miss, hidden + float((miss**2 / curvatures).dot(is_curved)) / 2
        error = np.maximum(error, np.abs(model.hessian @ miss.dot(directions)[:n]))
    certificate = Certificate(
        model, level, found, float((better**2 / curvatures).sum()) / 2, error, hidden, descent
    )
    if (
        model.work.options.as_published
        or (found.curvatures + found.errors).min() < -SLIGHTLY_NEGATIVE
    ):
        return certificate
    # A nearly flat direction would send the next step far away, so it is updated only in part.
    # The error in the multipliers is one in the curvature too.
    lengths = np.abs(slopes) * np.abs(directions / model.scales)[:, :n].max(axis=1)
    floor = np.clip(
        relative_error(iterate) / LEAST_UPDATE[1] * bool(model.problem.m), *LEAST_UPDATE
    )
    update = np.maximum(curvatures, np.clip(lengths / LONGEST_STEP, floor, 1.0))
    return replace(certificate, update=update)


def _difference_error(model: QuadraticModel, found: Measurement) -> tuple[Array, float]:
    """The error to expect where the probes have not shown it, and the reduction that it hides."""
    problem, n, is_fixed = model.problem, model.problem.n, model.is_fixed[: model.problem.n]
    is_probed = found.slopes is not None and not (found.known and problem.is_forward)
    if not problem.has_differences or (is_probed and len(found.directions) == n):
        return np.zeros(n), 0.0
    steps = problem.steps(model.iterate.point.user)
    error = model.noise / steps + problem.is_forward * model.diagonal * steps / 2
    # A bound whose multiplier is in doubt may not be active at all.
    doubt = np.maximum(error - np.abs(model.iterate.gradient[:n]), 0.0) * is_fixed
    hidden = float((doubt**2 / (model.diagonal + model.flat[:n])).sum()) / 2
    if not is_probed:
        gradient = np.concatenate((error * generic_direction(n), np.zeros(problem.slacks)))
        hidden += float(gradient.dot(model.solve(gradient))) / 2
    return np.where(is_fixed, doubt, error), hidden


def _nearby_factors(
    before: Iterate | None, iterate: Iterate, work: Workspace
) -> Factorization | None:
    """Those of an SQP step from here, or of a short step that showed a given Hessian convex."""
    last, curvature = work.solver.latest, work.curvature
    if before is None or last is None or last.matrix.hessian is not curvature.latest:
        return None
    if not curvature.is_exact:
        is_own = iterate.planned_step < math.inf and last.matrix.jacobian is iterate.point.jacobian
        return last if is_own else None
    is_convex = not (last.shift or last.excess_negative or curvature.latest.operator)
    is_near = work.tolerances.is_near(before) and distance(before, iterate) < SAME_CURVATURE
    return last if is_convex and is_near else None


def distance(first: Iterate, second: Iterate) -> float:
    """Relative to the typical scales."""
    x = second.point.user.x
    return largest((x - first.point.user.x) / second.problem.calibration.scales.at(x))
