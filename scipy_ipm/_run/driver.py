"""Taking one method's steps, or active-set steps in their place, until a verdict ends its run."""

import math
from collections.abc import Iterator

from .._interior.iterate import Iterate
from .._interior.sqp import (
    COSTLY_SIZE,
    LEAST_SLOPE,
    SQPStep,
    has_weak_bound,
    sqp_step,
    sqp_step_from_start,
    sqp_steps,
)
from .._interior.tolerances import Level
from .._interior.warm_start import lifted
from .._interior.workspace import Method, Workspace
from .._linalg.linear_solver import FactorizationError
from .._problem.roughness import cause_at
from .._recovery.bundle import is_within_reach
from .._stopping.kinks import crossed_kink
from .._stopping.monitor import Monitor
from .._stopping.outcomes import Outcome, Recovery, Request, Verdict
from .._stopping.termination import Termination
from .recoveries import Recoveries

ENTRY_ERROR = 1e-2  # Active-set steps are first tried at this error,
RETRY = 0.1  # and again when it has fallen by this factor.
EXACT_ENTRY_ERROR = 1e-7  # With exact Hessians, interior steps are as good and cheaper.
ENTRY_STEP = 0.1  # They are taken only if the first is no longer than this.
RESUMED_MU = 1e-2  # Times the error, when the method takes over from them.
LEAST_RESUMED = 1e-6
RECENT_GAIN = 100.0  # Times what the last steps gained: the most error that μ answers to.


class Driver:
    def __init__(
        self,
        method: Method,
        work: Workspace,
        monitor: Monitor,
        termination: Termination,
        is_assisted: bool = True,
    ) -> None:
        """A method that is not assisted gets no active-set steps, restoration or restart."""
        self._is_assisted = is_assisted
        self._method, self._work = method, work
        self._monitor, self._termination = monitor, termination
        self._entry_error = EXACT_ENTRY_ERROR if work.curvature.is_exact else ENTRY_ERROR
        if not is_assisted:
            self._entry_error = -1.0
        self._recoveries = Recoveries(work, monitor, termination, is_assisted)
        self._is_predicting = False

    def run(self, start: Iterate | SQPStep) -> Outcome:
        steps = {
            Recovery.RESUME: self._follow,
            Recovery.CONTINUE: self._resume,
            Recovery.RETURN: self._return_to,
        }
        verdict = (
            self._follow(start) if isinstance(start, Iterate) else self._begin_predicting(start)
        )
        while isinstance(verdict, Request):
            take = steps.get(verdict.recovery)
            verdict = take(verdict.iterate) if take else self._recoveries.act_on(verdict)
        return verdict

    def _follow(self, start: Iterate) -> Verdict:
        """Take the method's steps until there is a verdict."""
        self._monitor.latest, self._is_predicting = start, False
        iterates = self._method(start, self._work)
        try:
            verdict = self._termination.at_start(next(iterates)) or self._take(iterates)
        except FactorizationError:
            verdict = None
        return verdict or self._termination.without_progress(self._monitor.latest)

    def _take(self, iterates: Iterator[Iterate]) -> Verdict | None:
        """Record and judge each iterate. None if they run out."""
        monitor, is_method = self._monitor, not self._is_predicting
        for iterate in iterates:
            before = monitor.latest
            monitor.record(iterate)
            verdict = self._termination.after_step(before, iterate)
            if (
                verdict is None
                and self._termination.suspects_kink()
                and is_within_reach(iterate)
                and (middle := crossed_kink(before, iterate)) is not None
            ):
                cause = cause_at(iterate.problem.model, middle.user)
                verdict = self._termination.if_rough(iterate, cause)
            if verdict is None and is_method:
                verdict = self._try_predicting(iterate)
            if verdict is not None:
                return verdict
        return None

    def _try_predicting(self, iterate: Iterate) -> Verdict | None:
        """Finish with active-set steps, if the active set has settled. None if not."""
        error = max(iterate.gap / max(iterate.point.slope, 1.0), 0.1 * iterate.primal_error)
        if error > self._entry_error or not len(iterate.z) or iterate.is_saddle:
            return None
        curvature, size = self._work.curvature, iterate.problem.n + iterate.problem.m
        if curvature.latest.operator is not None or (curvature.is_exact and size > COSTLY_SIZE):
            return None
        if curvature.is_exact and not has_weak_bound(iterate):
            return None
        self._entry_error = RETRY * error
        prediction = sqp_step(iterate, self._work)
        if prediction is None or prediction.length > ENTRY_STEP:
            return None
        verdict = self._termination.if_candidate(prediction.iterate)
        verdict = verdict or self._keep_predicting(prediction)
        if verdict is None:
            self._monitor.latest, self._is_predicting = iterate, False
        return verdict

    def _begin_predicting(self, prediction: SQPStep) -> Verdict:
        self._monitor.latest, self._is_predicting = prediction.iterate, True
        verdict = self._termination.at_start(prediction.iterate) or self._keep_predicting(
            prediction
        )
        return verdict or self._hand_back(prediction.iterate)

    def _keep_predicting(self, first: SQPStep) -> Verdict | None:
        """None if not even one step is accepted."""
        self._monitor.latest, self._is_predicting = first.iterate, True
        try:
            verdict = self._take(sqp_steps(first, self._work))
        except FactorizationError:
            verdict = None
        latest = self._monitor.latest
        return verdict or (None if latest is first.iterate else self._hand_back(latest))

    def _hand_back(self, iterate: Iterate) -> Verdict:
        """From active-set steps to the method, with a μ that suits the error left."""
        if (verdict := self._termination.at_rest(iterate, Level.RESTING)) is not None:
            return verdict
        size = max(iterate.point.slope, LEAST_SLOPE)
        error = max(iterate.dual_error / size, iterate.complementarity / size, iterate.primal_error)
        # An error that the last steps hardly gained from is no reason to leave the limits.
        recent = [record.fun for record in self._monitor.history[-3:]]
        gained = iterate.problem.scaling.objective(abs(recent[-1] - recent[0])) / size
        mu = RESUMED_MU * min(
            error, 1.0, max(RECENT_GAIN * gained, iterate.primal_error, LEAST_RESUMED)
        )
        self._entry_error = min(self._entry_error, RETRY**2 * mu)
        return Request(Recovery.RESUME, lifted(iterate, mu * size))

    def _resume(self, iterate: Iterate) -> Verdict:
        """With the kind of step that was being taken."""
        if not self._is_predicting:
            return self._follow(iterate)
        prediction = sqp_step(iterate, self._work)
        return (
            self._hand_back(iterate) if prediction is None else self._begin_predicting(prediction)
        )

    def _return_to(self, lower: Iterate) -> Verdict:
        """Go on from a point below the last candidate, to no point that is as high as that."""
        self._work.curvature.restart()
        if self._is_assisted and (prediction := sqp_step_from_start(lower, self._work, math.inf)):
            return self._begin_predicting(prediction)
        return self._follow(lifted(lower, lower.mu))
