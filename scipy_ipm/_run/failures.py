"""The remedies that end a method's run without a solution."""

from .._interior.iterate import Iterate
from .._problem.roughness import Cause
from .._statuses import Status
from .._stopping.outcome import DEGENERATE, INFEASIBLE, UNDEFINED_DERIVATIVE, Outcome
from .state import Next, RunState


def call_unbounded(run: RunState, iterate: Iterate) -> Next:
    is_lower = iterate.point.user.fun < run.monitor.history[0].fun
    return Outcome(Status.UNBOUNDED, iterate) if is_lower and run.is_feasible(iterate) else None


def call_degenerate(run: RunState, iterate: Iterate) -> Next:
    return Outcome(Status.STALLED, iterate, DEGENERATE) if run.gives_way else None


def give_up(run: RunState, iterate: Iterate) -> Outcome:
    """With the likeliest cause."""
    if run.diagnosis is not None and run.diagnosis.cause in (Cause.KINK, Cause.BOUNDARY):
        return Outcome(Status.STALLED, iterate, run.diagnosis.cause)
    if iterate.problem.is_noisy:
        return Outcome(Status.STALLED, iterate, Cause.NOISE)
    if iterate.problem.model.has_undefined_derivative:
        return Outcome(Status.STALLED, iterate, UNDEFINED_DERIVATIVE)
    return Outcome(Status.STALLED, iterate, "" if run.is_feasible(iterate) else INFEASIBLE)
