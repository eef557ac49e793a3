"""The state of each member, and where it begins."""

from typing import NamedTuple

import numpy as np

from .._numbers import EPS, ROUNDING_MARGIN, Array
from .limits import Limits
from .model import LocalModel, Problem, Scales

MOST_SURVEYS = 8
NUDGE, PUSH = 1e-10, 1e-2  # Of a scale, off a bound: for the start's own value, and for all else.
GROWTH = 100.0  # The most by which one measurement lengthens a scale.
LONGEST = 1e3  # The scale of a small variable that seems to have no effect.
FIRST_BARRIER = 1e-2  # Of the objective's size.


class Iterate(NamedTuple):
    members: Array
    x: Array
    lengths: Array
    """The scales that the last model showed, which set the next difference steps."""
    slacks: Array
    duals: Array
    """The multipliers of the sides."""
    equalities: Array
    """Those of the rows that are equalities, and zero for the other rows."""
    shift: Array
    """What is added to the Hessian, as a share of the usual curvature."""
    lowest: Array
    """The least objective at any feasible point so far."""
    verdicts: Array
    """The number that have been tried."""

    def multipliers(self, limits: Limits) -> Array:
        """Of all the rows. They are positive at an upper bound."""
        return self.equalities - limits.by_row @ (limits.signs * self.duals)


def measured_scales(problem: Problem, model: LocalModel, multipliers: Array, last: Array) -> Scales:
    """They grow only so far, since a variable may have no effect just here."""
    scales, (lower, upper) = problem.scales(model, multipliers), problem.limits.box
    longest = np.minimum(GROWTH * last, np.maximum(GROWTH * np.abs(model.x), LONGEST))
    lengths = np.minimum(np.where(scales.lengths > 0, scales.lengths, last), longest)
    return scales._replace(lengths=np.minimum(lengths, upper - lower))


def objective_if_feasible(limits: Limits, model: LocalModel) -> Array:
    rounding = ROUNDING_MARGIN * EPS * model.magnitudes[1:]
    is_feasible = (limits.violations(model.values[1:]) <= rounding).all(0)
    return np.where(is_feasible, model.values[0], np.inf)


def first_iterate(problem: Problem, x0: Array) -> Iterate:
    """The start is surveyed until its scales settle, and then moved away from the bounds."""
    limits, members = problem.limits, np.arange(x0.shape[1])
    lengths = np.minimum(np.where(x0 == 0, 1.0, np.abs(x0)), limits.box[1] - limits.box[0])
    x, none = limits.inside(x0, PUSH * lengths), np.zeros((len(limits.lower), len(members)))
    for _ in range(MOST_SURVEYS):
        model = problem.measure(members, x, lengths, is_survey=True)
        scales = measured_scales(problem, model, none, lengths)
        is_settled = (np.abs(np.log(scales.lengths / lengths)) < np.log(GROWTH / 2)).all(0)
        if is_settled.all():
            break
        lengths = np.where(is_settled, lengths, scales.lengths)
    at_start = problem.values(members, limits.inside(x0, NUDGE * lengths))
    x = limits.inside(x0, PUSH * np.minimum(scales.lengths, np.maximum(np.abs(x0), 1.0)))
    least = PUSH * model.spans(scales.lengths)[limits.rows] * ~limits.is_on_variable
    slacks = np.maximum(limits.gaps(model._replace(x=x).rows), least)
    duals = FIRST_BARRIER * model.size(scales) / slacks
    shift, lowest = (
        np.full(len(members), problem.damping),
        objective_if_feasible(limits, model._replace(values=at_start)),
    )
    return Iterate(members, x, scales.lengths, slacks, duals, none, shift, lowest, 0 * members)
