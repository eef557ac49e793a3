"""Building local models, and measuring no more of them than it takes to confirm one."""

import math

from .._interior.iterate import Iterate, StepKind
from .._interior.tolerances import Level
from .._interior.workspace import Workspace
from .._linalg.linear_solver import FactorizationError
from .._numbers import ROUNDING_MARGIN, largest
from .quadratic_model import QuadraticModel

# The end is close once the errors, the last step and the model's next are below these.
CLOSE_ERROR, CLOSE_LAST_STEP, CLOSE_STEP = 0.1, 0.1, 1e-2
SAME_CURVATURE = 3e-2  # The distance, relative to the lengths, over which curvature holds.
PREDICTED = 0.1  # The share of a measured gain that may be left after the steps that it planned.
SLIGHTLY_NEGATIVE = (
    0.01  # Of the run's curvature. Short of the end, a flat direction shows as much.
)
DISTORTED = 1e-6  # A hidden gain of this share of the objective's size spoils a measurement.
CANDIDATE_MARGIN = 1e3  # Times the tolerance: a gain that a measurement may yet bring within it.


class ModelKeeper:
    """A measurement is taught to the run, and stands for as long as it predicts the steps."""

    def __init__(self, work: Workspace) -> None:
        self._work, self._may_teach = work, not work.options.as_published
        self._measured: QuadraticModel | None = None
        self._has_measured = False

    def candidate(
        self, iterate: Iterate, before: Iterate | None, level: Level
    ) -> QuadraticModel | None:
        """The model with the run's own curvature, if that leaves little enough to gain."""
        tolerances = self._work.tolerances
        is_near = before is not None and tolerances.is_near(before)
        model = self._build(iterate, is_near and _distance(before, iterate) < SAME_CURVATURE)
        if model is None:
            return None
        decrement, stake = tolerances.allowed(iterate, level)
        if level is not Level.TIGHT:  # The run's own curvature and gradient may be why it stalled.
            decrement *= math.inf if iterate.problem.has_differences else CANDIDATE_MARGIN
            stake *= CANDIDATE_MARGIN
        unseen, gain = ROUNDING_MARGIN * model.noise, model.gain
        is_far = gain.linear > max(stake, unseen) or gain.decrement > max(decrement, unseen)
        return None if is_far else model

    def close_to_the_end(self, iterate: Iterate, before: Iterate | None) -> QuadraticModel | None:
        """A model to measure early, so that Newton's steps can replace several slow ones."""
        if self._has_measured or not self._may_teach or not self._work.curvature.is_dense:
            return None
        is_settled = iterate.step_kind is StepKind.ACTIVE_SET or (before and not len(iterate.z))
        error = iterate.dual_error / max(iterate.point.slope, 1.0) if before else 0.0
        if not is_settled or max(error, iterate.primal_error) > CLOSE_ERROR:
            return None
        if _distance(before, iterate) > CLOSE_LAST_STEP or not (model := self._build(iterate)):
            return None
        is_close = largest((model.step / model.scales)[: model.problem.n]) <= CLOSE_STEP
        # While more is at stake at a limit, the active set may yet change.
        return model if is_close and model.gain.linear <= model.gain.decrement else None

    def confirm(self, model: QuadraticModel) -> bool:
        """By a measurement that predicted the way here, or a new one. False if that fails."""
        if self._measured is not None and _has_predicted(self._measured, model):
            model.adopt(self._measured)
            return True
        self._has_measured, self._measured = True, None
        try:
            if not model.measure():
                return False
        except FactorizationError:
            return False
        negative = model.negative_curvature()
        if self._may_teach and (negative is None or negative[1] > -SLIGHTLY_NEGATIVE):
            is_whole = model.teach() <= model.tolerances.allowed(model.iterate)[0]
            self._measured = model if is_whole and self._work.curvature.is_dense else None
        return True

    def expect_finer_differences(self) -> None:
        """Their error is then gone. The curvature stands, unless that error distorted it."""
        if (earlier := self._measured) is not None:
            is_forward = earlier.problem.model.forward_differences() is not None
            if is_forward and not is_distorted(earlier):
                earlier.forget_errors()
            else:
                self._measured = None

    def _build(self, iterate: Iterate, follows_short_step: bool = False) -> QuadraticModel | None:
        try:
            return QuadraticModel(iterate, self._work, follows_short_step=follows_short_step)
        except FactorizationError:
            return None


def is_distorted(model: QuadraticModel) -> bool:
    """Whether the differences hide more than those of a smooth function would."""
    return model.hidden > DISTORTED * model.size


def _has_predicted(earlier: QuadraticModel, model: QuadraticModel) -> bool:
    if (
        earlier.problem.scaling is not model.problem.scaling
        or (earlier.is_held & ~model.is_held).any()
    ):
        return False
    if earlier.iterate.point is model.iterate.point:
        return True
    planned = max(earlier.gain.total, earlier.hidden)
    gained = abs(float(earlier.residual.dot(model.iterate.point.w - earlier.iterate.point.w)))
    return (
        PREDICTED * gained <= planned
        and _distance(earlier.iterate, model.iterate) < SAME_CURVATURE
        and model.gain.decrement <= max(PREDICTED * planned, model.noise)
    )


def _distance(first: Iterate | None, second: Iterate) -> float:
    x, box = second.point.user.x, second.problem.model.box
    return 0.0 if first is None else largest((x - first.point.user.x) / box.scales_at(x))
