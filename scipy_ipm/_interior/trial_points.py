"""Making the trial point that a step leads to."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from .._linalg.matrices import is_finite
from .._numbers import Array, largest
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

KEPT_SHARE = 0.25
KEPT_CORRECTIONS = 4

# Gives the Δw that changes the linearised residual by its argument.
RowCorrection: TypeAlias = Callable[[Array], Array]


def trial_point(problem: SlackProblem, w: Array, correct_rows: RowCorrection) -> Point | None:
    """The point at w, with its slacks adjusted. None where it cannot be evaluated.

    A slack moves to its row's value where that lowers both the barrier and the residual: (6.35)
    of the feasible paper.
    """
    inside = _within_kept_rows(problem, w, correct_rows) if problem.kept.size else w
    if inside is None:
        return None
    return problem.evaluate(inside, partial(_adjust_slacks, problem.slack_centre))


def _adjust_slacks(centre: Array, slacks: Array, values: Array) -> None:
    slacks[:] = np.minimum(
        np.maximum(values, np.minimum(slacks, centre)), np.maximum(slacks, centre)
    )


def _within_kept_rows(problem: SlackProblem, w: Array, correct: RowCorrection) -> Array | None:
    """Correct w for the kept rows' curvature, until they are about as far inside as planned.

    Otherwise steps end at a curved boundary, and from there can only creep along it.
    """
    bounds, kept, slacks = problem.bounds, problem.kept, problem.n + problem.kept
    wanted, miss, last = KEPT_SHARE * bounds.distance(w), np.zeros(problem.m), math.inf
    for _ in range(KEPT_CORRECTIONS + 1):
        if miss.any():
            w = w + correct(miss)
        if not is_finite(w):
            return None
        reset = bounds.clip(w)
        reset[slacks] = problem.kept_row_values(reset)
        if np.all(bounds.distance(reset) >= wanted):
            return reset
        miss[kept] = (w - reset)[slacks]
        if not 0 < largest(miss) < last:
            return None
        last = largest(miss)
    return None
