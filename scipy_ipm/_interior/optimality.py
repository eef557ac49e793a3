"""Whether an iterate solves the problem, judged in the user's units for every method alike."""

import numpy as np

from .._linalg.matrices import Matrix, SparseMatrix
from .._numbers import EPS, Array, largest
from .._options import Options
from .._problem.slack_form import SlackProblem
from .._status import Status
from .._tune import T
from .iterate import Iterate

ROUNDING_MARGIN = 10.0
NOISE_MARGIN = 5.0
NEAR = 1e-3  # Relative error from which the noise floor is worth working out.
ACCEPTABLE = 1e-6  # Relative error that passes once no step improves on it.
ACCEPTABLE_VIOLATION = 1e-7
LOST_IN_NOISE = 1e-2  # Of the objective's slope at the start.
FALLING = 1e-4


class Optimality:
    """Errors are measured against `unit`: the user's 1, or less for a tiny objective."""

    def __init__(self, problem: SlackProblem, options: Options) -> None:
        self._problem, self._gtol = problem, options.gtol
        self._unit = min(1.0, problem.objective_scale)
        self._row_weights = np.maximum(1.0, problem.row_scale)
        self._lower = problem.model.row_lower[problem.rows]
        self._upper = problem.model.row_upper[problem.rows]
        self._differences = problem.model.differences
        self._first_slope = max(largest(problem.start.gradient), 1.0)
        self.needs_sharper_differences = False

    def violations(self, iterate: Iterate) -> Array:
        """For each row, in the user's units."""
        rows = iterate.point.user_rows[self._problem.rows]
        return np.maximum(np.maximum(self._lower - rows, rows - self._upper), 0.0)

    def is_feasible(self, iterate: Iterate, tolerance: float = ACCEPTABLE_VIOLATION, excusable: float = 5e-6) -> bool:
        """To the tolerance, or to the rounding errors of the rows."""
        excess = self.violations(iterate) - max(tolerance, self._gtol) / self._row_weights
        if not len(excess) or excess.max() <= 0:
            return True
        problem = self._problem
        sizes = np.maximum(1 / problem.row_scale, np.abs(iterate.point.user_rows[problem.rows]))
        noise = ROUNDING_MARGIN * self._row_noise(iterate)[problem.rows]
        return bool(np.all(excess <= np.minimum(noise, excusable * sizes)))

    def relative_error(self, iterate: Iterate) -> float:
        slope = max(self._unit, largest(iterate.point.gradient))
        return max(iterate.dual_error, iterate.complementarity) / slope

    def verdict(self, iterate: Iterate) -> Status | None:
        self.needs_sharper_differences = False
        slope = max(self._unit, largest(iterate.point.gradient))
        near = max(NEAR, self._gtol) * (self._first_slope if self._differences else slope)
        if iterate.is_saddle or max(iterate.dual_error, iterate.complementarity) > near:
            return None
        if self._complementarity(iterate) > max(self._gtol, EPS) * slope:
            return None
        if not self.is_feasible(iterate, 0.0) or self._is_still_falling(iterate):
            return None
        tolerance = self._gtol * self._unit
        noise = self._differencing_noise(iterate)
        if np.any(np.abs(iterate.dual_residual) > tolerance + self._rounding(iterate) + noise):
            return None
        if not self._has_multipliers(iterate, slope):
            return None
        if not self._can_trust(noise, slope):
            self.needs_sharper_differences = True
            return None
        violation = largest(self.violations(iterate) * self._row_weights)
        if iterate.dual_error <= tolerance and violation <= self._gtol:
            return Status.CONVERGED
        return Status.PRECISION_REACHED

    def is_acceptable(self, iterate: Iterate, tolerance: float = ACCEPTABLE) -> bool:
        """Whether an iterate on which no step improves counts as a solution."""
        slope = max(self._unit, largest(iterate.point.gradient))
        allowed = max(tolerance, ACCEPTABLE, self._gtol) * slope
        noise = self._differencing_noise(iterate)
        return (
            self._complementarity(iterate) <= allowed + largest(noise)
            and bool(np.all(np.abs(iterate.dual_residual) <= allowed + self._rounding(iterate) + noise))
            and self._can_trust(noise, slope)
            and self._has_multipliers(iterate, slope)
            and self.is_feasible(iterate)
            and not self._is_still_falling(iterate)
        )

    def _has_multipliers(self, iterate: Iterate, slope: float) -> bool:
        """Multipliers that grow without limit end by cancelling any gradient in their rounding."""
        if not len(iterate.y):
            return True
        point, allowed = iterate.point, max(50 * ACCEPTABLE, self._gtol) * slope
        at_stake = largest(iterate.y * point.residual) - ACCEPTABLE * abs(point.objective)
        return max(EPS * largest(np.abs(iterate.y) @ abs(point.jacobian)), at_stake) <= allowed

    def _can_trust(self, noise: Array, slope: float) -> bool:
        """Forward differences must be good to the acceptable level; central ones, informative."""
        if any(differences.scheme == "2-point" for differences in self._differences):
            return largest(noise) <= T.get("trust", 20) * max(ACCEPTABLE, self._gtol) * slope
        return largest(noise) <= LOST_IN_NOISE * max(self._first_slope, slope)

    def _complementarity(self, iterate: Iterate) -> float:
        """With the rows' own values for the slacks, and no blame for the last bit of a distance."""
        problem, point = self._problem, iterate.point
        w = point.w.copy()
        w[problem.n :] += point.residual[: problem.slacks]
        room = problem.bounds.distance(w) - ROUNDING_MARGIN * problem.bounds.gap
        return largest(np.maximum(np.minimum(room, np.maximum(point.distance, 1.0)), 0.0) * iterate.z)

    def _is_still_falling(self, iterate: Iterate) -> bool:
        """Far out, as in -log x, a slope below the tolerance can still lower f without limit."""
        point = iterate.point
        if largest(point.w) < 1 / FALLING:
            return False
        gain = max(largest(iterate.dual_residual * point.w), iterate.complementarity)
        return gain > max(FALLING, self._gtol) * max(self._unit, abs(point.objective))

    def _rounding(self, iterate: Iterate) -> Array:
        """The part of each entry of the Lagrangian's gradient that rounding alone can cause."""
        problem, point = self._problem, iterate.point
        terms = np.abs(point.gradient) + problem.bounds.total(iterate.z)
        terms[: problem.n] += np.abs(iterate.y) @ abs(point.jacobian)
        hessian = problem.curvature.latest.matrix
        if hessian is not None:
            terms[: problem.n] += abs(hessian) @ np.abs(point.w[: problem.n])
        slope = max(self._unit, largest(point.gradient))
        return np.minimum(ROUNDING_MARGIN * EPS * terms, 50 * ACCEPTABLE * slope)

    def _row_noise(self, iterate: Iterate) -> Array:
        model, point = self._problem.model, iterate.point
        pieces = zip(model.constraints, model.blocks, point.user_jacobians, strict=True)
        noise = [c.rounding(point.user_x, point.user_rows[block], J) for c, block, J in pieces]
        return np.concatenate([np.zeros(0), *noise])

    def _differencing_noise(self, iterate: Iterate) -> Array:
        """The same for the errors of differenced derivatives."""
        problem, point, model = self._problem, iterate.point, self._problem.model
        noise = np.zeros(len(point.w))
        if not self._differences:
            return noise
        x, total = point.user_x, np.zeros(len(point.user_x))
        if (differences := model.objective.differences) is not None and differences.scheme != "cs":
            level = model.objective.rounding(x, point.user_fun, point.user_gradient[None])
            total += level / differences.steps
        multipliers = np.abs(problem.user_multipliers(iterate.y))
        for c, block, jacobian in zip(model.constraints, model.blocks, point.user_jacobians, strict=True):
            if c.differences is not None and c.differences.scheme != "cs":
                level = c.rounding(x, point.user_rows[block], jacobian)
                total += (multipliers[block] * level) @ _nonzero(jacobian) / c.differences.steps
        noise[: problem.n] = problem.objective_scale * total[problem.free]
        forward = next((d for d in self._differences if d.scheme == "2-point"), None)
        if forward is not None and problem.curvature.latest.matrix is not None:
            curvature = np.abs(problem.curvature.latest.matrix.diagonal())
            noise[: problem.n] += forward.steps[problem.free] * curvature / 2  # Truncation.
        return T.get("nmg", NOISE_MARGIN) * noise


def _nonzero(matrix: Matrix) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return (matrix != 0).astype(float)
    return SparseMatrix(matrix.pattern, (matrix.values != 0).astype(float))
