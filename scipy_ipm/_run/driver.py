"""Running one method, and acting on each verdict until one ends the run."""

import math
from collections.abc import Iterator

from .._interior.active_set import (
    COSTLY_SIZE,
    Prediction,
    active_set_steps,
    has_weak_bound,
    predict,
    predict_from_start,
)
from .._interior.iterate import Iterate
from .._interior.start import recentred, restart
from .._interior.warm_start import lifted
from .._interior.workspace import Method, Workspace
from .._linalg.linear_solver import FactorizationError
from .._recovery.bundle import Bundle, is_within_reach
from .._recovery.plateau import look_further
from .._recovery.restoration import restore
from .._status import Status
from .._stopping.kinks import crosses_kink, has_kink
from .._stopping.monitor import Monitor
from .._stopping.optimality import Optimality
from .._stopping.rescaling import Revision, rescale
from .._stopping.termination import Outcome, Recovery, Request, Termination, Verdict

ENTRY_ERROR = 1e-2  # Active-set steps are first tried at this error,
RETRY = 0.1  # and again when it has fallen by this factor.
EXACT_ENTRY_ERROR = 1e-7  # With exact Hessians, interior steps are as good and cheaper.
ENTRY_STEP = 0.1  # They are taken only if the first is no longer than this.
RESUMED_MU = 1e-2  # Times the error, when the method takes over from them.
START_MARGIN = 1e-6  # How far above the start a run that has returned there may go.
DISTORTED = 1e3  # A residual or μ that new units have made this large calls for a restart.


class Driver:
    def __init__(
        self,
        method: Method,
        work: Workspace,
        monitor: Monitor,
        termination: Termination,
        optimality: Optimality,
        is_assisted: bool = True,
    ) -> None:
        """A method that is not assisted gets no active-set steps, restoration or restart."""
        self._is_assisted = is_assisted
        self._method, self._work, self._optimality = method, work, optimality
        self._monitor, self._termination = monitor, termination
        self._entry_error = EXACT_ENTRY_ERROR if work.curvature.is_exact else ENTRY_ERROR
        if not is_assisted:
            self._entry_error = -1.0
        self._is_predicting = False

    def run(self, start: Iterate | Prediction) -> Outcome:
        recoveries = {
            Recovery.RESUME: self._follow,
            Recovery.LOOK_FURTHER: self._look_further,
            Recovery.RETURN_TO_START: self._return_to_start,
            Recovery.MEASURE_NOISE: self._measure_noise,
            Recovery.REFINE_DIFFERENCES: self._refine_differences,
            Recovery.RESTORE_FEASIBILITY: self._restore_feasibility,
            Recovery.RESTART: self._restart,
        }
        verdict = (
            self._follow(start) if isinstance(start, Iterate) else self._begin_predicting(start)
        )
        while isinstance(verdict, Request):
            if verdict.revision is not None:
                verdict = self._rescale(verdict.iterate, verdict.revision)
            else:
                verdict = recoveries[verdict.recovery](verdict.iterate)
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
                and crosses_kink(before, iterate)
            ):
                verdict = self._pass_kink(iterate)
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
        prediction = predict(iterate, self._work)
        if prediction is None or prediction.length > ENTRY_STEP:
            return None
        verdict = self._termination.with_new_multipliers(prediction.iterate)
        verdict = verdict or self._keep_predicting(prediction)
        if verdict is None:
            self._monitor.latest, self._is_predicting = iterate, False
        return verdict

    def _begin_predicting(self, prediction: Prediction) -> Verdict:
        self._monitor.latest, self._is_predicting = prediction.iterate, True
        verdict = self._termination.at_start(prediction.iterate) or self._keep_predicting(
            prediction
        )
        return verdict or self._hand_back(prediction.iterate)

    def _keep_predicting(self, first: Prediction) -> Verdict | None:
        """None if not even one step is accepted."""
        self._monitor.latest, self._is_predicting = first.iterate, True
        try:
            verdict = self._take(active_set_steps(first, self._work))
        except FactorizationError:
            verdict = None
        latest = self._monitor.latest
        return verdict or (None if latest is first.iterate else self._hand_back(latest))

    def _hand_back(self, iterate: Iterate) -> Verdict:
        """From active-set steps to the method, with a μ that suits the error left."""
        if not iterate.problem.is_noisy and self._optimality.of(iterate).is_acceptable():
            return self._termination.without_progress(iterate)
        size = max(iterate.point.slope, 1e-3)
        error = max(iterate.dual_error / size, iterate.complementarity / size, iterate.primal_error)
        mu = RESUMED_MU * min(error, 1.0)
        self._entry_error = min(self._entry_error, RETRY**2 * mu)
        return Request(Recovery.RESUME, lifted(iterate, mu * size))

    def _resume(self, iterate: Iterate) -> Verdict:
        """With the kind of step that was being taken."""
        if not self._is_predicting:
            return self._follow(iterate)
        prediction = predict(iterate, self._work)
        return (
            self._hand_back(iterate) if prediction is None else self._begin_predicting(prediction)
        )

    def _rescale(self, iterate: Iterate, revision: Revision) -> Verdict:
        if (again := rescale(iterate, revision)) is None:
            return self._termination.noise_ruled_out(iterate)
        problem = again.problem
        self._work.curvature.use_units(problem.units)
        distortion = max(again.primal_error / max(1.0, iterate.primal_error), 10 * again.mu)
        if iterate.is_restoring or distortion > DISTORTED:
            return self._follow(restart(problem, recentred(problem, again.point), self._work))
        return self._resume(again)

    def _look_further(self, iterate: Iterate) -> Verdict:
        problem, found = iterate.problem, look_further(iterate, self._optimality, self._work)
        if found is None:
            return self._termination.nothing_lower_nearby()
        following = restart(problem, recentred(problem, found), self._work)
        self._monitor.record(following)
        return self._termination.lower_point_found(following) or self._follow(following)

    def _return_to_start(self, first: Iterate) -> Verdict:
        """Go on from the user's start, to no point that is higher."""
        problem, point = first.problem, first.point
        margin = START_MARGIN * max(abs(point.objective), point.slope)
        problem = problem.below(point.user.fun + problem.units.user_objective(margin))
        self._work.curvature.restart()
        start = Iterate(problem, point, first.y, first.z, 0.0)
        if (prediction := predict_from_start(start, self._work, math.inf)) is not None:
            return self._begin_predicting(prediction)
        return self._follow(lifted(start, margin / (1 + problem.bounds.count)))

    def _measure_noise(self, stalled: Iterate) -> Verdict:
        problem, has_changed = stalled.problem.with_noise_measured(stalled.point)
        iterate = Iterate(problem, stalled.point, stalled.y, stalled.z, stalled.mu)
        if has_kink(problem, iterate.point):
            return self._pass_kink(iterate)
        point = problem.with_steps_refitted(stalled.point)
        if point is None and not has_changed and problem.is_noisy:
            point = problem.with_finer_differences(stalled.point)
        if point is None and not has_changed:
            return self._termination.noise_ruled_out(iterate)
        self._work.curvature.forget_last_point()
        return self._resume(
            Iterate(problem, point or stalled.point, stalled.y, stalled.z, stalled.mu)
        )

    def _refine_differences(self, doubtful: Iterate) -> Verdict:
        """Check a success with finer differences. The noise may have fallen along with f."""
        problem = doubtful.problem.with_noise_measured(doubtful.point)[0]
        point = problem.with_finer_differences(doubtful.point)
        iterate = Iterate(problem, point or doubtful.point, doubtful.y, doubtful.z, doubtful.mu)
        if point is None and problem.has_differences:
            return self._termination.without_progress(iterate)
        self._work.curvature.forget_last_point()
        return self._resume(iterate)

    def _pass_kink(self, iterate: Iterate) -> Verdict:
        """Bundle steps, to a point that is certified or that has left the kinks behind."""
        termination, problem = self._termination, iterate.problem
        if not is_within_reach(iterate) or not termination.may_take_bundle_steps():
            return termination.noise_ruled_out(iterate, has_kink=True)
        problem.shorten_steps()
        bundle = Bundle(iterate, max(self._work.options.gtol, self._work.options.ftol or 0.0))
        for iterate in bundle.steps():
            self._monitor.record(iterate)
            if (verdict := termination.interruption(iterate)) is not None:
                return verdict
        if has_kink(problem, iterate.point):
            return termination.at_kink(iterate, bundle.is_certified)
        return Request(Recovery.RESTART, iterate)

    def _restore_feasibility(self, stalled: Iterate) -> Verdict:
        if not self._is_assisted:
            return Outcome(Status.STALLED, stalled)
        problem = stalled.problem.relaxed(self._work.options.gtol, stalled.point)
        point = recentred(problem, stalled.point)
        self._termination.begin_restoration(point.infeasibility)
        for iterate in restore(problem, point, self._work):
            self._monitor.record(iterate)
            if (verdict := self._termination.after_restoration_step(iterate)) is not None:
                return verdict
        return self._termination.at_least_violation(iterate)

    def _restart(self, iterate: Iterate) -> Verdict:
        problem, point = iterate.problem, iterate.point
        if not self._is_assisted:
            return Outcome(Status.STALLED, iterate)
        if not iterate.is_restoring:
            problem = problem.relaxed(self._work.options.gtol, point)
            point = recentred(problem, point)
        return self._follow(restart(problem, point, self._work))
