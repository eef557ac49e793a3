"""Following the steps, and naming what happens along them."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import TypeAlias

from .._interior.iterate import Iterate, StepKind
from .._interior.tolerances import Level, relative_error
from .._linalg.linear_solver import FactorizationError
from .._stopping.certify import CLOSE_STEP, SAME_CURVATURE, RoughError, certify, distance
from .progress import Progress
from .state import RunState, Steps

LOST_GRADIENT = 0.1  # The error, relative to the slope, beyond which no noise is an excuse.
CLOSE_ERROR = 0.1  # From here on the model is asked whether the end is close.


class Event(Enum):
    SADDLE = auto()
    """The stopping test has measured negative curvature."""
    MINIMUM = auto()
    """The stopping test accepts the point."""
    INACCURATE = auto()
    """The error of the differences would show in the answer."""
    ROUGH = auto()
    """The test cannot be trusted until the functions' roughness has been measured here."""
    KINK = auto()
    """Quasi-Newton steps keep failing to shrink the error, as they do across a kink."""
    OUTGROWN = auto()
    """The variables have left their scaling far behind."""
    DIVERGING = auto()
    """They have gone beyond all of the problem's data."""
    DEGENERATE = auto()
    """The multipliers diverge, as they do near a feasible set with no interior."""
    STALLED = auto()
    """The steps have ended, or get nowhere."""
    STILL_STALLED = auto()
    """The steps have stalled, and the functions' errors do not explain that."""


Events: TypeAlias = Iterator[tuple[Event, Iterate]]


def events(run: RunState, steps: Steps) -> Events:
    """Records each step. Raises `LimitError` or `Stopped` in place of taking the next."""
    progress, before = Progress(run.work, run.monitor), None
    iterate = run.monitor.latest
    with suppress(FactorizationError):
        for iterate in steps:
            if before is not None and iterate.point is not before.point:
                run.monitor.record(iterate)
                if (yield from _after_step(run, progress, before, iterate)):
                    break
            else:
                yield from _if_promising(run, iterate, None)
            run.monitor.require_budget()
            before = iterate
    yield from _after_stall(run, iterate)


def _after_step(
    run: RunState, progress: Progress, before: Iterate, iterate: Iterate
) -> Generator[tuple[Event, Iterate], None, bool]:
    """Returns whether the steps have stalled."""
    has_stalled = progress.record(before, iterate)
    yield from _if_promising(run, iterate, before)
    is_diverging = run.divergence.is_far_out(iterate)
    if is_diverging and iterate.point.user.fun < before.point.user.fun:
        yield Event.DIVERGING, iterate
    run.monitor.require_budget()
    if progress.multipliers_diverge():
        yield Event.DEGENERATE, iterate
    if has_stalled or is_diverging:
        return True
    if progress.has_outgrown_scaling(iterate):
        yield Event.OUTGROWN, iterate
    if progress.seems_at_rest(before, iterate) and run.work.tolerances.is_at_rest(iterate):
        yield from _examine(run, iterate, Level.RESTING)
    if progress.suspects_kink():
        yield Event.KINK, iterate
    return False


def _after_stall(run: RunState, iterate: Iterate) -> Events:
    """The point may do as it is, or may once the functions' errors are known."""
    problem = iterate.problem
    level = Level.RESTING if iterate.step_kind is StepKind.ACTIVE_SET else Level.STALLED
    if run.work.tolerances.is_at_rest(iterate):
        yield from _examine(run, iterate, level)
    run.monitor.require_budget()
    yield Event.STALLED, iterate
    is_seen = iterate.dual_error <= LOST_GRADIENT * max(1.0, iterate.point.slope)
    if (problem.is_noisy or problem.has_differences) and is_seen:
        yield from _examine(run, iterate, Level.STALLED)
    yield Event.STILL_STALLED, iterate


def _if_promising(run: RunState, iterate: Iterate, before: Iterate | None) -> Events:
    """Cheap tests spare most iterates a model."""
    work = run.work
    may_be_early = (
        run.certificate is None
        and iterate.problem.has_differences
        and work.curvature.pairs is not None
        and run.is_assisted
        and _seems_close(iterate, before)
    )
    if may_be_early or work.tolerances.may_be_optimal(iterate, before):
        yield from _examine(run, iterate, Level.TIGHT, before, may_be_early)


def _seems_close(iterate: Iterate, before: Iterate | None) -> bool:
    """Whether the active set has settled, and the next step is expected to be short."""
    if iterate.step_kind is StepKind.ACTIVE_SET:
        return iterate.planned_step <= CLOSE_STEP
    if len(iterate.z) or max(relative_error(iterate), iterate.primal_error) > CLOSE_ERROR:
        return False
    return before is None or distance(before, iterate) <= SAME_CURVATURE


def _examine(
    run: RunState,
    iterate: Iterate,
    level: Level,
    before: Iterate | None = None,
    may_be_early: bool = False,
) -> Events:
    """Apply the stopping test, and pass on to the run what it has measured."""
    try:
        found = certify(iterate, run.work, level, before, may_be_early)
    except FactorizationError:
        return
    except RoughError:
        yield Event.ROUGH, iterate
        return
    if found is None:
        return
    if iterate.problem.has_noise_at(iterate.point) and not run.is_diagnosed(iterate):
        yield Event.ROUGH, iterate
        if not run.is_diagnosed(iterate):
            return
    run.certificate = found
    if found.update is not None:
        directions, curvatures = found.curvature[:2]
        steps = directions[:, : iterate.problem.n]
        run.work.curvature.correct(steps, found.update, found.update == curvatures)
    is_minimum = found.is_minimum
    # Short of the end, a curved valley shows negative curvature too.
    if found.curvature.negative_curvature() and (is_minimum or not found.is_early):
        yield Event.SADDLE, iterate
    if is_minimum:
        yield Event.MINIMUM, iterate
    elif found.needs_finer_differences:
        yield Event.ROUGH if found.is_distorted else Event.INACCURATE, iterate
