"""The ways on from a saddle, a stall or a rough function."""

import math

import numpy as np

from .._interior.iterate import Iterate, StepKind
from .._interior.start import RESTART_BARRIER, recentred, restart, with_funnel
from .._interior.warm_start import lifted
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
from .._stopping.outcomes import Event, Next, Outcome
from . import events
from .state import RunState

FALL_SHARE = 1e-2  # Of the fall to a lower point: the barrier with which the run goes on there.
NARROWING = 0.5  # Of the violation at which a restoration began: the funnel's width after it,
LEAST_FUNNEL = 1.0  # down to this.
SAME_STEPS = 3.0  # Difference steps within this factor show the same gradient.
DRIFT = 300.0  # Scaling that are this far from those that the point shows are replaced.


def on_leave_saddle(run: RunState) -> Next:
    model = run.model
    found = leave_saddle(model)
    beside = off_the_rows(model) if found is None and run.is_assisted else None
    if beside is not None and events.take_use(run, Event.LEAVE_SADDLE):
        start = restart(model.problem, recentred(model.problem, beside), run.work)
        return _record(run, start, StepKind.NEGATIVE_CURVATURE)
    if found is None or run.work.options.as_published:
        return events.no_way_down(run, model, is_saddle=found is not None)
    run.work.curvature.restart(largest(model.diagonal))
    return _go_on_from(run, found, model.iterate, StepKind.NEGATIVE_CURVATURE)


def on_look_further(run: RunState) -> Next:
    model = run.model
    if (found := look_further(model)) is None:
        return events.nothing_lower_nearby(run, model)
    run.work.curvature.restart()
    return _go_on_from(run, found, model.iterate, StepKind.NEWTON)


def _go_on_from(run: RunState, found: Point, candidate: Iterate, kind: str) -> Next:
    """With a barrier too small to lead back to the candidate."""
    problem, y, z = candidate.problem, candidate.y, candidate.z
    if candidate.step_kind is StepKind.PROJECTED:
        following = with_bound_multipliers(problem, found)
    else:
        mu = FALL_SHARE * (candidate.point.objective - found.objective) / (1 + len(z))
        following = lifted(Iterate(problem, found, y, z, 0.0), min(mu, RESTART_BARRIER))
    return _record(run, following, kind)


def _record(run: RunState, following: Iterate, kind: str) -> Next:
    following.step_kind = kind
    run.monitor.record(following)
    return events.interruption(run, following) or run.at(Event.RESUME, following)


def on_refine_differences(run: RunState) -> Next:
    iterate = run.iterate
    for stencil in iterate.problem.model.stencils:
        stencil.differences.refine(iterate.point.user.x)
    return _differenced_again(run, iterate)


def _differenced_again(run: RunState, iterate: Iterate) -> Next:
    point = iterate.problem.differenced_again(iterate.point) or iterate.point
    run.work.curvature.forget_last_point()
    again = Iterate(iterate.problem, point, iterate.y, iterate.z, iterate.mu)
    return run.at(Event.CONTINUE, again)


def _allowing_for_noise(run: RunState, iterate: Iterate) -> Next:
    if iterate.problem.has_differences:  # Curvature learnt from noisy differences is wrong.
        run.work.curvature.restart()
    return _differenced_again(run, iterate)


def on_diagnose(run: RunState) -> Next:
    """A rough function, or wrong lengths and units, may be why the model fails."""
    stalled = run.iterate
    model, sample = stalled.problem.model, stalled.point.user
    # TypicalScales that the variables have left far behind would distort the diagnosis.
    if model.box.inflation(sample.x) > DRIFT and (following := _in_new_units(run, stalled)):
        return following
    was_known = is_diagnosed_near(model, sample)
    is_level = is_level_since(model, sample, stalled.problem.user_multipliers(stalled.y))
    cause = Cause.NONE if was_known else diagnose(model, sample)
    iterate = _with_measured_noise(stalled)
    problem = iterate.problem
    if cause is Cause.KINK:
        return run.at(Event.PASS_KINK, iterate)
    if cause is Cause.NOISE:
        return _allowing_for_noise(run, iterate)
    if cause is not Cause.WALL:
        has_nothing_new = was_known or (is_level and model.step_misfit(sample.x) < SAME_STEPS)
        if problem.has_differences and not has_nothing_new:
            return _differenced_again(run, iterate)
        is_feasible = run.work.tolerances.is_feasible(problem, iterate.point)
        if following := events.after_diagnosis(
            run, iterate if is_feasible else onto_constraints(iterate, run.work)
        ):
            return following
    return _in_new_units(run, iterate) or events.last_resort(run, iterate, cause)


def on_rescale(run: RunState) -> Next:
    iterate = run.iterate
    return _in_new_units(run, iterate) or run.at(Event.CONTINUE, iterate)


def _in_new_units(run: RunState, iterate: Iterate) -> Next | None:
    """None if those that the problem shows here are much the same."""
    if not events.take_use(run, Event.RESCALE):
        return None
    old, box = iterate.problem, iterate.problem.model.box
    lengths = box.scales
    problem, point, curvature = scale_at(old, iterate.point.user, keeps_lengths=False)
    change = problem.scaling.over(old.scaling)
    factors = np.concatenate(([change.of_objective], change.of_constraints, change.of_variables))
    if largest(np.log(factors)) < math.log(DRIFT):
        box.scales = lengths
        return None
    problem = with_funnel(problem.below(old.ceiling), point, run.work.options)
    if iterate.point.infeasibility and point.infeasibility:  # New units give no more room.
        room = old.funnel / iterate.point.infeasibility
        problem = problem.within(min(problem.funnel, max(room * point.infeasibility, LEAST_FUNNEL)))
    if run.monitor.latest.step_kind is StepKind.PROJECTED:
        start = with_bound_multipliers(problem, point)
    else:
        start = restart(problem, recentred(problem, point), run.work)
    run.work.curvature.restart(curvature, problem.scaling)
    return run.at(Event.RESUME, start)


def on_pass_kink(run: RunState) -> Next:
    """Bundle steps, to a point that is certified or that has left the kinks behind."""
    iterate = run.iterate
    problem, options = iterate.problem, run.work.options
    if not is_within_reach(iterate) or not events.take_use(run, Event.PASS_KINK):
        return events.last_resort(run, iterate, Cause.KINK)
    may_jump = problem.has_differences and not problem.is_noisy  # With kinks between the jumps.
    if may_jump and diagnose(problem.model, iterate.point.user, is_brief=True) is Cause.NOISE:
        return _allowing_for_noise(run, _with_measured_noise(iterate))
    for stencil in () if problem.is_noisy else problem.model.stencils:
        stencil.differences.shorten()
    bundle = Bundle(iterate, options.ftol or options.gtol)
    for iterate in bundle.steps():
        run.monitor.record(iterate)
        if (following := events.interruption(run, iterate)) is not None:
            return following
    if cause_at(problem.model, iterate.point.user) is Cause.KINK:
        return events.at_kink(run, iterate, bundle.gain if bundle.is_certified else None)
    return run.at(Event.RESTART, iterate)


def on_restore_feasibility(run: RunState) -> Next:
    stalled = run.iterate
    if not run.is_assisted:
        return Outcome(Status.STALLED, stalled)
    gtol = run.work.options.gtol
    problem = stalled.problem.relaxed(gtol, stalled.point).within(math.inf)
    point = recentred(problem, stalled.point)
    narrower = max(NARROWING * point.infeasibility, LEAST_FUNNEL)
    run.funnel = min(run.funnel, stalled.problem.funnel, narrower)
    events.begin_restoration(run, point.infeasibility)
    for iterate in restore(problem, point, run.work):
        run.monitor.record(iterate)
        if (following := events.after_restoration_step(run, iterate)) is not None:
            return following
    following = events.at_least_violation(run, iterate) or _in_new_units(run, iterate)
    return following or Outcome(Status.INFEASIBLE, iterate)


def on_restart(run: RunState) -> Next:
    iterate = run.iterate
    problem, point = iterate.problem, iterate.point
    if not run.is_assisted:
        return Outcome(Status.STALLED, iterate, known_cause(problem.model, problem.is_noisy))
    if iterate.is_restoring:
        problem = problem.within(max(run.funnel, point.infeasibility / NARROWING))
    else:
        problem = problem.relaxed(run.work.options.gtol, point)
        point = recentred(problem, point)
    return run.at(Event.RESUME, restart(problem, point, run.work))


def _with_measured_noise(iterate: Iterate) -> Iterate:
    problem = iterate.problem.with_measured_noise(iterate.point)
    return Iterate(problem, iterate.point, iterate.y, iterate.z, iterate.mu)
