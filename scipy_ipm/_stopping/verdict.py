"""Whether a point is a minimum, by one measured local model."""

import math

import numpy as np

from .._interior.iterate import Iterate, StepKind
from .._interior.tolerances import (
    AT_REST,
    COARSE_SLOPE,
    Level,
    Tolerances,
    net_force,
    relative_error,
)
from .._interior.workspace import Workspace
from .._linalg.linear_solver import FactorizationError
from .._numbers import ROUNDING_MARGIN, largest
from .._problem.roughness import is_diagnosed_near
from .._problem.slack_form import SlackProblem
from .._status import Status
from .local_model import LocalModel
from .outcomes import Evidence, Outcome, Recovery, Request, Verdict

EARLY = 1e3  # Times the tolerance: the gain at which a Newton step can repay a measurement.
EARLY_ERROR, EARLY_STEP, LAST_STEP = 0.1, 3e-3, 3e-2
SAME_HESSIAN = 1e-4  # The gain. In a likelihood, that is about 1% of a standard error away.
SLIGHTLY_NEGATIVE = (
    0.01  # Of the run's curvature. A flat direction shows as much, short of the end.
)
PREDICTED = 0.1  # The share of a measured gain that may be left after the step that it planned.
LOST = 1e-2  # An error of this share of the objective's variation leaves nothing to see.
SHORT_STEP = 1e-2  # Of the lengths. The curvature at its two ends is taken to be the same.


class Judge:
    """Keeps the last measurement, since the step that it plans needs no other."""

    def __init__(self, work: Workspace, tolerances: Tolerances, may_teach: bool) -> None:
        self._work, self._tolerances, self._may_teach = work, tolerances, may_teach
        self._measured: LocalModel | None = None
        self._has_measured = False

    def verdict(self, iterate: Iterate, before: Iterate | None, level: Level) -> Verdict | None:
        """None if the point is no minimum yet. A success must still look around."""
        problem = iterate.problem
        if not self._tolerances.is_feasible(problem, iterate.point, level):
            return None
        model = self._model(iterate, before)
        if model is None or not self._is_worth_measuring(model, level):
            return None
        if problem.is_noisy and not is_diagnosed_near(problem.model, iterate.point.user):
            return Request(Recovery.DIAGNOSE, iterate)
        if not self._is_confirmed(model):
            return Request(Recovery.DIAGNOSE, iterate) if level is Level.TIGHT else None
        if model.negative_curvature() is not None:
            return Request(Recovery.LEAVE_SADDLE, iterate, model)
        return self.without_saddle(model, level)

    def without_saddle(self, model: LocalModel, level: Level) -> Verdict | None:
        """The rest of the verdict, where no negative curvature leads to a lower point."""
        if not self.is_minimum(model, level):
            return self._finer_differences(model)
        return Request(Recovery.LOOK_FURTHER, model.iterate, model)

    def measure_early(self, iterate: Iterate, before: Iterate | None) -> Verdict | None:
        """Once the end is close, so that Newton's steps can replace several slow ones."""
        if not (self._may_teach and self._work.curvature.is_dense) or self._has_measured:
            return None
        if max(iterate.primal_error, iterate.gap / max(iterate.point.slope, 1.0)) > EARLY_ERROR:
            return None
        if before is None:
            if iterate.step_kind is not StepKind.ACTIVE_SET:
                return None
        elif _distance(before, iterate) > LAST_STEP or iterate.dual_error > 0.1 * max(
            iterate.point.slope, 1.0
        ):
            return None
        model = self._model(iterate, None)
        if (
            model is not None
            and largest((model.step / model.sizes)[: model.problem.n]) <= EARLY_STEP
        ):
            return self._finer_differences(model) if self._is_confirmed(model) else None
        return None

    def is_minimum(self, model: LocalModel, level: Level) -> bool:
        """To first order: little is left to gain, and that shows in the user's units if it can."""
        tolerances, iterate, problem = self._tolerances, model.iterate, model.problem
        decrement, stake = tolerances.allowed(iterate, level)
        unseen = ROUNDING_MARGIN * model.noise
        if model.gain.linear > max(stake, unseen) or self._is_lost_in_noise(model):
            return False
        if level is Level.STALLED:
            if _has_given_steps(problem):
                return model.gain.decrement <= max(decrement, unseen, 4 * model.hidden)
            if problem.is_noisy:
                return model.gain.decrement <= max(
                    1e-3 * decrement, unseen, min(4 * model.hidden, 30 * unseen)
                )
            return model.gain.decrement <= max(decrement, unseen) and self._is_stationary(model)
        if model.gain.decrement > max(decrement, min(2 * model.hidden, unseen)):
            return False
        if self._work.options.ftol:
            return True
        if not problem.has_differences:
            return tolerances.meets_gtol(iterate)
        return (
            relative_error(iterate) <= max(COARSE_SLOPE, tolerances.gtol)
            and tolerances.is_small(iterate, net_force(iterate))
            and (problem.is_noisy or tolerances.is_small(iterate, model.gradient_error, 5))
        )

    def _is_stationary(self, model: LocalModel) -> bool:
        """Whether the gradient is small for the user, or as small as its own errors allow."""
        iterate = model.iterate
        residual, error = (
            net_force(iterate),
            np.abs(model.gradient_error) + model.rounding(),
        )
        if self._work.options.ftol or self._tolerances.is_small(iterate, residual + error, 5):
            return True
        # Multipliers that grow without limit end by cancelling any gradient in their errors.
        slope = max(1.0, iterate.point.slope)
        is_sound = (
            largest(error) <= 10 * AT_REST * slope or largest(iterate.y) * AT_REST**0.5 <= slope
        )
        is_sound &= model.gain.decrement <= max(1e-10 * model.size, ROUNDING_MARGIN * model.noise)
        if model.problem.has_differences:
            error = (
                error
                + largest(error)
                + model.noise
                / model.problem.variables(model.problem.model.stencils[0].differences.steps)
            )
        return is_sound and self._tolerances.is_small(
            iterate, np.maximum(residual - 100 * error, 0.0), 5
        )

    def _is_worth_measuring(self, model: LocalModel, level: Level) -> bool:
        decrement, stake = self._tolerances.allowed(model.iterate, level)
        margin, unseen = 1.0, ROUNDING_MARGIN * model.noise
        if level is Level.STALLED:  # The run's own curvature and gradient may be why it stalled.
            margin = math.inf if model.problem.has_differences else EARLY
        return model.gain.linear <= max(EARLY * stake, unseen) and model.gain.decrement <= max(
            margin * decrement, unseen
        )

    def _finer_differences(self, model: LocalModel) -> Request | None:
        """If the error of these would show in the answer."""
        tolerances, iterate = self._tolerances, model.iterate
        if not any(stencil.differences.can_refine for stencil in model.problem.model.stencils):
            return None
        is_small = self._work.options.ftol or tolerances.is_small(iterate, model.gradient_error, 3)
        if is_small and model.hidden <= max(tolerances.allowed(iterate)[0], model.noise):
            return None
        self.forget_errors()
        return Request(Recovery.REFINE_DIFFERENCES, iterate)

    def _is_lost_in_noise(self, model: LocalModel) -> bool:
        problem = model.problem
        if (roughness := problem.model.roughness) is None or not problem.is_noisy:
            return False
        fall = min(self._tolerances.fall(model.iterate), abs(model.iterate.point.user.fun))
        seen = problem.units.objective(max(roughness.variation.item(0), fall))
        return 0 < LOST * seen < max(ROUNDING_MARGIN * model.noise, model.hidden)

    def success(self, model: LocalModel, detail: str = "") -> Outcome:
        iterate, found = model.iterate, (self._measured or model).measurement
        status = (
            Status.CONVERGED if self._tolerances.meets_gtol(iterate) else Status.PRECISION_REACHED
        )
        curvature = (
            "exact"
            if model.is_exactly_convex
            else "probed"
            if found and not found.is_complete
            else "measured"
        )
        gain = iterate.problem.units.user_objective(model.gain.total)
        source = (
            model if model.measurement is not None or model.is_exactly_convex else self._measured
        )
        is_close = (
            source is not None
            and iterate.problem.units.user_objective(source.gain.total) <= SAME_HESSIAN
        )
        hessian = source.whole_hessian() if source is not None and is_close else None
        return Outcome(status, iterate, detail, Evidence(gain, curvature, hessian))

    def forget_errors(self) -> None:
        """The differences have changed. The curvature holds, unless their error distorted it."""
        if (earlier := self._measured) is not None:
            if (
                earlier.hidden > 1e-6 * earlier.size
                or not earlier.problem.model.forward_differences()
            ):
                self._measured = None
            earlier.gain = earlier.gain._replace(total=max(earlier.gain.total, earlier.hidden))
            earlier.hidden, earlier.gradient_error = 0.0, 0 * earlier.gradient_error

    def _model(self, iterate: Iterate, before: Iterate | None) -> LocalModel | None:
        is_close = (
            before is not None
            and self._tolerances.is_near(before)
            and _distance(before, iterate) < SHORT_STEP
        )
        size, at_stake = self._tolerances.size(iterate), self._tolerances.allowed(iterate)[1]
        try:
            return LocalModel(iterate, self._work, size, at_stake, follows_short_step=is_close)
        except FactorizationError:
            return None

    def _is_confirmed(self, model: LocalModel) -> bool:
        """By a measurement here, or by one that predicted the steps that led here."""
        earlier = self._measured
        if earlier is not None and self._was_predicted(earlier, model):
            model.adopt(earlier)
            return True
        self._has_measured, self._measured = True, None
        try:
            if not model.measure():
                return False
        except FactorizationError:
            return False
        negative = model.negative_curvature()
        if self._may_teach and (negative is None or negative[1] > -SLIGHTLY_NEGATIVE):
            untaught = model.teach()
            if (
                self._work.curvature.is_dense
                and untaught <= self._tolerances.allowed(model.iterate)[0]
            ):
                self._measured = model
        return True

    def _was_predicted(self, earlier: LocalModel, model: LocalModel) -> bool:
        if (
            earlier.problem.units is not model.problem.units
            or (earlier.is_held & ~model.is_held).any()
        ):
            return False
        if earlier.iterate.point is model.iterate.point:
            return True
        planned = max(earlier.gain.total, earlier.hidden)
        moved = abs(float(earlier.residual.dot(model.iterate.point.w - earlier.iterate.point.w)))
        is_close = moved <= 10 * planned and _distance(earlier.iterate, model.iterate) < SHORT_STEP
        return is_close and model.gain.decrement <= max(PREDICTED * planned, model.noise)


def _has_given_steps(problem: SlackProblem) -> bool:
    return any(stencil.differences.has_given_steps for stencil in problem.model.stencils)


def _distance(first: Iterate, second: Iterate) -> float:
    x = second.point.user.x
    return largest((x - first.point.user.x) / second.problem.model.box.sizes(x))
