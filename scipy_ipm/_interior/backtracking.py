"""The backtracking search. Its caller says where a step leads, and which points will do."""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from .._problem.point import Point
from .._problem.slack_form import SlackProblem
from .iterate import StepKind

TRIALS = 30
HALF = 0.5
UNDEFINED_CUT = 0.125  # After a trial at which the problem is undefined.
DEEPEST_CUT = 0.03

S = TypeVar("S")


class Trial(NamedTuple, Generic[S]):
    """The point that `length` times `step` leads to."""

    point: Point
    step: S
    length: float
    kind: str = StepKind.NEWTON


def backtrack(
    problem: SlackProblem,
    step: S,
    point_at: Callable[[float], Point | None],
    accepts: Callable[[Trial[S], float], bool],
    *,
    origin: Point | None = None,
    longest: float = 1.0,
    trials: int = TRIALS,
    corrections: Callable[[Trial[S]], Iterable[Trial[S]]] = lambda _: (),
    cut: Callable[[Trial[S]], float] = lambda _: HALF,
) -> Trial[S] | None:
    """The first trial that is accepted and has derivatives, from the longest down.

    If the longest is rejected, its second-order `corrections` are tried, and judged by its length.
    `cut` gives the share of a rejected trial's length to try next.
    """
    length = longest
    for _ in range(trials):
        if (point := point_at(length)) is None:
            length *= UNDEFINED_CUT
            continue
        trial = Trial(point, step, length)
        if accepts(trial, length) and problem.differentiate(point, origin):
            return trial
        for corrected in corrections(trial) if length == longest else ():
            if accepts(corrected, length) and problem.differentiate(corrected.point, origin):
                return corrected
        if origin and length < longest and problem.is_unresolved(origin, point):
            break
        length *= cut(trial)
    return None


def parabolic_cut(predicted: float, actual: float) -> float:
    """Where a merit function is least, from its first-order and actual changes over a step."""
    least = -predicted / (2 * (actual - predicted)) if actual > predicted else HALF
    return min(max(least, DEEPEST_CUT), HALF)
