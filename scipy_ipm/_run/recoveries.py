"""Acting on a request: the ways on from a saddle, a stall or a rough function."""

import math

import numpy as np

from .._interior.iterate import Iterate, StepKind
from .._interior.start import RESTART_BARRIER, recentred, restart, with_funnel
from .._interior.warm_start import lifted
from .._interior.workspace import Workspace
from .._methods.projected import with_bound_multipliers
from .._numbers import largest
from .._problem.point import Point
from .._problem.roughness import (
    Cause,
    cause_at,
    diagnose,
    is_diagnosed_near,
    is_level_since,
    known_cause,
)
from .._recovery.bundle import Bundle, is_within_reach
from .._recovery.plateau import look_further
from .._recovery.restoration import onto_constraints, restore
from .._recovery.saddle import leave_saddle, off_the_rows
from .._scaling.initial import scale_at
from .._status import Status
from .._stopping.monitor import Monitor
from .._stopping.outcomes import Outcome, Recovery, Request, Verdict
from .._stopping.quadratic_model import QuadraticModel
from .._stopping.termination import Termination

FALL_SHARE = 1e-2  # Of the fall to a lower point: the barrier with which the run goes on there.
NARROWING = 0.5  # Of the violation at which a restoration began: the funnel's width after it,
LEAST_FUNNEL = 1.0  # down to this.
SAME_STEPS = 3.0  # Difference steps within this factor show the same gradient.
DRIFT = 300.0  # Scaling that are this far from those that the point shows are replaced.


class Recoveries:
    """A method that is not assisted gets no restoration or restart."""

    def __init__(
        self, work: Workspace, monitor: Monitor, termination: Termination, is_assisted: bool
    ) -> None:
        self._work, self._monitor, self._termination = work, monitor, termination
        self._is_assisted, self._funnel = is_assisted, math.inf

    def act_on(self, request: Request) -> Verdict:
        if (model := request.model) is not None:
            is_saddle = request.recovery is Recovery.LEAVE_SADDLE
            return self._leave_saddle(model) if is_saddle else self._look_further(model)
        return {
            Recovery.REFINE_DIFFERENCES: self._refine_differences,
            Recovery.DIAGNOSE: self._diagnose,
            Recovery.RESCALE: self._rescale,
            Recovery.PASS_KINK: self._pass_kink,
            Recovery.RESTORE_FEASIBILITY: self._restore_feasibility,
            Recovery.RESTART: self._restart,
        }[request.recovery](request.iterate)

    def _leave_saddle(self, model: QuadraticModel) -> Verdict:
        found = leave_saddle(model)
        beside = off_the_rows(model) if found is None and self._is_assisted else None
        if beside is not None and self._termination.take_use(Recovery.LEAVE_SADDLE):
            start = restart(model.problem, recentred(model.problem, beside), self._work)
            return self._record(start, StepKind.NEGATIVE_CURVATURE)
        if found is None or self._work.options.as_published:
            return self._termination.no_way_down(model, is_saddle=found is not None)
        self._work.curvature.restart(largest(model.diagonal))
        return self._go_on_from(found, model.iterate, StepKind.NEGATIVE_CURVATURE)

    def _look_further(self, model: QuadraticModel) -> Verdict:
        if (found := look_further(model)) is None:
            return self._termination.nothing_lower_nearby(model)
        self._work.curvature.restart()
        return self._go_on_from(found, model.iterate, StepKind.NEWTON)

    def _go_on_from(self, found: Point, candidate: Iterate, kind: str) -> Verdict:
        """With a barrier too small to lead back to the candidate."""
        problem, y, z = candidate.problem, candidate.y, candidate.z
        if candidate.step_kind is StepKind.PROJECTED:
            following = with_bound_multipliers(problem, found)
        else:
            mu = FALL_SHARE * (candidate.point.objective - found.objective) / (1 + len(z))
            following = lifted(Iterate(problem, found, y, z, 0.0), min(mu, RESTART_BARRIER))
        return self._record(following, kind)

    def _record(self, following: Iterate, kind: str) -> Verdict:
        following.step_kind = kind
        self._monitor.record(following)
        return self._termination.interruption(following) or Request(Recovery.RESUME, following)

    def _refine_differences(self, iterate: Iterate) -> Verdict:
        for stencil in iterate.problem.model.stencils:
            stencil.differences.refine(iterate.point.user.x)
        return self._differenced_again(iterate)

    def _differenced_again(self, iterate: Iterate) -> Verdict:
        point = iterate.problem.differenced_again(iterate.point) or iterate.point
        self._work.curvature.forget_last_point()
        again = Iterate(iterate.problem, point, iterate.y, iterate.z, iterate.mu)
        return Request(Recovery.CONTINUE, again)

    def _allowing_for_noise(self, iterate: Iterate) -> Verdict:
        if iterate.problem.has_differences:  # Curvature learnt from noisy differences is wrong.
            self._work.curvature.restart()
        return self._differenced_again(iterate)

    def _diagnose(self, stalled: Iterate) -> Verdict:
        """A rough function, or wrong lengths and units, may be why the model fails."""
        model, sample, termination = stalled.problem.model, stalled.point.user, self._termination
        # TypicalScales that the variables have left far behind would distort the diagnosis.
        if model.box.inflation(sample.x) > DRIFT and (verdict := self._in_new_units(stalled)):
            return verdict
        was_known = is_diagnosed_near(model, sample)
        is_level = is_level_since(model, sample, stalled.problem.user_multipliers(stalled.y))
        cause = Cause.NONE if was_known else diagnose(model, sample)
        iterate = _with_measured_noise(stalled)
        problem = iterate.problem
        if cause is Cause.KINK:
            return Request(Recovery.PASS_KINK, iterate)
        if cause is Cause.NOISE:
            return self._allowing_for_noise(iterate)
        if cause is not Cause.WALL:
            has_nothing_new = was_known or (is_level and model.step_misfit(sample.x) < SAME_STEPS)
            if problem.has_differences and not has_nothing_new:
                return self._differenced_again(iterate)
            is_feasible = self._work.tolerances.is_feasible(problem, iterate.point)
            if verdict := termination.after_diagnosis(
                iterate if is_feasible else onto_constraints(iterate, self._work)
            ):
                return verdict
        return self._in_new_units(iterate) or termination.last_resort(iterate, cause)

    def _rescale(self, iterate: Iterate) -> Verdict:
        return self._in_new_units(iterate) or Request(Recovery.CONTINUE, iterate)

    def _in_new_units(self, iterate: Iterate) -> Verdict | None:
        """None if those that the problem shows here are much the same."""
        if not self._termination.take_use(Recovery.RESCALE):
            return None
        old, box = iterate.problem, iterate.problem.model.box
        lengths = box.scales
        problem, point, curvature = scale_at(old, iterate.point.user, keeps_lengths=False)
        change = problem.scaling.over(old.scaling)
        factors = np.concatenate(
            ([change.of_objective], change.of_constraints, change.of_variables)
        )
        if largest(np.log(factors)) < math.log(DRIFT):
            box.scales = lengths
            return None
        problem = with_funnel(problem.below(old.ceiling), point, self._work.options)
        if iterate.point.infeasibility and point.infeasibility:  # New units give no more room.
            room = old.funnel / iterate.point.infeasibility
            problem = problem.within(
                min(problem.funnel, max(room * point.infeasibility, LEAST_FUNNEL))
            )
        if self._monitor.latest.step_kind is StepKind.PROJECTED:
            start = with_bound_multipliers(problem, point)
        else:
            start = restart(problem, recentred(problem, point), self._work)
        self._work.curvature.restart(curvature, problem.scaling)
        return Request(Recovery.RESUME, start)

    def _pass_kink(self, iterate: Iterate) -> Verdict:
        """Bundle steps, to a point that is certified or that has left the kinks behind."""
        termination, problem, options = self._termination, iterate.problem, self._work.options
        if not is_within_reach(iterate) or not termination.take_use(Recovery.PASS_KINK):
            return termination.last_resort(iterate, Cause.KINK)
        may_jump = problem.has_differences and not problem.is_noisy  # With kinks between the jumps.
        if may_jump and diagnose(problem.model, iterate.point.user, is_brief=True) is Cause.NOISE:
            return self._allowing_for_noise(_with_measured_noise(iterate))
        for stencil in () if problem.is_noisy else problem.model.stencils:
            stencil.differences.shorten()
        bundle = Bundle(iterate, options.ftol or options.gtol)
        for iterate in bundle.steps():
            self._monitor.record(iterate)
            if (verdict := termination.interruption(iterate)) is not None:
                return verdict
        if cause_at(problem.model, iterate.point.user) is Cause.KINK:
            return termination.at_kink(iterate, bundle.gain if bundle.is_certified else None)
        return Request(Recovery.RESTART, iterate)

    def _restore_feasibility(self, stalled: Iterate) -> Verdict:
        if not self._is_assisted:
            return Outcome(Status.STALLED, stalled)
        termination, gtol = self._termination, self._work.options.gtol
        problem = stalled.problem.relaxed(gtol, stalled.point).within(math.inf)
        point = recentred(problem, stalled.point)
        narrower = max(NARROWING * point.infeasibility, LEAST_FUNNEL)
        self._funnel = min(self._funnel, stalled.problem.funnel, narrower)
        termination.begin_restoration(point.infeasibility)
        for iterate in restore(problem, point, self._work):
            self._monitor.record(iterate)
            if (verdict := termination.after_restoration_step(iterate)) is not None:
                return verdict
        verdict = termination.at_least_violation(iterate) or self._in_new_units(iterate)
        return verdict or Outcome(Status.INFEASIBLE, iterate)

    def _restart(self, iterate: Iterate) -> Verdict:
        problem, point = iterate.problem, iterate.point
        if not self._is_assisted:
            return Outcome(Status.STALLED, iterate, known_cause(problem.model, problem.is_noisy))
        if iterate.is_restoring:
            problem = problem.within(max(self._funnel, point.infeasibility / NARROWING))
        else:
            problem = problem.relaxed(self._work.options.gtol, point)
            point = recentred(problem, point)
        return Request(Recovery.RESUME, restart(problem, point, self._work))


def _with_measured_noise(iterate: Iterate) -> Iterate:
    problem = iterate.problem.with_measured_noise(iterate.point)
    return Iterate(problem, iterate.point, iterate.y, iterate.z, iterate.mu)
