"""Revising the units when the run shows that those chosen at the start are wrong."""

from typing import NamedTuple

import numpy as np

from .._interior.iterate import Iterate
from .._linalg.matrices import (
    column_sizes,
    entries,
    row_sizes,
    scale_columns,
    scale_rows,
    with_entries,
)
from .._numbers import Array, largest
from .._problem.units import Units, power_of_two
from .._scaling.scaling import VALUE_SHARE, objective_unit, row_units
from .measures import Measures

DRIFT = 100.0  # A variable's unit is wrong once it is this far from the variable's size.
EXACT_DRIFT = 1e4  # The same for growth alone, where units may not shrink.
STEADY = 0.2  # A variable that a step changes by more of itself may be heading for zero.
HEADROOM = 10.0
LEAST_SHRINKAGE = 1e-7
ROW_SLOPES = (1e-4, 1e4)  # The slopes at which a function keeps its unit.
OBJECTIVE_SLOPES = (1e-3, 1e5)
NOTABLE_DISTANCE = (1e-4, 1e2)  # To a violated row's limit, by its linearisation.
CURVATURE_SHARE = 1e-2


class Revision(NamedTuple):
    """Measured in the present units."""

    change: Units
    typical: Array


def review_units(
    measures: Measures, earlier_x: Array | None, may_shrink_rows: bool
) -> Revision | None:
    """None if the units still fit.

    `earlier_x` is the user's x before the last step. Without it no variable's unit shrinks.
    """
    iterate, problem, point = measures.iterate, measures.problem, measures.point
    x, sizes, curvature = measures.x, measures.sizes, measures.objective_curvature
    variables, typical = (
        np.where(x > (DRIFT if earlier_x is not None else EXACT_DRIFT), x, 1.0),
        problem.typical,
    )
    if earlier_x is not None:
        is_steady = (x < 1 / DRIFT) & (
            np.abs(point.w[: problem.n] - problem.variables(earlier_x)) < STEADY * x
        )
        if np.count_nonzero(is_steady):
            suggested = _suggested_sizes(iterate, curvature)
            is_too_large = is_steady & (suggested < 1 / DRIFT)
            variables = np.where(is_too_large, HEADROOM * suggested, variables)
            typical = np.where(is_too_large, np.minimum(variables, typical), typical)
    variables = power_of_two(variables)

    slopes = row_sizes(scale_columns(point.jacobian, variables))
    rows = row_units(slopes, ROW_SLOPES)
    if np.count_nonzero(rows < 1):  # A row whose slope vanishes where it holds has no better unit.
        distance = problem.units.rows(measures.user_violations) / slopes
        is_far = (NOTABLE_DISTANCE[0] < distance) & (distance < NOTABLE_DISTANCE[1])
        rows[(rows < 1) & ~(is_far & may_shrink_rows)] = 1.0
    slope = max(
        largest(point.gradient[: problem.n] * variables),
        CURVATURE_SHARE * largest(curvature * variables**2 / sizes),
        VALUE_SHARE * abs(point.objective),
    )
    objective = objective_unit(slope, OBJECTIVE_SLOPES)
    if objective == 1 and not largest(variables - 1) and not largest(rows - 1):
        return None
    return Revision(Units(objective, rows, variables), typical)


def _suggested_sizes(iterate: Iterate, curvature: Array) -> Array:
    """For each variable, the most that it can change before it dominates all of its functions."""
    problem, point = iterate.problem, iterate.point
    x, gradient = np.abs(point.w[: problem.n]), np.abs(point.gradient[: problem.n])
    curvature = curvature / problem.sizes(point)
    terms = max(VALUE_SHARE * abs(point.objective), largest((gradient + curvature * x) * x))
    suggested = np.minimum(terms / gradient, np.sqrt(terms / curvature))
    suggested[~(suggested < np.inf)] = 0.0
    if problem.m:
        slopes = np.abs(entries(point.jacobian))
        inverse = with_entries(point.jacobian, np.where(slopes > 0, 1 / slopes, 0.0))
        rows = row_sizes(scale_columns(point.jacobian, x))
        suggested = np.maximum(suggested, column_sizes(scale_rows(inverse, rows)))
    return np.where(suggested > 0, np.maximum(np.maximum(suggested, x), LEAST_SHRINKAGE), np.inf)


def rescale(iterate: Iterate, revision: Revision) -> Iterate | None:
    """The same iterate in the revised units."""
    old, (change, typical) = iterate.problem, revision
    problem = old.rescaled(change, typical, iterate.point.user)
    unit = np.concatenate((change.of_variables, change.of_rows[: old.slacks]))
    point = problem.point_at(iterate.point.w / unit, iterate.point.user)
    if point is None:
        return None
    z = change.objective(iterate.z * unit[problem.bounds.index])
    return Iterate(problem, point, change.multipliers(iterate.y), z, change.objective(iterate.mu))
