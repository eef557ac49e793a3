"""Noticing that a method has stopped getting anywhere, long before the iteration limit."""

import math
from collections import deque

import numpy as np

from .._interior.iterate import NEARLY_FEASIBLE, Iterate, StepKind
from .._interior.tolerances import AT_REST, Level, relative_error
from .._interior.workspace import Workspace
from .._numbers import ROUNDING_MARGIN, largest
from .monitor import Monitor

TINY_STEP = 1e-13  # Relative to each typical scale.
UNSEEN_STEP = 1e-6  # The same for a step that changes no value in its last digit.
TINY_STEPS = 2
# Iterations in which the error does not halve:
RESTING_STEPS = 3  # after which a point with a small error is judged as it is,
KINK_PERIOD = 6  # from one look for a kink to the next.
# Iterations in which nothing improves:
PATIENCE_NEAR_SOLUTION = 8
WANDERING = 12  # under noise, or near a solution with an inexact Hessian,
PATIENCE = 60  # and otherwise.
OBJECTIVE_FALL = 1e-4  # Of the objective's size: a fall that counts as progress,
DESCENT_FALL = 1e-12  # and the same for projected steps.
NEARLY_ZERO = 1e-6  # Of that size: the least value of the objective that such a fall is a share of.
LEVEL_WINDOW = 8  # Iterations in which noisy values stay level.
JAM_WINDOW = 10  # Iterations in which the violation stays
JAM_BAND = 0.9  # above this share of its largest.
DIVERGING = 1e4  # The dual residual, times the slope.
DIVERGING_STEPS = 14  # Fewer also occur on the way to a regular solution.
OUTGROWN = 1e4  # A typical scale, over its variable's scaling factor.
REVIEW_PERIOD = 20


class Progress:
    """Watches one uninterrupted run of a method."""

    def __init__(self, work: Workspace, monitor: Monitor) -> None:
        self._work, self._monitor, self._is_exact = work, monitor, work.curvature.is_exact
        self._least_error = self._least_objective = self._least_infeasibility = math.inf
        self._since_error_fell = self._since_any_fell = self._tiny_steps = self._diverging_steps = 0
        self._values: deque[tuple[float, float]] = deque(maxlen=LEVEL_WINDOW)
        self._violations: deque[float] = deque(maxlen=JAM_WINDOW)

    def record(self, before: Iterate, iterate: Iterate) -> bool:
        """Call it once for each step. Returns whether the steps have stalled."""
        violation = self._monitor.violation
        error = max(relative_error(iterate), iterate.primal_error)
        if self._work.options.as_published and self._since_error_fell:
            violation = 0.0  # No restoration waits, so a jam may as well go on.
        self._count(iterate, error, bool(violation))
        self._tiny_steps = (
            self._tiny_steps + 1 if self._since_error_fell and _is_tiny(before, iterate) else 0
        )
        recent = self._violations  # Unlike the residuals, they do not move with the slacks.
        recent.append(violation)
        may_wander = iterate.problem.is_noisy or (
            not self._is_exact and self._work.tolerances.is_near(iterate)
        )
        return (
            (len(recent) == JAM_WINDOW and min(recent) > JAM_BAND * max(recent))
            or (error <= AT_REST and self._has_settled(iterate))
            or self._tiny_steps >= TINY_STEPS
            or self._since_any_fell >= PATIENCE
            or (may_wander and self._since_any_fell >= WANDERING)
            or (iterate.problem.is_noisy and self._is_level(iterate))
        )

    def seems_at_rest(self, before: Iterate, iterate: Iterate) -> bool:
        """Steps rest if the error stays level, or by `xtol` and `barrier_tol` unless it falls."""
        options = self._work.options
        return self._since_error_fell == RESTING_STEPS or (
            self._monitor.history[-1].step < options.xtol
            and iterate.problem.scaling.user_objective(iterate.gap) < options.barrier_tol
            and iterate.error() > 0.1 * before.error()
        )

    def suspects_kink(self) -> bool:
        """Suspect a kink now and then, while quasi-Newton steps fail to shrink the error."""
        stuck = self._since_error_fell
        return stuck > 0 and stuck % KINK_PERIOD == 0 and not self._is_exact

    def has_outgrown_scaling(self, iterate: Iterate) -> bool:
        """Newton's step does not depend on it, but an approximate Hessian does."""
        is_due = not self._is_exact and not self._monitor.nit % REVIEW_PERIOD
        return is_due and largest(iterate.problem.scales_at(iterate.point)) > OUTGROWN

    def multipliers_diverge(self) -> bool:
        """Multipliers diverge near a feasible set with no interior, such as that of x y = 0."""
        return self._diverging_steps >= DIVERGING_STEPS

    def _count(self, iterate: Iterate, error: float, is_infeasible: bool) -> None:
        point = iterate.point
        large = DIVERGING * max(point.slope, 1.0)
        is_diverging = iterate.dual_error > large and iterate.primal_error < NEARLY_FEASIBLE
        self._diverging_steps = self._diverging_steps + 1 if is_diverging else 0
        self._since_error_fell += 1
        self._since_any_fell += 1
        if error < 0.5 * self._least_error:
            self._least_error, self._since_error_fell, self._since_any_fell = error, 0, 0
        if is_infeasible and point.infeasibility < 0.5 * self._least_infeasibility:
            self._least_infeasibility, self._since_any_fell = point.infeasibility, 0
            self._least_objective = point.objective
        # Projected steps only go down, so slow progress there is still progress.
        fall = DESCENT_FALL if iterate.step_kind is StepKind.PROJECTED else OBJECTIVE_FALL
        size = self._work.tolerances.size(iterate)
        size = min(max(abs(point.objective), NEARLY_ZERO * size), size)
        if point.objective < self._least_objective - fall * size:
            self._least_objective, self._since_any_fell = point.objective, 0

    def _has_settled(self, iterate: Iterate) -> bool:
        """Steps that still gain more than a verdict may leave are on their way to the answer."""
        if self._since_any_fell < PATIENCE_NEAR_SOLUTION:
            return False
        fall = self._monitor.history[-1 - PATIENCE_NEAR_SOLUTION].fun - iterate.point.user.fun
        allowed = self._work.tolerances.allowed(iterate, Level.STALLED).decrement
        return iterate.problem.scaling.objective(fall) <= ROUNDING_MARGIN * allowed

    def _is_level(self, iterate: Iterate) -> bool:
        """Whether the last steps changed neither f nor the violation by more than their noise."""
        point, recent = iterate.point, self._values
        recent.append((point.objective, point.infeasibility))
        if len(recent) < LEVEL_WINDOW:
            return False
        noise = iterate.problem.lagrangian_noise(
            point.user, iterate.problem.user_multipliers(iterate.y)
        )
        objective, infeasibility = np.ptp(recent, axis=0)
        return bool(
            objective <= ROUNDING_MARGIN * noise
            and infeasibility <= iterate.problem.noise(point)[1]
        )


def _is_tiny(before: Iterate, iterate: Iterate) -> bool:
    problem, x = iterate.problem, iterate.point.user.x
    step = x - before.point.user.x
    now, then = iterate.point.user, before.point.user
    is_unseen = now.fun == then.fun and np.array_equal(now.constr, then.constr)
    is_short = largest(step / problem.calibration.scales.at(x)) <= (
        UNSEEN_STEP if is_unseen else TINY_STEP
    )
    return is_short or problem.is_unresolved(before.point, iterate.point)
