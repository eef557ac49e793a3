"""Running one method, and acting on each verdict until one ends the run."""

import math
from collections.abc import Iterator

import numpy as np

from .._interior.active_set import (
    COSTLY_SIZE,
    Prediction,
    active_set_steps,
    has_weak_bound,
    predict,
    predict_from_start,
)
from .._interior.iterate import Iterate, StepKind
from .._interior.start import recentred, restart
from .._interior.tolerances import Level
from .._interior.warm_start import lifted
from .._interior.workspace import Method, Workspace
from .._linalg.linear_solver import FactorizationError
from .._methods.projected import with_bound_forces
from .._numbers import largest
from .._problem.point import Point
from .._problem.roughness import Cause, diagnose, has_kink, is_diagnosed_near
from .._recovery.bundle import Bundle, is_within_reach
from .._recovery.plateau import look_further
from .._recovery.restoration import onto_rows, restore
from .._recovery.saddle import leave_saddle
from .._scaling.origin import origin_at
from .._status import Status
from .._stopping.kinks import crossed_kink
from .._stopping.local_model import LocalModel
from .._stopping.monitor import Monitor
from .._stopping.outcomes import Outcome, Recovery, Request, Verdict
from .._stopping.termination import Termination

ENTRY_ERROR = 1e-2  # Active-set steps are first tried at this error,
RETRY = 0.1  # and again when it has fallen by this factor.
EXACT_ENTRY_ERROR = 1e-7  # With exact Hessians, interior steps are as good and cheaper.
ENTRY_STEP = 0.1  # They are taken only if the first is no longer than this.
RESUMED_MU = 1e-2  # Times the error, when the method takes over from them.
FALL_SHARE = 1e-2  # Of the fall to a lower point: the barrier with which the run goes on there.
NARROWING, LEAST_FUNNEL = 0.5, 1.0
DRIFT = 300.0  # Units that are this far from those that the point shows are replaced.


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
        self._is_predicting, self._funnel = False, math.inf

    def run(self, start: Iterate | Prediction) -> Outcome:
        recoveries = {
            Recovery.RESUME: self._follow,
            Recovery.RESCALE: lambda iterate: self._in_new_units(iterate) or self._resume(iterate),
            Recovery.RETURN: self._return_to,
            Recovery.DIAGNOSE: self._diagnose,
            Recovery.REFINE_DIFFERENCES: self._refine_differences,
            Recovery.RESTORE_FEASIBILITY: self._restore_feasibility,
            Recovery.RESTART: self._restart,
        }
        verdict = (
            self._follow(start) if isinstance(start, Iterate) else self._begin_predicting(start)
        )
        while isinstance(verdict, Request):
            if verdict.model is not None:
                is_saddle = verdict.recovery is Recovery.LEAVE_SADDLE
                verdict = (self._leave_saddle if is_saddle else self._look_further)(verdict.model)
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
                and (middle := crossed_kink(before, iterate)) is not None
                and has_kink(iterate.problem.model, middle.user)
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
        verdict = self._termination.if_candidate(prediction.iterate)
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
        if (verdict := self._termination.at_rest(iterate, Level.RESTING)) is not None:
            return verdict
        size = max(iterate.point.slope, 1e-3)
        error = max(iterate.dual_error / size, iterate.complementarity / size, iterate.primal_error)
        # An error that the last step hardly gained from is no reason to leave the limits.
        gained = abs(
            self._monitor.history[-1].fun - self._monitor.history[max(self._monitor.nit - 2, 0)].fun
        )
        mu = RESUMED_MU * min(
            error,
            1.0,
            max(100 * iterate.problem.units.objective(gained) / size, iterate.primal_error, 1e-6),
        )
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

    def _leave_saddle(self, model: LocalModel) -> Verdict:
        if (found := leave_saddle(model)) is None:
            return self._termination.no_way_down(model)
        if self._work.options.as_published:
            return self._termination.no_way_down(model, is_saddle=True)
        return self._go_on_from(found, model, StepKind.NEGATIVE_CURVATURE)

    def _look_further(self, model: LocalModel) -> Verdict:
        if (found := look_further(model)) is None:
            return self._termination.nothing_lower_nearby(model)
        return self._go_on_from(found, model, StepKind.NEWTON)

    def _go_on_from(self, found: Point, model: LocalModel, kind: str) -> Verdict:
        """With a barrier too small to lead back to the candidate."""
        candidate, problem = model.iterate, model.problem
        if candidate.step_kind is StepKind.PROJECTED:
            following = with_bound_forces(problem, found)
        else:
            mu = FALL_SHARE * (candidate.point.objective - found.objective) / (1 + len(candidate.z))
            following = lifted(Iterate(problem, found, candidate.y, candidate.z, 0.0), min(mu, 0.1))
        following.step_kind = kind
        self._work.curvature.restart(
            largest(model.diagonal) * (kind is StepKind.NEGATIVE_CURVATURE)
        )
        self._monitor.record(following)
        return self._termination.interruption(following) or self._follow(following)

    def _return_to(self, lower: Iterate) -> Verdict:
        """Go on from a point below the last candidate, to no point that is as high as that."""
        self._work.curvature.restart()
        if self._is_assisted and (prediction := predict_from_start(lower, self._work, math.inf)):
            return self._begin_predicting(prediction)
        return self._follow(lifted(lower, lower.mu))

    def _refine_differences(self, iterate: Iterate) -> Verdict:
        for stencil in iterate.problem.model.stencils:
            stencil.differences.refine(iterate.point.user.x)
        return self._differenced_again(iterate)

    def _differenced_again(self, iterate: Iterate) -> Verdict:
        point = iterate.problem.differenced_again(iterate.point) or iterate.point
        self._work.curvature.forget_last_point()
        return self._resume(Iterate(iterate.problem, point, iterate.y, iterate.z, iterate.mu))

    def _diagnose(self, stalled: Iterate) -> Verdict:
        """A rough function, or wrong lengths and units, may be why the model fails."""
        model, termination = stalled.problem.model, self._termination
        x = stalled.point.user.x
        is_inflated = largest(model.box.sizes(x) / model.box.modest_sizes(x)) > DRIFT
        if is_inflated and (verdict := self._in_new_units(stalled)) is not None:
            return verdict
        was_known = is_diagnosed_near(model, stalled.point.user)
        cause = Cause.NONE if was_known else diagnose(model, stalled.point.user)
        problem = stalled.problem.with_measured_noise(stalled.point)
        iterate = Iterate(problem, stalled.point, stalled.y, stalled.z, stalled.mu)
        if cause is Cause.KINK:
            return self._pass_kink(iterate)
        if cause is not Cause.WALL and not was_known and (cause is Cause.NOISE or model.stencils):
            return self._differenced_again(iterate)
        verdict = None
        if cause is not Cause.WALL:
            is_feasible = self._work.tolerances.is_feasible(problem, iterate.point)
            verdict = termination.after_diagnosis(
                iterate if is_feasible else onto_rows(iterate, self._work)
            )
        return verdict or self._in_new_units(iterate) or termination.last_resort(iterate, cause)

    def _in_new_units(self, iterate: Iterate) -> Verdict | None:
        """None if those that the problem shows here are much the same."""
        if not self._termination.may_use(Recovery.RESCALE):
            return None
        old, model = iterate.problem, iterate.problem.model
        lengths = model.box.lengths
        problem, point, curvature = origin_at(old, iterate.point.user, keeps_lengths=False)
        change = problem.units.over(old.units)
        factors = np.concatenate(([change.of_objective], change.of_rows, change.of_variables))
        if largest(np.log(factors)) < math.log(DRIFT):
            model.box.lengths = lengths
            return None
        problem = problem.below(old.ceiling)
        following = restart(problem, recentred(problem, point), self._work)
        self._work.curvature.restart(curvature, problem.units)
        return self._follow(
            following
            if self._is_assisted
            else with_bound_forces(problem, point)
            if iterate.step_kind is StepKind.PROJECTED
            else following
        )

    def _pass_kink(self, iterate: Iterate) -> Verdict:
        """Bundle steps, to a point that is certified or that has left the kinks behind."""
        termination, problem = self._termination, iterate.problem
        if not is_within_reach(iterate) or not termination.may_use(Recovery.PASS_KINK):
            return termination.last_resort(iterate, Cause.KINK)
        for stencil in () if problem.is_noisy else problem.model.stencils:
            stencil.differences.shorten()
        bundle = Bundle(iterate, max(self._work.options.gtol, self._work.options.ftol or 0.0))
        for iterate in bundle.steps():
            self._monitor.record(iterate)
            if (verdict := termination.interruption(iterate)) is not None:
                return verdict
        if has_kink(problem.model, iterate.point.user):
            return termination.at_kink(iterate, bundle.gain if bundle.is_certified else None)
        return Request(Recovery.RESTART, iterate)

    def _restore_feasibility(self, stalled: Iterate) -> Verdict:
        if not self._is_assisted:
            return Outcome(Status.STALLED, stalled)
        problem = stalled.problem.relaxed(self._work.options.gtol, stalled.point)
        funnel, problem = problem.funnel, problem.within(math.inf)
        point = recentred(problem, stalled.point)
        self._funnel = min(funnel, max(NARROWING * point.infeasibility, LEAST_FUNNEL))
        self._termination.begin_restoration(point.infeasibility)
        for iterate in restore(problem, point, self._work):
            self._monitor.record(iterate)
            if (verdict := self._termination.after_restoration_step(iterate)) is not None:
                return verdict
        return (
            self._termination.at_least_violation(iterate)
            or self._in_new_units(iterate)
            or Outcome(Status.INFEASIBLE, iterate)
        )

    def _restart(self, iterate: Iterate) -> Verdict:
        problem, point = iterate.problem, iterate.point
        if not self._is_assisted:
            return Outcome(Status.STALLED, iterate)
        if not iterate.is_restoring:
            problem = problem.relaxed(self._work.options.gtol, point)
            point = recentred(problem, point)
        else:
            problem = problem.within(max(self._funnel, 2 * point.infeasibility))
        return self._follow(restart(problem, point, self._work))
