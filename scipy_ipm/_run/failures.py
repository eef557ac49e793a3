"""The remedies that end a method's run without a solution."""

from .._interior.iterate import Iterate
from .._problem.roughness import Cause
from .._statuses import Status
from .._stopping.certify import unmet_condition
from .._stopping.outcome import DEGENERATE, UNDEFINED_DERIVATIVE, Outcome
from .state import Next, RunState


def call_unbounded(run: RunState, iterate: Iterate) -> Next:
    is_lower = iterate.point.user.fun < run.monitor.history[0].fun
    return Outcome(Status.UNBOUNDED, iterate) if is_lower and run.is_feasible(iterate) else None


def call_degenerate(run: RunState, iterate: Iterate) -> Next:
    return Outcome(Status.STALLED, iterate, DEGENERATE) if run.gives_way else None


def give_up(run: RunState, iterate: Iterate) -> Outcome:
    """Name any roughness that was found, and otherwise the condition that failed."""
    if run.diagnosis is not None and run.diagnosis.cause in (Cause.KINK, Cause.BOUNDARY):
        return Outcome(Status.STALLED, iterate, run.diagnosis.cause)
    if iterate.problem.is_noisy:
        return Outcome(Status.STALLED, iterate, Cause.NOISE)
    if iterate.problem.model.has_undefined_derivative:
        return Outcome(Status.STALLED, iterate, UNDEFINED_DERIVATIVE)
    found = run.certificate
    if found is not None and found.model.iterate.point is iterate.point:
        return Outcome(Status.STALLED, iterate, found.unmet or "")
    return Outcome(Status.STALLED, iterate, unmet_condition(iterate, run.work))
