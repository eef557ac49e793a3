"""Running one method, and acting on each verdict until one ends the run."""

import math
from collections.abc import Callable

import numpy as np

from .._linalg.hessian import Hessian, LowRank
from .._linalg.krylov import generic_direction
from .._linalg.linear_solver import FactorizationError
from .active_set import Prediction, predict, search
from .iterate import Iterate
from .monitor import Monitor
from .optimality import Optimality
from .plateau import lower_point
from .rescaling import rescale
from .restoration import restore
from .start import recentred, restart
from .termination import Outcome, Recovery, Request, Termination, Verdict
from .warm_start import lifted
from .workspace import Method, Workspace

SIGNIFICANT = 1e-6
CURVATURE_PROBE = 1e-3
GOOD_START = 0.03
GOOD_STEP = 0.05
ENTRY_GAP = 1e-2
ENTRY_STEP = 0.1
RETRY = 0.1
GUESSES = 8
EXACT_GUESSES = 3
LIFT = 1e-2


class Driver:
    def __init__(
        self,
        method: Method,
        work: Workspace,
        monitor: Monitor,
        termination: Termination,
        optimality: Optimality,
    ) -> None:
        self._optimality = optimality
        self._method, self._work = method, work
        self._monitor, self._termination = monitor, termination
        self._entry_gap = ENTRY_GAP

    def run(self, start: Iterate | Prediction) -> Outcome:
        recoveries = {
            Recovery.RESUME: self._follow,
            Recovery.LOOK_FURTHER: self._look_further,
            Recovery.RETURN_TO_START: self._return_to_start,
            Recovery.MEASURE_NOISE: self._measure_noise,
            Recovery.RESTORE_FEASIBILITY: self._restore_feasibility,
            Recovery.RESTART: self._restart,
        }
        self._is_predicting = False
        verdict = self._follow(start) if isinstance(start, Iterate) else self._begin_predicting(start)
        while isinstance(verdict, Request):
            if self._work.options.verbose >= 9:
                print(verdict.recovery, verdict.revision and (verdict.revision.change.of_objective, verdict.revision.change.of_rows, verdict.revision.change.of_variables))
            if verdict.revision is not None:
                verdict = self._rescale(verdict.iterate, verdict.revision)
            else:
                verdict = recoveries[verdict.recovery](verdict.iterate)
        return verdict

    def _follow(self, iterate: Iterate) -> Verdict:
        """Take the method's steps until there is a verdict."""
        monitor, termination = self._monitor, self._termination
        iterates = self._method(iterate, self._work)
        monitor.latest, self._is_predicting = iterate, False
        try:
            if (verdict := termination.at_start(next(iterates))) is not None:
                return verdict
            for following in iterates:
                monitor.record(following)
                verdict = termination.after_step(iterate, following) or self._try_predicting(following)
                if verdict is not None:
                    return verdict
                iterate = following
        except FactorizationError:
            pass
        return termination.without_progress(iterate)

    def _predict(self, iterate: Iterate, is_active=None) -> Prediction | None:
        work = self._work
        if is_active is None:
            is_active = iterate.z > iterate.point.distance * max(iterate.point.slope, 1e-3)
        guesses = EXACT_GUESSES if work.curvature.is_exact else GUESSES
        return predict(iterate, work.hessian(iterate), is_active, guesses, work)

    def _try_predicting(self, iterate: Iterate) -> Verdict | None:
        problem, size = iterate.problem, max(iterate.point.slope, 1.0)
        error = max(iterate.gap / size, iterate.primal_error * 0.1)
        if not problem.bounds.count or error > self._entry_gap or problem.kept.size or self._work.curvature.latest.operator or iterate.is_saddle:
            return None
        self._entry_gap = RETRY * error
        prediction = self._predict(iterate)
        if prediction is None or prediction.length > ENTRY_STEP:
            return None
        if self._work.options.verbose >= 9:
            print("Recov predict")
        return self._termination.with_new_multipliers(prediction.iterate) or self._keep_predicting(prediction)

    def _begin_predicting(self, prediction: Prediction) -> Verdict:
        self._monitor.latest, self._is_predicting = prediction.iterate, True
        verdict = self._termination.at_start(prediction.iterate) or self._keep_predicting(prediction)
        return verdict or self._hand_back(prediction.iterate)

    def _keep_predicting(self, first: Prediction) -> Verdict | None:
        """None if not even one step is accepted."""
        prediction: Prediction | None = first
        iterate, slow = first.iterate, 0
        while prediction is not None and (point := search(prediction, self._work)) is not None:
            before, self._is_predicting = iterate, True
            iterate = Iterate(before.problem, point, before.y, before.z, before.mu)
            prediction = self._predict(iterate, prediction.is_active)
            iterate = iterate if prediction is None else prediction.iterate
            self._monitor.record(iterate)
            if (verdict := self._termination.after_step(before, iterate)) is not None:
                return verdict
            slow = slow + 1 if iterate.error() > before.error() / 2 else 0
            if self._work.curvature.is_exact and slow >= 2:
                break
        return None if iterate is first.iterate else self._hand_back(iterate)

    def _hand_back(self, iterate: Iterate) -> Verdict:
        if self._optimality.of(iterate).is_acceptable():
            return self._termination.without_progress(iterate)
        size = max(iterate.point.slope, 1e-3)
        error = min(max(iterate.dual_error / size, iterate.complementarity / size, iterate.primal_error), 1.0)
        self._entry_gap = min(self._entry_gap, LIFT * error * 1e-2)
        return Request(Recovery.RESUME, lifted(iterate, LIFT * size * error))

    def _resume(self, iterate: Iterate) -> Verdict:
        """With the kind of step that was being taken."""
        if not self._is_predicting:
            return self._follow(iterate)
        prediction = self._predict(iterate)
        return self._hand_back(iterate) if prediction is None else self._begin_predicting(prediction)

    def _rescale(self, iterate: Iterate, revision) -> Verdict:
        again = rescale(iterate, revision)
        if again is None:
            return self._termination.noise_ruled_out(iterate)
        problem = again.problem
        self._work.curvature.use_units(problem.units)
        if iterate.is_restoring or again.primal_error > 1e3 * max(1, iterate.primal_error) or again.mu > 1e2:
            return self._follow(restart(problem, recentred(problem, again.point), self._work))
        return self._resume(again)

    def _look_further(self, iterate: Iterate) -> Verdict:
        problem, point, curvature = iterate.problem, iterate.point, self._work.curvature
        if curvature.is_exact:
            self._work.hessian(iterate)
        else:
            flat = self._optimality.of(iterate).flat_variables()
            step = np.zeros(len(point.w))
            step[flat] = CURVATURE_PROBE * problem.sizes(point)[flat] * generic_direction(len(flat))
            step[problem.bounds.clip(point.w + step) != point.w + step] *= -1
            if (beside := problem.point_at(point.w + step)) is not None:
                curvature.remember(point, beside, problem.user_multipliers(iterate.y))
        assessment = self._optimality.of(iterate)
        flat = assessment.flat_variables()
        if self._work.options.verbose >= 9:
            print("flat", flat)
        if flat.size:
            significant = SIGNIFICANT * assessment.objective_size + problem.noise(point)[0]
            found = lower_point(iterate, flat, significant, self._optimality.first.point)
            if found is not None and problem.differentiate(found):
                self._monitor.record(following := restart(problem, recentred(problem, found), self._work))
                return self._follow(following)
        return self._termination.nothing_lower_nearby(iterate)

    def _return_to_start(self, origin: Iterate) -> Verdict:
        point = origin.point
        margin = 1e-6 * max(abs(point.objective), point.slope)
        problem = origin.problem.below(point.user.fun + origin.problem.units.user_objective(margin))
        self._work.curvature.restart()
        start = Iterate(problem, point, origin.y, origin.z, 0.0)
        if (prediction := predict_from_start(start, self._work, math.inf)) is not None:
            return self._begin_predicting(prediction)
        return self._follow(lifted(start, margin / (1 + problem.bounds.count)))

    def _measure_noise(self, iterate: Iterate) -> Verdict:
        problem, point = iterate.problem.with_noise_measured(iterate.point)
        again = Iterate(problem, point or iterate.point, iterate.y, iterate.z, iterate.mu)
        if point is None:
            return self._termination.noise_ruled_out(again)
        self._work.curvature.forget_last_point()
        return self._resume(again)

    def _restore_feasibility(self, stalled: Iterate) -> Verdict:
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
        if not iterate.is_restoring:
            problem = problem.relaxed(self._work.options.gtol, point)
            point = recentred(problem, point)
        return self._follow(restart(problem, point, self._work))


def predict_from_start(start: Iterate, work: Workspace, longest: float = 0.0) -> Prediction | None:
    """If the start is so good that the local model's solution is near."""
    problem, point = start.problem, start.point
    longest = longest or GOOD_STEP
    if problem.kept.size or not problem.bounds.count + problem.m or start.primal_error > 10 * longest:
        return None
    is_active = point.distance < 3e-3
    hessian = work.hessian(start)
    if work.curvature.is_exact:  # The multipliers must come first, from a model with no curvature.
        plain = Hessian(None if hessian.matrix is None else hessian.matrix * 0.0, LowRank(max(point.slope, 1.0), np.zeros((0, problem.n)), np.zeros((0, 0))))
        if not problem.has_only_linear_rows:
            first = predict(start, plain, is_active, EXACT_GUESSES, work)
            if first is None or first.length > 4 * longest:
                return None
            start, is_active, hessian = first.iterate, first.is_active, work.hessian(first.iterate)
    prediction = predict(start, hessian, is_active, EXACT_GUESSES if work.curvature.is_exact else GUESSES, work)
    return prediction if prediction is not None and prediction.length <= longest else None
