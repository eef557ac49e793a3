"""A proximal bundle method, which finishes a run that has met a kink.

Each gradient gives a cut: a linearisation of the objective and of the rows near their limits. A
step minimises the highest cut plus a proximal term. When that promises no gain, a convex
combination of nearby gradients is stationary, which is the evidence that a success needs.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._interior.iterate import Iterate, StepKind
from .._linalg.krylov import generic_direction, nonnegative_fit
from .._linalg.matrices import to_dense
from .._numbers import Array, largest
from .._problem.point import Point

LARGEST_SIZE = 100  # Variables. Beyond this, too many cuts would be needed.
LARGEST_JACOBIAN = 10**5
OFFSET = 1e-7  # Steps land on kinks, so gradients are taken this far off, relative to the sizes.
TOLERANCE = 3e-7  # On the gain left, relative to the objective's slope times the sizes.
STATIONARY = 1e-4  # On the combined gradient, likewise.
LOCALITY = 1e-2  # A cut from a distance d counts as wrong by at least this times d².
FIRST_REACH, REACH_RANGE = 0.1, (1e-4, 1e2)  # The step for a combined gradient of length 1.
SUFFICIENT = 0.1  # The share of the promised gain that moves the centre.
CURVED = 0.01  # ε
FEASIBLE = 1e-9


class Solution(NamedTuple):
    """Of the model. The step is in units of the sizes, and f in units of its slope."""

    step: Array
    gain: float
    y: Array
    z: Array


def is_within_reach(iterate: Iterate) -> bool:
    problem = iterate.problem
    is_small = problem.n <= LARGEST_SIZE and problem.n * problem.m <= LARGEST_JACOBIAN
    return is_small and not problem.keep_feasible.size


def _dual_weights(columns: Array, costs: Array, cuts: int) -> Array:
    """The multipliers of min t + |d|² / 2 subject to columns d - t <= costs.

    Only the first `cuts` rows hold t. With (1 + ε t)² / 2ε in place of t, this is a least-distance
    problem, which Lawson and Hanson solve by nonnegative least squares. That changes the weight
    of the proximal term a little, and nothing else.
    """
    has_t = (np.arange(len(costs)) < cuts) * 1.0
    room = costs - has_t / CURVED
    matrix = np.vstack((columns.T, -has_t / CURVED**0.5, -room * CURVED**0.5))
    weights = nonnegative_fit(matrix, np.append(np.zeros(len(matrix) - 1), 1.0))
    return weights / weights[:cuts].sum()


class Bundle:
    def __init__(self, start: Iterate, tolerance: float) -> None:
        self._problem = problem = start.problem
        self._centre, self._tolerance = start.point, max(tolerance, TOLERANCE)
        self._scales = np.maximum(
            problem.scales_at(start.point), min(1.0, largest(problem.scales_at(start.point)))
        )
        self._cuts: deque[Point] = deque(maxlen=3 * problem.n + 10)
        self._slope, self._reach, self._count = 0.0, FIRST_REACH, 0
        equalities = np.zeros(problem.m - problem.slacks)
        self._lower, self._upper = (np.append(limit, equalities) for limit in problem.slack_bounds)
        self.is_certified, self.gain = False, np.inf
        """What the last model promised."""

    def steps(self) -> Iterator[Iterate]:
        """One iterate for each new centre, and a last one with the final multipliers."""
        problem, n = self._problem, self._problem.n
        if not self._add_cut(self._centre):
            return
        has_moved, null_steps = False, 0
        for _ in range(50 + 20 * n):
            null_steps = 0 if has_moved else null_steps + 1
            if null_steps > 2 * (self._cuts.maxlen or 0):  # Every cut has been replaced in vain.
                return
            solution, centre = self._solve(), self._centre
            if not np.isfinite(solution.gain):
                return
            weights = 2 * np.abs(solution.y) + 1e-2 * self._slope
            violation = self._violation(centre)
            promised = solution.gain * self._slope + weights.dot(violation) / 2
            self.gain = solution.gain * self._slope
            is_flat = largest(solution.step) <= max(STATIONARY, self._tolerance) * self._reach
            self.is_certified = (
                is_flat and solution.gain <= self._tolerance and largest(violation) <= FEASIBLE
            )
            if has_moved or self.is_certified:
                iterate = Iterate(problem, centre, solution.y, solution.z, 0.0)
                iterate.step_kind = StepKind.BUNDLE
                yield iterate
            if self.is_certified:
                return
            w = centre.w.copy()
            w[:n] += solution.step * self._scales
            trial = problem.evaluate(w, self._reset_slacks)
            if trial is None or not self._add_cut(trial):
                self._reach, has_moved = self._reach / 10, False
                continue
            gained = (
                centre.objective - trial.objective + weights.dot(violation - self._violation(trial))
            )
            is_final = is_flat and solution.gain <= self._tolerance  # Only feasibility is left.
            has_moved = gained > SUFFICIENT * promised or (
                is_final and largest(self._violation(trial)) < largest(violation)
            )
            if has_moved:
                cut = self._cuts[-1]
                trial.gradient, trial.slope, trial.jacobian = cut.gradient, cut.slope, cut.jacobian
                trial.user.gradient, trial.user.jacobians = cut.user.gradient, cut.user.jacobians
                self._centre = trial
            factor = 3.0 if gained > promised / 2 else 0.6 if gained < -3 * promised else 1.0
            self._reach = min(max(factor * self._reach, REACH_RANGE[0]), REACH_RANGE[1])

    def _add_cut(self, point: Point) -> bool:
        n, self._count = self._problem.n, self._count + 1
        w = point.w.copy()
        w[:n] += OFFSET * self._scales * np.roll(generic_direction(n + 7), self._count)[:n]
        if (cut := self._problem.point_at(w)) is None:
            return False
        self._cuts.append(cut)
        self._slope = max(self._slope, largest(cut.gradient[:n] * self._scales))
        return True

    def _solve(self) -> Solution:
        """By its dual, a least-squares problem in the weights of the cuts and the limits."""
        problem, centre, n, scales = self._problem, self._centre, self._problem.n, self._scales
        slope, constr, bounds = self._slope or 1.0, self._rows(centre), problem.bounds
        on_x = np.flatnonzero(bounds.index < n)
        normals = -bounds.sign[on_x, None] * np.eye(n)[bounds.index[on_x]]
        gradients, errors, limits, rooms, owners = (
            [],
            [],
            [normals],
            [centre.distance[on_x] / scales[bounds.index[on_x]]],
            [],
        )
        for cut in self._cuts:
            way = (centre.w - cut.w)[:n]
            far = LOCALITY * largest(way / scales) ** 2
            gradients.append(cut.gradient[:n] * scales / slope)
            errors.append(
                max(abs(centre.objective - cut.objective - cut.gradient[:n].dot(way)) / slope, far)
            )
        # An equality is linearised once, since two linearisations would leave no room for a step.
        for cut in self._cuts:
            way, jacobian = (centre.w - cut.w)[:n], to_dense(cut.jacobian)
            count = (
                problem.m
                if cut is self._cuts[-1]
                else problem.slacks * (not problem.has_linear_constraints)
            )
            error = np.abs(constr - self._rows(cut) - jacobian.dot(way))[:count]
            error[problem.slacks :] = 0.0
            for sign, limit in ((1.0, self._upper), (-1.0, self._lower)):
                chosen = np.flatnonzero(np.isfinite(limit[:count]))
                limits.append(sign * jacobian[chosen] * scales)
                rooms.append((sign * (limit - constr))[chosen] + error[chosen])
                owners.append(sign * (chosen + 1))
        columns, costs = np.vstack([gradients, *limits]), np.concatenate([errors, *rooms])
        is_near = costs <= 10 * self._reach * (np.abs(columns).sum(axis=1) + 1)
        is_near[: len(errors)] = True
        weights = np.zeros(len(costs))
        weights[is_near] = _dual_weights(
            columns[is_near], costs[is_near] / self._reach, len(errors)
        )
        step = -self._reach * (weights @ columns)
        gain = step.dot(step) / self._reach + weights.dot(np.maximum(costs, 0.0))

        of_bounds, of_constraints = np.split(slope * weights[len(errors) :], [len(on_x)])
        owner = np.concatenate([np.zeros(0), *owners])
        y = np.bincount(np.abs(owner).astype(int), np.sign(owner) * of_constraints, problem.m + 1)[
            1:
        ]
        z = np.maximum(-bounds.change(np.append(np.zeros(n), y[: problem.slacks])), 0.0)
        z[on_x] = of_bounds / scales[bounds.index[on_x]]
        return Solution(step, float(gain), y.astype(float), z)

    def _rows(self, point: Point) -> Array:
        constr = point.residual.copy()
        constr[: self._problem.slacks] += point.w[self._problem.n :]
        return constr

    def _violation(self, point: Point) -> Array:
        constr = self._rows(point)
        return np.maximum(np.maximum(self._lower - constr, constr - self._upper), 0.0)

    def _reset_slacks(self, slacks: Array, values: Array) -> None:
        lower, upper = self._problem.slack_bounds
        np.copyto(slacks, values, where=(lower < values) & (values < upper))
