"""A proximal bundle method, which finishes a run that has met a kink.

Each gradient gives a cut: a linearisation of the objective and of the nearly active constraints. A
step minimises the highest cut plus a proximal term. When that predicts no reduction, a convex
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
from .._problem.model import Sample
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

LARGEST_SIZE = 100  # Variables. Beyond this, too many cuts would be needed.
LARGEST_JACOBIAN = 10**5
OFFSET = 1e-7  # Of the typical scales. Steps land on kinks, so gradients are taken this far off.
BUNDLE_TOLERANCE = (
    3e-7  # On the reduction left, relative to the objective's slope times the scales.
)
STATIONARY = 1e-4  # On the combined gradient, likewise.
LOCALITY = 1e-2  # A cut from a distance d counts as wrong by at least this times d².
FIRST_REACH, RADIUS_RANGE = 0.1, (1e-4, 1e2)  # The step for a combined gradient of length 1.
SUFFICIENT = 0.1  # The share of the promised reduction that moves the centre.
CURVED = 0.01  # ε
FEASIBLE = 1e-9
ON_TANGENTS = 0.2  # Of the way from the tangents up to the chord.


class ModelStep(NamedTuple):
    """The model's solution. The step is in units of the scales, and f in units of its slope."""

    step: Array
    reduction: float
    y: Array
    z: Array


def is_within_reach(iterate: Iterate) -> bool:
    problem = iterate.problem
    is_small = problem.n <= LARGEST_SIZE and problem.n * problem.m <= LARGEST_JACOBIAN
    return is_small and not problem.keep_feasible.size


def crossed_kink(before: Iterate, after: Iterate) -> Sample | None:
    """Find the kink that a step seems to have crossed, where the tangents at its ends meet.

    There a kinked Lagrangian touches the tangents, and a parabola is half way up to the chord.
    """
    problem, y, start, end = after.problem, after.y, before.point, after.point
    step = end.w - start.w

    def value(point: Point) -> float:
        return point.objective + float(y.dot(point.residual))

    first, last = (float((p.gradient + p.adjoint(y)).dot(step)) for p in (start, end))
    rise = value(end) - value(start)
    if before.problem.scaling is not problem.scaling or not min(first, last) < rise < max(
        first, last
    ):
        return None
    share = (last - rise) / (last - first)
    if (middle := problem.evaluate(start.w + share * step)) is None:
        return None
    height = abs(value(middle) - value(start) - share * first)
    middle.user.borrow_derivatives(end.user)
    return middle.user if height < ON_TANGENTS * share * abs(rise - first) else None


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
    def __init__(self, problem: SlackProblem, start: Point, tolerance: float) -> None:
        self._problem = problem
        self._centre, self._tolerance = start, max(tolerance, BUNDLE_TOLERANCE)
        self._scales = np.maximum(
            problem.scales_at(start), min(1.0, largest(problem.scales_at(start)))
        )
        self._cuts: deque[Point] = deque(maxlen=3 * problem.n + 10)
        self._slope, self._radius, self._count = 0.0, FIRST_REACH, 0
        self._lower, self._upper = map(problem.scaling.constraints, problem.user_bounds)
        self.is_certified, self.reduction = False, np.inf
        """What the last model promised."""

    def steps(self) -> Iterator[Iterate]:
        """Yield an iterate for each new centre, and a last one with the final multipliers."""
        problem, n = self._problem, self._problem.n
        if not self._add_cut(self._centre):
            return
        has_moved, null_steps = False, 0
        for _ in range(50 + 20 * n):
            null_steps = 0 if has_moved else null_steps + 1
            if null_steps > 2 * (self._cuts.maxlen or 0):  # Every cut has been replaced in vain.
                return
            solution, centre = self._solve(), self._centre
            if not np.isfinite(solution.reduction):
                return
            weights = 2 * np.abs(solution.y) + 1e-2 * self._slope
            violation = problem.violations(centre)
            promised = solution.reduction * self._slope + weights.dot(violation) / 2
            self.reduction = solution.reduction * self._slope
            is_flat = largest(solution.step) <= max(STATIONARY, self._tolerance) * self._radius
            is_final = is_flat and solution.reduction <= self._tolerance  # But for feasibility.
            self.is_certified = is_final and largest(violation) <= FEASIBLE
            if has_moved or self.is_certified:
                iterate = Iterate(problem, centre, solution.y, solution.z, 0.0)
                iterate.step_kind = StepKind.BUNDLE
                yield iterate
            if self.is_certified:
                return
            w = centre.w.copy()
            w[:n] += solution.step * self._scales
            trial = problem.evaluate(w, problem.reset_slacks)
            if trial is None or not self._add_cut(trial):
                self._radius, has_moved = self._radius / 10, False
                continue
            actual = (
                centre.objective
                - trial.objective
                + weights.dot(violation - problem.violations(trial))
            )
            has_moved = actual > SUFFICIENT * promised or (
                is_final and largest(problem.violations(trial)) < largest(violation)
            )
            if has_moved:
                cut = self._cuts[-1]
                trial.gradient, trial.slope, trial.jacobian = cut.gradient, cut.slope, cut.jacobian
                trial.user.borrow_derivatives(cut.user)
                self._centre = trial
            factor = 3.0 if actual > promised / 2 else 0.6 if actual < -3 * promised else 1.0
            self._radius = min(max(factor * self._radius, RADIUS_RANGE[0]), RADIUS_RANGE[1])

    def _add_cut(self, point: Point) -> bool:
        n, self._count = self._problem.n, self._count + 1
        w = point.w.copy()
        w[:n] += OFFSET * self._scales * np.roll(generic_direction(n + 7), self._count)[:n]
        if (cut := self._problem.point_at(w)) is None:
            return False
        self._cuts.append(cut)
        self._slope = max(self._slope, largest(cut.gradient[:n] * self._scales))
        return True

    def _solve(self) -> ModelStep:
        """Solve the model by its dual, a least-squares problem in the cuts' and bounds' weights."""
        problem, centre, n, scales = self._problem, self._centre, self._problem.n, self._scales
        slope, constr, bounds = self._slope or 1.0, self._constraints(centre), problem.bounds
        on_x = np.flatnonzero(bounds.index < n)
        normals = -bounds.sign[on_x, None] * np.eye(n)[bounds.index[on_x]]
        gradients = []
        errors = []
        normal_blocks = [normals]
        rooms = [centre.distance[on_x] / scales[bounds.index[on_x]]]
        owners = []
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
            error = np.abs(constr - self._constraints(cut) - jacobian.dot(way))[:count]
            error[problem.slacks :] = 0.0
            for sign, bound in ((1.0, self._upper), (-1.0, self._lower)):
                chosen = np.flatnonzero(np.isfinite(bound[:count]))
                normal_blocks.append(sign * jacobian[chosen] * scales)
                rooms.append((sign * (bound - constr))[chosen] + error[chosen])
                owners.append(sign * (chosen + 1))
        columns, costs = np.vstack([gradients, *normal_blocks]), np.concatenate([errors, *rooms])
        is_near = costs <= 10 * self._radius * (np.abs(columns).sum(axis=1) + 1)
        is_near[: len(errors)] = True
        weights = np.zeros(len(costs))
        weights[is_near] = _dual_weights(
            columns[is_near], costs[is_near] / self._radius, len(errors)
        )
        step = -self._radius * (weights @ columns)
        reduction = step.dot(step) / self._radius + weights.dot(np.maximum(costs, 0.0))

        of_bounds, of_constraints = np.split(slope * weights[len(errors) :], [len(on_x)])
        owner = np.concatenate([np.zeros(0), *owners])
        y = np.bincount(np.abs(owner).astype(int), np.sign(owner) * of_constraints, problem.m + 1)[
            1:
        ]
        z = np.maximum(-bounds.change(np.append(np.zeros(n), y[: problem.slacks])), 0.0)
        z[on_x] = of_bounds / scales[bounds.index[on_x]]
        return ModelStep(step, float(reduction), y.astype(float), z)

    def _constraints(self, point: Point) -> Array:
        problem = self._problem
        return problem.scaling.constraints(point.user.constr[problem.layout.constraints])
