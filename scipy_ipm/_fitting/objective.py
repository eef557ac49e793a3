"""The cost of a fit, as the objective that the methods see."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._differences.box import Interior
from .._differences.calibration import Calibration
from .._differences.differences import Differences, Estimate, Evaluate
from .._interface.arguments import OwnObjective
from .._interface.derivatives import Setting
from .._interface.functions import Matrices, UserCall, Values, as_numbers, as_pattern
from .._linalg.hessian import Hessian
from .._linalg.matrices import Matrix, entries, is_finite, with_entries
from .._linalg.memory import require_memory
from .._numbers import EPS, Array
from .._problem.budget import LimitError
from .._problem.function import Function
from .._problem.sparsity import undetected
from .._solution.record import own_matrix
from .linearised import Linearised, Operator, Shared
from .losses import Loss

SPARSE_REMEDY = "Pass `jac_sparsity` or a sparse `jac`, or set the option `detect_sparsity`."


class StartError(ValueError):
    """The start is unusable. The text names `x0` and `fun`, which `curve_fit` renames."""


@dataclass
class FitObjective(OwnObjective):
    """The arguments of `least_squares` that make up its objective, already checked."""

    fun: Callable[[Array], Any]
    jac: Callable[[Array], Any] | str
    loss: Loss
    diff_step: Array | None
    jac_sparsity: Any
    max_nfev: float
    gtol: float | None
    """The gradient below which the status is 1, if that is how the user's `gtol` is read."""
    objective: "SumOfSquares | None" = None

    def read(self, setting: Setting) -> Function:
        self.release()
        self.objective = SumOfSquares(self, setting)
        return self.objective

    def residuals(self, x: Array) -> Array:
        return as_numbers(self.fun(x.copy()), "the value of `fun`").ravel()

    def cost(self, x: Array) -> float:
        return self.loss.cost(self.residuals(x))

    def gradient(self, x: Array) -> Any:
        residuals = self.residuals(x)
        slopes = (self.loss.derivatives(residuals) or (1.0,))[0]
        return (slopes * residuals) @ self._jacobian(len(residuals), x)

    def as_function(self, x: Array) -> Function | None:
        """Pair the residuals with the user's Jacobian, if there is one to check."""
        m = len(self.residuals(x))

        def jacobian(x: Array) -> Matrix:
            value = self._jacobian(m, x)
            return value.to_dense() if isinstance(value, Operator) else own_matrix(value)

        return Function("fun", m, self.residuals, jacobian) if callable(self.jac) else None

    def _jacobian(self, m: int, x: Array) -> Any:
        assert callable(self.jac)
        return read_jacobian(self.jac(x.copy()), (m, len(x)))

    def release(self) -> None:
        """The objective refers to itself, which would keep the user's data alive."""
        if self.objective:
            for part in filter(None, (self.objective.differences, self.objective)):
                vars(part).clear()


class Residuals(Values):
    """Checks each value of `fun`, and notes the coarsest precision that it has come in."""

    def __init__(self, call: UserCall) -> None:
        super().__init__(call, "fun")
        self.precision = EPS

    def __call__(self, x: Array) -> Array:
        value = self._call(x)
        if type(value) is np.ndarray and value.shape == (self.size,) and value.dtype == float:
            return value.copy()
        values = np.atleast_1d(as_numbers(value, "the value of `fun`", x.dtype.kind == "c"))
        if values.ndim > 1:
            raise ValueError(f"`fun` must return at most 1-d array_like, not shape {values.shape}")
        if self.size is None and not values.size:
            raise ValueError("`fun` must return at least one residual")
        if len(values) != (self.size or len(values)):
            raise ValueError(
                f"`fun` must return {self.size} residuals on every call, but returned {len(values)}"
            )
        if getattr(value, "dtype", None) in (np.float32, np.float16):
            self.precision = float(np.finfo(value.dtype).eps)
        self.size = len(values)
        return values


class ResidualDifferences(Differences):
    """`diff_step` is relative to x, however small that is."""

    diff_step: Array | None = None
    share = 1.0
    """The factor by which the usual steps are shortened."""
    latest: tuple[Evaluate, Calibration, Interior | None]

    def estimate(
        self,
        evaluate: Evaluate,
        x: Array,
        value: Array,
        calibration: Calibration,
        interior: Interior | None = None,
    ) -> Estimate:
        self.latest = evaluate, calibration, interior
        return super().estimate(evaluate, x, value, calibration, interior)

    def steps(self, x: Array, calibration: Calibration) -> Array:
        steps = super().steps(x, calibration)
        if self.diff_step is not None:
            sizes = np.maximum(np.abs(x), np.minimum(calibration.scales.least, 1.0))
            steps = np.where(self.diff_step, self.diff_step * sizes, steps)
        return self.share * steps


class SumOfSquares(Function):
    """Differences are taken of the residuals, so one pass gives the gradient and J'J."""

    least = 0.0
    fit: Linearised
    _shared: Shared

    def __init__(self, fit: FitObjective, setting: Setting) -> None:
        self._fit, self._setting = fit, setting
        self.residuals = Residuals(UserCall(fit.fun, (), "fun", setting.context))
        self._latest = b"", np.zeros(0)
        self._differentiated: set[int] = set()
        self._is_fixed = setting.box.lower == setting.box.upper
        self.trials = 0
        """The points tried. As in SciPy, those of differences do not count."""
        self.first: Linearised | None = None
        self.first_residuals: Array | None = None
        jacobian: Any = setting.budget.timed(self._gradient)
        if isinstance(fit.jac, str):
            jacobian = ResidualDifferences(
                fit.jac,
                setting.box,
                None,
                setting.relative_step,
                setting.absolute_step,
                setting.budget.require,
            )
        super().__init__("fun", 1, self._cost, jacobian, self._latest_hessian)
        self.differenced = self.residuals

    def estimate(
        self, differentiate: Callable[[Array], Estimate], x: Array, value: Array
    ) -> Estimate:
        residuals = self._residuals_at(x)
        found = differentiate(residuals)
        jacobian, curvature = found.jacobian, found.curvature
        fit = self.linearise(x, residuals, jacobian)
        gradient = np.where(self._is_fixed, np.nan, fit.gradient)[None]
        curvature = None if curvature is None else np.abs(fit.weights).dot(curvature)[None]
        return found._replace(jacobian=gradient, curvature=curvature)

    def _latest_hessian(self, x: Array, weights: Array) -> Hessian:
        """Only the scaling calls this, right after a gradient. The run takes each point's own."""
        return Hessian(self.fit.normal if self.fit.is_dense else None)

    def _cost(self, x: Array) -> Array:
        key = x.tobytes()
        if hash(key) not in self._differentiated:  # A return to an iterate is no new point.
            if self.trials >= self._fit.max_nfev:
                raise LimitError("max_nfev")
            self.trials += 1
        self._latest = key, (residuals := self.residuals(x))
        if self.first_residuals is None:
            self._begin(residuals)
        return np.array([self._fit.loss.cost(residuals)])

    def _residuals_at(self, x: Array) -> Array:
        if x.tobytes() != self._latest[0]:
            self._latest = x.tobytes(), self.residuals(x)
            self.count_elsewhere()
        return self._latest[1]

    def _gradient(self, x: Array) -> Array:
        residuals = self._residuals_at(x)
        value = read_jacobian(self._jac(x), (len(residuals), len(x)))
        jacobian = value if isinstance(value, Operator) else self._matrices(value)
        return self.linearise(x, residuals, jacobian).gradient[None]

    def linearise(self, x: Array, residuals: Array, jacobian: Matrix | Operator) -> Linearised:
        if self._is_fixed.any() and self.differences and not isinstance(jacobian, Operator):
            jacobian = without_columns(jacobian, self._is_fixed)
        self.fit = fit = Linearised(x, residuals, jacobian, self._shared)
        self.first = self.first or fit
        self._differentiated.add(hash(x.tobytes()))
        return fit

    def _begin(self, residuals: Array) -> None:
        """Set up what depends on the number of residuals, which is known only now."""
        fit, setting, differences = self._fit, self._setting, self.differences
        self.first_residuals, shape = residuals, (len(residuals), setting.n)
        if not is_finite(residuals):
            k = np.flatnonzero(~np.isfinite(residuals))[0]
            raise StartError(
                f"Residuals are not finite in the initial point: at `x0`, `fun` gives "
                f"{residuals[k]} for residual {k}"
            )
        is_exact = differences is None or differences.scheme == "cs"
        free = np.flatnonzero(~self._is_fixed)
        self._shared = Shared(
            fit.loss, free, self._residuals_at, self.residuals.precision, is_exact
        )
        if not isinstance(differences, ResidualDifferences):
            self._jac = UserCall(fit.jac, (), "jac", setting.context)
            self._matrices = Matrices("jac", shape)
            return
        if fit.jac_sparsity is not None:
            differences.use_pattern(as_pattern(fit.jac_sparsity, "`jac_sparsity`", shape))
        elif setting.detects_sparsity:
            differences.use_pattern(undetected(shape))
        else:
            require_memory(*shape, "Differencing the residuals", SPARSE_REMEDY)
        if fit.diff_step is not None and fit.jac != "cs":
            differences.diff_step, differences.has_given_steps = fit.diff_step, True


def read_jacobian(value: Any, shape: tuple[int, int]) -> Any:
    """Check the value of the user's `jac`. As in SciPy, a single row or column may be flat."""
    if not (sparse.issparse(value) or isinstance(value, LinearOperator)):
        value = as_numbers(value, "the value of `jac`")
        value = value.reshape((-1, 1) if shape[1] == 1 else (1, -1)) if value.ndim < 2 else value
    if value.shape != shape:
        raise ValueError(f"The return value of `jac` has wrong shape: {value.shape}, not {shape}")
    return Operator(value) if isinstance(value, LinearOperator) else value


def without_columns(matrix: Matrix, marks: Array) -> Matrix:
    """Put zeros in the marked columns, where differences leave NaN for a fixed variable."""
    if isinstance(matrix, np.ndarray):
        return np.where(marks, 0.0, matrix)
    return with_entries(matrix, np.where(marks[matrix.pattern.columns], 0.0, entries(matrix)))
