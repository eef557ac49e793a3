"""The problem around a solution: its lengths, room for differences, and derivatives with errors.

Beside a limit, differences are centred a few steps inside it. That shift shrinks with the steps,
so the extrapolation that removes their error removes it too.
"""

from functools import partial

import numpy as np
from scipy import sparse

from .._differences.calibration import Calibration
from .._interface.bounds import INFINITE_BOUND, read_bounds
from .._linalg.krylov import generic_direction
from .._numbers import EPS, Array, largest
from .._problem.function import NotFiniteError
from .._problem.model import Model
from .._problem.scaling import power_of_two
from .._problem.sparsity import detect_patterns, grow_patterns
from .._scaling.initial import scale_at_start
from .columns import alone, as_sparse
from .extrapolation import SHARES, STENCIL, STEP, STRIDE, UndefinedError, best_fit, extrapolated
from .lagrangian import Derivatives, Lagrangian, values_at
from .reading import Problem, Record, mismatch

LARGEST_FORMED = 200  # Variables. Above it they share one step, and a Hessian may be an operator.
MARGIN = 3.0  # Steps between a centre and a limit.
WIDEST = 1 / 16  # Of the distance between a variable's bounds, for its step.
RESOLVED = 64.0  # Scaling in the last place of x, below which no step starts.
PROJECTIONS = 200
RETREATS = 6


class Surroundings:
    """With `is_formed`, the Hessian is a matrix at any size."""

    def __init__(self, problem: Problem, record: Record, is_formed: bool) -> None:
        self.x = x = record.x
        model, calibration = _measured_model(problem, record)
        self.model = model
        self.values, box, m = values_at(model, x), model.box, len(model.constr_lower)
        self.weights = np.append(1.0, record.v[:m])
        self.lagrangian = Lagrangian(model, self.weights, is_formed or len(x) <= LARGEST_FORMED)
        self.lengths = np.maximum(calibration.scales.at(x), RESOLVED * EPS / STEP * np.abs(x))
        self._kept = np.flatnonzero(model.keep_feasible)
        self._normals = sparse.csr_array((0, len(x)))
        if model.has_keep_feasible:
            model.differentiate(sample := model.evaluate(x), calibration)
            normals = sparse.vstack(list(map(as_sparse, sample.jacobians)), format="csr")
            self._normals = normals[self._kept]
            self._normals.data = np.nan_to_num(self._normals.data)
        widest = WIDEST * (box.upper - box.lower)
        self.steps = power_of_two(np.minimum(STEP * self.lengths, widest)) * (widest > 0)
        if not self.lagrangian.is_exact:
            self._fit_steps(widest)
        self._differentiate()

    def inwards(self, steps: Array) -> Array:
        """The shift that leaves room for these steps within the bounds and the kept rows."""
        model, x, normals, kept = self.model, self.x, self._normals, self._kept
        least, most = model.box.lower - x + MARGIN * steps, model.box.upper - x - MARGIN * steps
        shift = np.clip(0.0, least, most)
        if not kept.size:
            return shift
        rows, margin = self.values[1:][kept], MARGIN * (abs(normals) @ steps)
        lower, upper = (
            model.constr_lower[kept] - rows + margin,
            model.constr_upper[kept] - rows - margin,
        )
        metric = self.lengths**2 * (least < most)
        # Dividing by this, rows that share variables cannot together overshoot.
        overlap = abs(normals) @ (metric * (abs(normals).T @ (1 / (margin + 1e-150)))) * margin
        for _ in range(PROJECTIONS):
            change = normals @ shift
            missing = np.clip(change, lower, upper) - change
            if (np.abs(missing) <= margin / (2 * MARGIN)).all():
                break
            pull = np.divide(missing, overlap, out=np.zeros(len(kept)), where=overlap > 0)
            shift = np.clip(shift + metric * (pull @ normals), least, most)
        return shift

    def change_over(self, step: Array) -> Derivatives | None:
        """In the derivatives. None if the step leads to where they are undefined."""
        model, steps = self.model, self.steps
        try:
            there = self.lagrangian.derivatives(model, model.box.clip(self._centre + step), steps)
        except UndefinedError:
            return None
        return Derivatives(*(new - old for new, old in zip(there, self._coarse, strict=True)))

    def _fit_steps(self, widest: Array) -> None:
        """The solver's lengths are rough, and second differences need better."""
        x, free, first = self.x, self.model.free, self.steps.copy()
        modest = np.minimum(self.lengths / 2, widest)
        longest = np.minimum(max(largest(x), largest(self.lengths), 1.0), widest)
        for group in free[:, None] if len(free) <= LARGEST_FORMED else [free]:
            soft, hard = (float((limit / first)[group].min()) for limit in (modest, longest))
            line = partial(self._line, alone(first, group))
            self.steps[group] *= best_fit(line, 1.0, soft, hard, bend=1 / STEP).step
        self.lengths[free] = self.steps[free] / STEP

    def _line(self, steps: Array, multiple: float) -> list[Array]:
        steps = multiple * steps
        shift, step = self.inwards(steps), steps * np.sign(generic_direction(len(steps)))
        points = (self.x + share * (shift + side * step) for share, side in STENCIL)
        return [values_at(self.model, x) * self.weights for x in points]

    def _differentiate(self) -> None:
        model, x, lagrangian = self.model, self.x, self.lagrangian
        for _ in range(RETREATS):
            shift = self.inwards(self.steps) * (not lagrangian.is_exact)
            try:
                levels = [
                    lagrangian.derivatives(model, x + share * shift, share * self.steps)
                    for share in SHARES[: 1 if lagrangian.is_exact else None]
                ]
                break
            except UndefinedError:
                self.steps = self.steps / STRIDE
        else:
            raise UndefinedError
        self._centre, self._coarse = x + shift, levels[0]
        self.derivatives, self.errors = levels[0], []
        if not lagrangian.is_exact:
            limits, errors = zip(*map(extrapolated, zip(*levels, strict=True)), strict=True)
            self.derivatives, self.errors = Derivatives(*limits), [Derivatives(*errors)]


def _measured_model(problem: Problem, record: Record) -> tuple[Model, Calibration]:
    """With the lengths and the patterns that the solver finds from the user's start."""
    x, x0 = record.x, problem.given.x0
    if len(x) != len(x0):
        raise mismatch(f"it has {len(x)} variables, not {len(x0)}")
    lower, upper, _ = read_bounds(problem.given.bounds, x, INFINITE_BOUND)
    if (outside := np.flatnonzero((x < lower) | (x > upper))).size:
        raise mismatch(f"x[{outside[0]}] is outside its bounds")
    model = problem.model(x0, is_exact=False) or problem.model(x)
    if model is None or not model.is_inside(x):
        raise mismatch("x is outside the rows that have keep_feasible")
    record.require_rows_of(model)
    start = model.box.start
    try:
        values_at(model, x)
        model.find_constraints_reading_objective(start)
        detect_patterns(model, start)
        calibration = scale_at_start(model, start).problem.calibration
    except (NotFiniteError, UndefinedError):
        raise mismatch("the functions are not finite at x or at x0") from None
    grow_patterns(model, x, of_hessians=True)
    return model, calibration
