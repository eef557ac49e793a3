"""The state of each member, and where it begins."""

from typing import NamedTuple

import numpy as np

from .._numbers import EPS, ROUNDING_MARGIN, Array
from .limits import Limits
from .model import Quadratics, Scales, StageProblem

MOST_SURVEYS = 8
# These shares of a scale keep x off its bounds: for the value at the start, and for all else.
START_MARGIN, FIRST_MARGIN = 1e-10, 1e-2
GROWTH = 100.0  # The most by which one measurement lengthens a scale.
IDLE_SCALE = 1e3  # The scale of a small variable that seems to have no effect.
FIRST_BARRIER = 1e-2  # Of the objective's size.


class Iterates(NamedTuple):
    members: Array
    x: Array
    lengths: Array
    """The scales that the last model showed, which set the next difference steps."""
    slacks: Array
    duals: Array
    """Each side has one of these multipliers."""
    equalities: Array
    """Each row that is an equality has its multiplier here, and every other row has zero."""
    shift: Array
    """What is added to the Hessian, as a share of the usual curvature."""
    lowest: Array
    """The least objective at any feasible point so far."""
    verdicts: Array
    """This counts the times that the member has been tested for a minimum."""

    def multipliers(self, limits: Limits) -> Array:
        """Return the multiplier of every row, which is positive at an upper bound."""
        return self.equalities - limits.by_row @ (limits.signs * self.duals)


def measured_scales(
    problem: StageProblem, model: Quadratics, multipliers: Array, last: Array
) -> Scales:
    """Update the scales. They grow only so far, since a variable may be idle just here."""
    scales, (lower, upper) = problem.scales(model, multipliers), problem.limits.box
    longest = np.minimum(GROWTH * last, np.maximum(GROWTH * np.abs(model.x), IDLE_SCALE))
    lengths = np.minimum(np.where(scales.lengths > 0, scales.lengths, last), longest)
    return scales._replace(lengths=np.minimum(lengths, upper - lower))


def objective_if_feasible(limits: Limits, model: Quadratics) -> Array:
    rounding = ROUNDING_MARGIN * EPS * model.magnitudes[1:]
    is_feasible = (limits.violations(model.values[1:]) <= rounding).all(0)
    return np.where(is_feasible, model.values[0], np.inf)


def first_iterate(problem: StageProblem, x0: Array) -> Iterates:
    """The start is surveyed until its scales settle, and then moved away from the bounds."""
    limits, members = problem.limits, np.arange(x0.shape[1])
    lengths = np.minimum(np.where(x0 == 0, 1.0, np.abs(x0)), limits.box[1] - limits.box[0])
    x, none = limits.inside(x0, FIRST_MARGIN * lengths), np.zeros((len(limits.lower), len(members)))
    for _ in range(MOST_SURVEYS):
        model = problem.measure(members, x, lengths, is_survey=True)
        scales = measured_scales(problem, model, none, lengths)
        is_settled = (np.abs(np.log(scales.lengths / lengths)) < np.log(GROWTH / 2)).all(0)
        if is_settled.all():
            break
        lengths = np.where(is_settled, lengths, scales.lengths)
    at_start = problem.values(members, limits.inside(x0, START_MARGIN * lengths))
    x = limits.inside(x0, FIRST_MARGIN * np.minimum(scales.lengths, np.maximum(np.abs(x0), 1.0)))
    least = FIRST_MARGIN * model.spans(scales.lengths)[limits.rows] * ~limits.is_on_variable
    slacks = np.maximum(limits.gaps(model._replace(x=x).rows), least)
    duals = FIRST_BARRIER * model.size(scales) / slacks
    shift = np.full(len(members), problem.damping)
    lowest = objective_if_feasible(limits, model._replace(values=at_start))
    return Iterates(members, x, scales.lengths, slacks, duals, none, shift, lowest, 0 * members)
