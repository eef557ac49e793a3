"""The problem that every method sees: min f(x) subject to c(x) - s = 0 and bounds on (x, s).

Fixed variables and rows without limits are gone, equality rows have a constant for s, and the
objective and the rows are scaled.
"""

import copy
import math

import numpy as np

from .._linalg.assembly import Assembler, placement, positions
from .._linalg.hessian import Hessian
from .._linalg.kkt import ALWAYS_DENSE_SIZE, KKTSystem, Tally
from .._linalg.matrices import Matrix, is_finite, scale_rows, to_dense
from .._numbers import EPS, Array, largest, length
from .._options import Options
from .curvature import LARGEST_FORMED_OPERATOR, Curvature
from .differences import Interior
from .function import NoDerivativeError, NotFiniteError
from .model import PUSH, WARM_PUSH, Model, push_inside
from .point import Bounds, Point
from .scaling import SMALLEST_OBJECTIVE_SLOPE, SMALLEST_ROW_SLOPE, scale_factors

ROUNDING_MARGIN = 10.0
BOLD_SHARE = 0.1
KEPT_SHARE = 0.25
KEPT_CORRECTIONS = 4


class SlackProblem:
    def __init__(
        self, model: Model, x: Array, options: Options, tally: Tally, is_warm: bool = False
    ) -> None:
        self.model, self._options, self._tally = model, options, tally
        self.free, self._fixed_x = model.free, x
        is_equality = model.row_lower == model.row_upper
        is_limited = np.isfinite(model.row_lower) | np.isfinite(model.row_upper)
        inequalities = (is_limited & ~is_equality).nonzero()[0]
        self.rows = np.concatenate((inequalities, is_equality.nonzero()[0]))
        """The user's row behind each of ours."""
        self.n, self.slacks, self.m = len(self.free), len(inequalities), len(self.rows)
        self.kept = model.kept[inequalities].nonzero()[0]
        self._interior = Interior(model.is_inside, x) if self.kept.size else None
        self._assembler: Assembler | None = None
        self._constant_jacobians: tuple[Matrix, list[Matrix]] | None = None
        self._noise = (0.0, 0.0)

        self._scale(x)
        lower, upper = (
            self.row_scale * limit[self.rows] for limit in (model.row_lower, model.row_upper)
        )
        self._equality_values = np.concatenate((np.zeros(self.slacks), lower[self.slacks :]))
        lower, upper = lower[: self.slacks], upper[: self.slacks]
        self._slack_centre = (lower + upper) / 2
        self._bold_limits = (1 - BOLD_SHARE) * lower, (1 - BOLD_SHARE) * upper
        values = (self.row_scale * model.rows(x)[self.rows])[: self.slacks]
        slacks = push_inside(values, lower, upper, WARM_PUSH if is_warm else PUSH)
        w = np.concatenate((x[self.free], slacks))
        self._limits = (
            np.concatenate((model.box.lower[self.free], lower)),
            np.concatenate((model.box.upper[self.free], upper)),
        )
        self.bounds = Bounds(*self._limits, w)
        start = self.move(w)
        if start is None:
            raise NotFiniteError("the problem")
        self.start = start
        self.curvature = Curvature(model, options, self.objective_scale)
        self.kkt = self.new_kkt_system()

    def new_kkt_system(self) -> KKTSystem:
        return KKTSystem(self.n, self.slacks, self.m, self._options.linear_solver, self._tally)

    def reach(
        self, w: Array, boldly: bool = False, system: KKTSystem | None = None
    ) -> Point | None:
        """The trial point at w, its slacks adjusted. None where it cannot be evaluated.

        A slack moves to its row's value where that lowers both the barrier and the residual:
        (6.35) of the feasible paper. `boldly`, it does so too where the row is well inside its
        limits, at a small cost in the barrier, so that an inactive row's curvature cuts no step.
        `system` is the factorisation behind the step, if that is not the problem's own.
        """
        inside = self._within_kept_rows(w, system or self.kkt) if self.kept.size else w
        return None if inside is None else self._evaluate(inside, BOLD_SHARE if boldly else 1.0)

    def _within_kept_rows(self, w: Array, system: KKTSystem) -> Array | None:
        """Correct w for the kept rows' curvature, until they are about as far inside as planned.

        Otherwise steps end at a curved boundary, and from there can only creep along it.
        """
        bounds, slacks = self.bounds, self.n + self.kept
        wanted, miss, last = KEPT_SHARE * bounds.distance(w), np.zeros(self.m), math.inf
        for _ in range(KEPT_CORRECTIONS + 1):
            if miss.any():
                w = w + system.solve(np.zeros(len(w)), miss)[0]
            if not is_finite(w):
                return None
            reset = bounds.clip(w)
            rows = self.model.rows(self._user_x(reset))
            reset[slacks] = rows[self.rows[self.kept]] * self.row_scale[self.kept]
            if np.all(bounds.distance(reset) >= wanted):
                return reset
            miss[self.kept] = (w - reset)[slacks]
            if not 0 < largest(miss) < last:
                return None
            last = largest(miss)
        return None

    def _user_x(self, w: Array) -> Array:
        if self.n == len(self._fixed_x):
            return w[: self.n]
        x = self._fixed_x.copy()
        x[self.free] = w[: self.n]
        return x

    def move(self, w: Array) -> Point | None:
        """The differentiated point at w, with the slacks as given."""
        point = self._evaluate(w, None)
        return point if point is not None and self.differentiate(point) else None

    def _evaluate(self, w: Array, share: float | None) -> Point | None:
        """Constraints come first, so that the objective is not called outside the kept rows."""
        point, n, bounds = Point(), self.n, self.bounds
        point.w = w = bounds.clip(w) if bounds.count else w
        point.user_x = x = self._user_x(w)
        point.user_rows = self.model.rows(x)
        point.residual = residual = point.user_rows[self.rows]
        if self._are_rows_scaled:
            residual *= self.row_scale
        if self.slacks:
            slacks, values = w[n:], residual[: self.slacks]
            if share is not None:
                self._adjust(slacks, values, share)
            if self.kept.size:  # Feasible paper, (3.6).
                slacks[self.kept] = values[self.kept]
            values -= slacks
        if self.m > self.slacks:
            residual -= self._equality_values
        point.infeasibility = length(residual) if self.m else 0.0
        point.distance = distance = bounds.distance(w)
        point.barrier = bounds.barrier(distance)
        if not math.isfinite(point.infeasibility + point.barrier):
            return None
        point.user_fun = self.model.objective.value(x)
        point.objective = self.objective_scale * point.user_fun.item()
        return point if math.isfinite(point.objective) else None

    def _adjust(self, slacks: Array, values: Array, share: float) -> None:
        """In place. `share` is how much of its distance to a limit a slack must keep."""
        centre = self._slack_centre
        nearest = np.minimum(
            np.maximum(values, np.minimum(slacks, centre)), np.maximum(slacks, centre)
        )
        if share < 1:
            anchor, (lower, upper) = share * slacks, self._bold_limits
            np.copyto(nearest, values, where=(lower + anchor < values) & (values < upper + anchor))
        slacks[:] = nearest

    def differentiate(self, point: Point) -> bool:
        """Add first derivatives to the point. False if they are not finite."""
        model, x = self.model, point.user_x
        gradient = model.objective.jacobian(x, point.user_fun, self._interior)
        point.user_gradient = to_dense(gradient)[0]
        point.gradient = point.user_gradient[self.free]
        if self.slacks:
            point.gradient = np.concatenate((point.gradient, np.zeros(self.slacks)))
        if self.objective_scale != 1:
            point.gradient *= self.objective_scale
        point.slope = largest(point.gradient)
        if self._constant_jacobians is not None:
            point.jacobian, point.user_jacobians = self._constant_jacobians
            return point.slope < math.inf
        point.user_jacobians = [
            constraint.jacobian(x, point.user_rows[block])
            for constraint, block in zip(model.constraints, model.blocks, strict=True)
        ]
        point.jacobian = self._stack(point.user_jacobians)
        if self._are_rows_scaled:
            point.jacobian = scale_rows(point.jacobian, self.row_scale)
        if model.has_only_linear_rows:
            self._constant_jacobians = point.jacobian, point.user_jacobians
        return point.slope < math.inf and is_finite(point.jacobian)

    def hessian(self, point: Point, y: Array, products_only: bool = False) -> Hessian:
        """Of the Lagrangian, with respect to x. `products_only` keeps operators unformed."""
        multipliers = y[:0] if self.model.has_only_linear_rows else self.user_multipliers(y)
        return self.curvature.of_lagrangian(point, multipliers, products_only)

    def has_large_operator(self, point: Point, y: Array) -> bool:
        """Whether part of the Hessian is known only by products, and is too large to form."""
        return self.n > LARGEST_FORMED_OPERATOR and self.hessian(point, y).operator is not None

    def row_hessian(self, point: Point, y: Array) -> Hessian:
        """Of y' c(x), as far as the user has given it as a matrix."""
        return self.curvature.of_rows(point, self.user_multipliers(y))

    def user_multipliers(self, y: Array) -> Array:
        multipliers = np.zeros(len(self.model.row_lower))
        multipliers[self.rows] = y * self._multiplier_scale
        return multipliers

    def noise(self, point: Point) -> tuple[float, float]:
        """The changes in the objective and in the infeasibility that may be only error."""
        objective = self.model.objective.precision * abs(point.objective) + self._noise[0]
        infeasibility = EPS * length(point.w) + self._noise[1]
        return ROUNDING_MARGIN * objective, ROUNDING_MARGIN * infeasibility

    def sharpen(self, point: Point) -> Point | None:
        """After a stall, measure the noise and refit the differences. The point again, if news."""
        model, x = self.model, point.user_x
        is_news = model.objective.sharpen(x, point.user_fun, model.box, self._interior)
        for constraint, block in zip(model.constraints, model.blocks, strict=True):
            if not constraint.is_linear:
                is_news |= constraint.sharpen(x, point.user_rows[block], model.box, None)
        self._update_noise()
        again = copy.copy(point)
        return again if is_news and self.differentiate(again) else None

    def relax(self) -> None:
        """Widen the inequalities by half the tolerance, so that they surely have an interior.

        Without one the multipliers may not exist. It is not done from the start, because a
        solution is better strictly inside.
        """
        margin = np.zeros(len(self.start.w))
        margin[self.n :] = self._options.gtol / 2 * np.minimum(1.0, self.row_scale[: self.slacks])
        margin[self.n + self.kept] = 0.0
        self.bounds = Bounds(self._limits[0] - margin, self._limits[1] + margin, self.start.w)

    def _update_noise(self) -> None:
        rows = np.concatenate([np.zeros(0), *(c.noise for c in self.model.constraints)])
        objective = self.objective_scale * self.model.objective.noise.item()
        self._noise = (objective, length(rows[self.rows] * self.row_scale))

    def _scale(self, x: Array) -> None:
        model, factors = self.model, []
        for function in (*model.constraints, model.objective):
            is_objective = function is model.objective
            interior = self._interior if is_objective else None
            value = function.value(x)
            if not is_finite(value):
                raise NotFiniteError(function.name)
            jacobian = function.first_jacobian(x, value, interior)
            smallest = SMALLEST_OBJECTIVE_SLOPE if is_objective else SMALLEST_ROW_SLOPE
            factors.append(
                scale_factors(function, x, value, jacobian, model.box, interior, smallest)
            )
            if not is_finite(np.log(factors[-1])):
                raise NoDerivativeError(f"the derivative of {function.name}")
        self.objective_scale: float = factors.pop().item()
        self.row_scale: Array = np.concatenate([np.zeros(0), *factors])[self.rows]
        self._are_rows_scaled = bool(largest(self.row_scale - 1))
        self._multiplier_scale = self.row_scale / self.objective_scale
        if model.differences:  # Only they can have measured any noise yet.
            self._update_noise()

    def _stack(self, blocks: list[Matrix]) -> Matrix:
        """The user's Jacobians as one, in our rows and columns."""
        if not self.m:
            return np.zeros((0, self.n))
        is_small = self.n + self.m <= ALWAYS_DENSE_SIZE
        if is_small or all(isinstance(block, np.ndarray) for block in blocks):
            dense = (
                to_dense(blocks[0])
                if len(blocks) == 1
                else np.concatenate([*map(to_dense, blocks)])
            )
            stacked = dense.take(self.rows, 0)
            return stacked if self.n == len(self._fixed_x) else stacked.take(self.free, 1)
        if self._assembler is None:
            row_of = positions(self.rows, len(self.model.row_lower))
            column_of = positions(self.free, len(self._fixed_x))
            self._assembler = Assembler(
                (self.m, self.n),
                [placement(row_of[block], column_of) for block in self.model.blocks],
            )
        return self._assembler(blocks)
