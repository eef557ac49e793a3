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

INACTIVE_SHARE = 0.1  # Of its slack's distance: a constraint that keeps this much is inactive.
KEPT_SHARE = 0.25
FEASIBILITY_CORRECTIONS = 4

# Gives the Δw that changes the linearised residual by its argument.
ResidualCorrection: TypeAlias = Callable[[Array], Array]


def trial_point(
    problem: SlackProblem,
    w: Array,
    correct_residual: ResidualCorrection,
    reset_inactive: bool = False,
) -> Point | None:
    """The point at w, with its slacks adjusted. None where it cannot be evaluated.

    A slack moves to its constraint's value where that lowers both the barrier and the residual:
    (6.35) of the feasible paper. With `reset_inactive` it does so too for an inactive constraint,
    at a small cost in the barrier, so that the curvature of that constraint cuts no step.
    """
    inside = _keeping_feasible(problem, w, correct_residual) if problem.keep_feasible.size else w
    if inside is None:
        return None
    return problem.evaluate(inside, partial(_adjust_slacks, problem, reset_inactive))


def _adjust_slacks(
    problem: SlackProblem, reset_inactive: bool, slacks: Array, values: Array
) -> None:
    centre = problem.slack_centre
    nearest = np.minimum(np.maximum(values, np.minimum(slacks, centre)), np.maximum(slacks, centre))
    if reset_inactive:
        lower, upper = problem.slack_bounds
        stretched = (values - INACTIVE_SHARE * slacks) / (1 - INACTIVE_SHARE)
        np.copyto(nearest, values, where=(lower < stretched) & (stretched < upper))
    slacks[:] = nearest


def _keeping_feasible(problem: SlackProblem, w: Array, correct: ResidualCorrection) -> Array | None:
    """Correct w for the curvature of `keep_feasible` constraints, until they hold as planned.

    Otherwise steps end at a curved boundary, and from there can only creep along it.
    """
    bounds, kept, slacks = problem.bounds, problem.keep_feasible, problem.n + problem.keep_feasible
    wanted, miss, last = KEPT_SHARE * bounds.distance(w), np.zeros(problem.m), math.inf
    for _ in range(FEASIBILITY_CORRECTIONS + 1):
        if miss.any():
            w = w + correct(miss)
        if not is_finite(w):
            return None
        reset = bounds.clip(w)
        reset[slacks] = problem.keep_feasible_values(reset)
        if np.all(bounds.distance(reset) >= wanted):
            return reset
        miss[kept] = (w - reset)[slacks]
        if not 0 < largest(miss) < last:
            return None
        last = largest(miss)
    return None
