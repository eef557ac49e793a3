"""A primal-dual interior-point iteration that shares each NumPy call among many members.

It has no remedies. A member that meets any difficulty is dropped, and left to the ordinary solver.
"""

from collections.abc import Iterator

import numpy as np

from .._numbers import Array
from .._options import Options
from .._problem.budget import Budget
from .direction import Direction, directions
from .iterate import Iterates, first_iterate, measured_scales, objective_if_feasible
from .limits import Limits
from .model import StageProblem, take
from .search import searched
from .verdict import Finished, find_minima

MOST_ITERATIONS, MOST_VERDICTS = 50, 6
SHRINKING = 10.0  # The most for a scale in one step, or it would follow x all the way to zero.
ACTIVE = 0.1  # The share of a slack that the predictor leaves, below which its side is active.
SEEN_LOWER = 1e-9  # Of the objective's magnitude: the most that a minimum lies above a point seen.


def iterations(
    problem: StageProblem, x0: Array, options: Options, budget: Budget
) -> Iterator[tuple[int, Finished]]:
    """Yield each iteration's number and the members that it finishes, which are x0's columns."""
    limits, iterate = problem.limits, first_iterate(problem, x0)
    for nit in range(1, 1 + min(options.iteration_limit, MOST_ITERATIONS)):
        if not len(iterate.members) or budget.seconds_left <= 0:
            return
        model = problem.measure(iterate.members, iterate.x, iterate.lengths)
        scales = measured_scales(problem, model, iterate.multipliers(limits), iterate.lengths)
        scales = scales._replace(lengths=np.maximum(scales.lengths, iterate.lengths / SHRINKING))
        lowest = np.fmin(iterate.lowest, objective_if_feasible(limits, model))
        iterate = iterate._replace(lengths=scales.lengths, lowest=lowest)
        predictor, direction = directions(limits, iterate, model, scales)
        if (is_close := np.all(np.abs(predictor.x) <= scales.reach, 0)).any():
            multipliers = _of_active_rows(limits, iterate, predictor)[:, is_close]
            minima, is_minimum = find_minima(
                problem, take(model, is_close), take(scales, is_close), multipliers, options.gtol
            )
            is_minimum &= minima.values[0] <= (lowest + SEEN_LOWER * scales.magnitude)[is_close]
            iterate.verdicts[is_close] += np.where(is_minimum, MOST_VERDICTS, 1)
            if is_minimum.any():
                yield nit, take(minima, is_minimum)
        is_going = np.isfinite(direction.x).all(0) & (iterate.verdicts < MOST_VERDICTS)
        iterate = searched(problem, iterate, model, direction, is_going)


def _of_active_rows(limits: Limits, iterate: Iterates, predictor: Direction) -> Array:
    """Return the predictor's multipliers for the active rows, and zero for the others."""
    is_active = iterate.slacks + predictor.slacks < ACTIVE * iterate.slacks
    duals = is_active * (iterate.duals + predictor.duals)
    equalities = iterate.equalities + predictor.equalities
    return iterate._replace(duals=duals, equalities=equalities).multipliers(limits)
