"""The one loop that steers a method, and its table of remedies."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

from .._interior.iterate import Iterate
from .._linalg.linear_solver import FactorizationError
from .._stopping.outcome import Outcome
from . import at_candidate, at_stall, failures, refinement, restarts, steps
from .events import Event, events
from .state import Next, RunState, Steps

# Gives the steps to follow next, or the outcome that ends the run, or None if it does not apply.
Remedy: TypeAlias = Callable[[RunState, Iterate], Next]

# For each event, the first remedy that applies is taken. If none does, the steps go on. Each is
# limited in number, or demands more than at its last use, so that they cannot cycle.
REMEDIES: dict[Event, tuple[Remedy, ...]] = {
    Event.SADDLE: (
        at_candidate.leave_saddle,
        at_candidate.start_beside_saddle,
        at_candidate.return_to_lowest,
    ),
    Event.MINIMUM: (
        at_candidate.leave_plateau,
        at_candidate.return_to_lowest,
        restarts.rescale_if_shrunk,
        restarts.look_further,
        at_candidate.succeed,
    ),
    Event.INACCURATE: (refinement.refine_differences,),
    Event.ROUGH: (at_stall.diagnose, refinement.refine_differences),
    Event.KINK: (at_stall.look_for_kink,),
    Event.OUTGROWN: (at_stall.restore_if_run_away, restarts.rescale),
    Event.DIVERGING: (failures.call_unbounded,),
    Event.DEGENERATE: (failures.call_degenerate,),
    Event.STALLED: (
        steps.hand_back,
        at_stall.restore_if_far,
        restarts.rescale_if_inflated,
        restarts.rescale_if_shrunk,
        at_stall.diagnose,
        refinement.refine_differences,
    ),
    Event.STILL_STALLED: (
        restarts.refit_multipliers,
        restarts.rescale,
        at_stall.restore_feasibility,
        restarts.restart,
    ),
}


def control(run: RunState, following: Steps | Outcome) -> Outcome:
    while not isinstance(following, Outcome):
        following = _follow(run, following)
    return following


def _follow(run: RunState, iterates: Steps) -> Steps | Outcome:
    for event, iterate in events(run, iterates):
        for remedy in REMEDIES[event]:
            with suppress(FactorizationError):
                if (following := remedy(run, iterate)) is not None:
                    return following
    return failures.give_up(run, iterate)
