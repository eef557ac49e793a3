"""The remedies at a point that the stopping test has certified. A success must get past them."""

import math

from .._interior.iterate import Iterate, StepKind
from .._interior.sqp import sqp_step_from_start
from .._interior.start import RESTART_BARRIER, recentred, restart
from .._interior.tolerances import Level
from .._interior.warm_start import lifted
from .._methods.projected import with_bound_multipliers
from .._numbers import ROUNDING_MARGIN, largest
from .._problem.point import Point
from .._problem.roughness import Cause
from .._recovery import outward
from .._statuses import Status
from .._stopping.outcome import LOWER_POINT, SADDLE, Evidence, Outcome
from .state import Next, RunState, Steps
from .steps import steps_from

FALL_SHARE = 1e-2  # Of the fall to a lower point: the barrier with which the run goes on there.
CEILINGS = (0.5, 1e-3)  # For each return to a lower point, the share of the way back that is open.
LOWER_MARGIN = 100.0  # Times the tolerance: a fall that counts.
SAME_HESSIAN = 1e-4  # A reduction. In a likelihood, that is about 1% of a standard error away.


def leave_saddle(run: RunState, iterate: Iterate) -> Next:
    certificate = run.candidate
    if (lower := outward.leave_saddle(certificate.model, certificate.curvature)) is None:
        return None
    if run.work.options.as_published:
        return succeed(run, iterate, SADDLE) if certificate.is_minimum else None
    run.work.curvature.restart(largest(certificate.model.diagonal))
    return _go_on(run, _start_at(lower, iterate), StepKind.NEGATIVE_CURVATURE)


def start_beside_saddle(run: RunState, iterate: Iterate) -> Next:
    """Start again beside a saddle whose way down the constraints block, as dependent ones can."""
    negative, problem = run.candidate.curvature.negative_curvature(), iterate.problem
    if negative is None or not run.is_assisted:
        return None
    beside = outward.off_the_constraints(run.candidate.model, negative[0])
    if beside is None or not run.may_use("beside", 2):
        return None
    radius = outward.FIRST_STEPS[1] * problem.scales_at(beside)
    start = restart(problem, recentred(problem, beside, radius), run.work)
    return _go_on(run, start, StepKind.NEGATIVE_CURVATURE)


def leave_plateau(run: RunState, iterate: Iterate) -> Next:
    if (lower := outward.leave_plateau(run.candidate)) is None:
        return None
    run.work.curvature.restart()
    return _go_on(run, _start_at(lower, iterate), StepKind.NEWTON)


def return_to_lowest(run: RunState, iterate: Iterate, uncertainty: float | None = None) -> Next:
    """No success is above a feasible point that the run has seen, but for the `uncertainty`."""
    problem, work = iterate.problem, run.work
    if uncertainty is None:
        found = run.candidate
        left = found.reduction + found.hidden_reduction if found.is_minimum else 0.0
        uncertainty = 2 * (left + ROUNDING_MARGIN * found.model.noise)
    allowed = uncertainty + LOWER_MARGIN * work.tolerances.allowed(iterate).complementarity
    if (lower := run.monitor.lower_than(iterate, allowed, work.tolerances)) is None:
        return None
    rise, point = iterate.point.user.fun - lower.fun, None
    if run.may_use("return", len(CEILINGS)):  # The ceiling keeps the steps from coming back.
        problem = problem.below(lower.fun + CEILINGS[run.uses["return"] - 1] * rise)
        point = problem.point_at(problem.unadjusted(lower))
    elif iterate.point.user.fit and run.certificate and run.certificate.is_minimum:
        # On the way to an optimum at infinity, every probe finds a slightly lower point.
        allowed = work.tolerances.allowed(iterate, Level.STALLED).decrement
        end = problem.point_at(problem.unadjusted(lower))
        if end is not None and problem.scaling.objective(rise) <= allowed:
            return succeed(run, Iterate(problem, end, iterate.y, iterate.z, iterate.mu))
    if point is None:
        return Outcome(Status.STALLED, run.monitor.best, LOWER_POINT)
    work.curvature.restart()
    start = Iterate(problem, point, 0 * iterate.y, 0 * iterate.z, 0.0)
    step = sqp_step_from_start(start, work, math.inf) if run.is_assisted else None
    return steps_from(run, step or lifted(start, _barrier(point, iterate)))


def succeed(run: RunState, iterate: Iterate, detail: str = "") -> Outcome:
    certificate, problem = run.candidate, iterate.problem
    found, to_user = certificate.curvature, problem.scaling.user_objective
    check = "measured" if found.is_complete else "probed"
    check = "none" if detail else "exact" if certificate.model.is_exactly_convex else check
    is_fresh = not found.known and to_user(certificate.reduction) <= SAME_HESSIAN
    status = (
        Status.CONVERGED if run.work.tolerances.meets_gtol(iterate) else Status.PRECISION_REACHED
    )
    detail = detail or (Cause.NOISE if problem.is_noisy else "")
    return Outcome(
        status,
        iterate,
        detail,
        Evidence(
            to_user(certificate.reduction),
            check,
            found if is_fresh else None,
            certificate.diagonal,
        ),
    )


def _barrier(lower: Point, candidate: Iterate) -> float:
    """Choose a barrier parameter that is too small to lead back to the candidate."""
    fall = candidate.point.objective - lower.objective
    return min(FALL_SHARE * fall / (1 + len(candidate.z)), RESTART_BARRIER)


def _start_at(lower: Point, candidate: Iterate) -> Iterate:
    if candidate.step_kind is StepKind.PROJECTED:
        return with_bound_multipliers(candidate.problem, lower)
    start = Iterate(candidate.problem, lower, candidate.y, candidate.z, 0.0)
    return lifted(start, _barrier(lower, candidate))


def _go_on(run: RunState, start: Iterate, kind: str) -> Steps:
    """The way to it counts as a step."""
    start.step_kind, run.certificate = kind, None
    run.monitor.record(start)
    return steps_from(run, start)
