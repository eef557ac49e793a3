"""The one loop that steers a method, and its table of remedies."""

from collections.abc import Callable

from .._interior.iterate import Iterate
from .._interior.sqp import SQPStep
from .._stopping.outcomes import Event, Next, Outcome
from . import remedies, steps
from .state import RunState

REMEDIES: dict[Event, Callable[[RunState], Next]] = {
    Event.RESUME: lambda run: steps.follow(run, run.iterate),
    Event.CONTINUE: lambda run: steps.resume(run, run.iterate),
    Event.RETURN: lambda run: steps.return_to(run, run.iterate),
    Event.LEAVE_SADDLE: remedies.on_leave_saddle,
    Event.LOOK_FURTHER: remedies.on_look_further,
    Event.REFINE_DIFFERENCES: remedies.on_refine_differences,
    Event.DIAGNOSE: remedies.on_diagnose,
    Event.RESCALE: remedies.on_rescale,
    Event.PASS_KINK: remedies.on_pass_kink,
    Event.RESTORE_FEASIBILITY: remedies.on_restore_feasibility,
    Event.RESTART: remedies.on_restart,
}


def control(run: RunState, start: Iterate | SQPStep) -> Outcome:
    if run.is_assisted:
        is_exact = run.work.curvature.is_exact
        run.entry_error = steps.EXACT_ENTRY_ERROR if is_exact else steps.ENTRY_ERROR
    event = (
        steps.follow(run, start)
        if isinstance(start, Iterate)
        else steps.begin_predicting(run, start)
    )
    while not isinstance(event, Outcome):
        event = REMEDIES[event](run)
    return event
