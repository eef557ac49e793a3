"""Revising the units when the run shows that those chosen at the start are wrong."""

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import column_sizes, row_sizes, scale_columns, scale_rows
from .._numbers import Array, largest
from .._problem.scaling import unit_for
from .._problem.units import Units, power_of_two
from .iterate import Iterate
from .optimality import excess

DRIFT = 100.0  # A variable's unit is wrong once it is this far from its size.
GROWN = 100.0
WEAK = 1e-4
GROWTH = 1e3
MOVED = 1.5
ROW_SLOPES = (1e-4, 1e4)
OBJECTIVE_SLOPES = (1e-3, 1e5)
SHRINK = 10.0


class Revision(NamedTuple):
    """Measured in the present units."""

    change: Units
    typical: Array


def review_units(iterate: Iterate, curvature: Array, before: Array, may_shrink: bool) -> Revision | None:
    """None if the units still fit. `curvature` is |H| times the variables' sizes."""
    problem, point = iterate.problem, iterate.point
    n, jacobian = problem.n, abs(point.jacobian)
    x, sizes, gradient = np.abs(point.w[:n]), problem.sizes(point), np.abs(point.gradient[:n])
    forces = np.maximum(gradient, curvature)
    working = np.maximum(sizes, 1.0)

    # How much of each function a variable changes, when it changes by its own size.
    objective = largest(forces * sizes)
    influence = forces * working / (objective or 1.0)
    if problem.m:
        rows = row_sizes(scale_columns(jacobian, sizes))
        weights = np.where(rows > 0, 1 / rows, 0.0)
        influence = np.maximum(influence, working * column_sizes(scale_rows(jacobian, weights)))
    is_weak = (influence > 0) & (influence < WEAK) & (x < MOVED * problem.typical)
    width = (problem.bounds.upper - problem.bounds.lower)[:n]
    wanted = np.where(is_weak, np.minimum(working * np.minimum(0.01 / influence, GROWTH), width), working)
    typical = np.where(is_weak, wanted, problem.typical)
    if may_shrink:
        # The largest size that any of its functions suggests, from the terms at this point.
        terms = max(1e-3 * abs(point.objective), largest(gradient * x), largest(curvature * x * x / sizes))
        suggested = np.minimum(terms / gradient, np.sqrt(terms * sizes / curvature))
        suggested[~(suggested < np.inf)] = 0.0
        if problem.m:
            rows = row_sizes(scale_columns(jacobian, x))
            inverse = abs(jacobian) if False else _reciprocal(jacobian)
            suggested = np.maximum(suggested, column_sizes(scale_rows(inverse, rows)))
        suggested = SHRINK * np.maximum(np.maximum(suggested, x), 1e-7)
        is_large = (suggested > 0) & (influence > 0) & (suggested * DRIFT < SHRINK)
        is_large &= 10 * x > np.abs(problem.variables(before))
        wanted = np.where(is_large, suggested, wanted)
        typical = np.where(is_large, np.minimum(suggested, typical), typical)
    is_wrong = (wanted > np.where(is_weak, DRIFT, GROWN)) | (wanted < SHRINK / DRIFT)
    variables = np.where(is_wrong, power_of_two(wanted), 1.0)
    slopes = row_sizes(scale_columns(jacobian, variables))
    band = ROW_SLOPES if may_shrink else (0.0, ROW_SLOPES[1])
    rows = unit_for(slopes, band, (10.0, 10.0))
    if may_shrink and problem.m:  # A row whose slope vanishes where it holds has no better unit.
        violation = problem.units.rows(np.abs(excess(iterate)))
        rows[(rows < 1) & ~((violation > NOTABLE * slopes) & (violation < 1e2 * slopes))] = 1.0
    slope = max(largest(gradient * variables), 0.01 * largest(curvature * variables**2 / sizes))
    slope = max(slope, 1e-6 * abs(point.objective))
    unit = unit_for(np.array([slope]), OBJECTIVE_SLOPES, (10.0, 10.0)).item()
    if unit == 1 and not is_wrong.any() and not largest(rows - 1):
        return None
    return Revision(Units(unit, rows, variables), typical)


NOTABLE = 1e-4


def _reciprocal(matrix):
    from .._linalg.matrices import entries, with_entries

    values = entries(matrix)
    return with_entries(matrix, np.where(values > 0, 1 / values, 0.0))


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
