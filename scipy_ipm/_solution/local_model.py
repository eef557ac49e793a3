"""A solution checked against its problem, with its derivatives, active set and doubts.

Constraints and bounds are treated alike. Arrays over them hold the constraints, then the variables.
"""

import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeWarning

from .._interface.functions import UserStop
from .._interface.sparse_arrays import sparse_identity
from .._linalg.backend_choice import Spares
from .._linalg.krylov import generic_direction
from .._linalg.linear_solver import FactorizationError, LinearSolver, Tally
from .._linalg.matrices import is_finite
from .._numbers import EPS, Array, largest, length
from .._problem.budget import LimitError
from .._problem.model import Model
from .._problem.roughness import Cause
from .active_set import is_pressed, stiffness
from .covariance import Curvature
from .derivatives import Measured
from .problem import Problem, mismatch
from .record import Solution, names
from .steps import UndefinedError
from .system import System

T = TypeVar("T")

LEAST_TERMS = 1e-6  # Of the largest change in the objective over a scale, for any variable's.
SAME_AS_RECORDED = 1e-7  # Relative differences: from the values that the result records,
SAME_GRADIENT = 1e-3  # and from its gradient, which may have come from coarse differences.
MISPLACED = 1e-6  # Of x. A success may be this far off, however short its typical scales were.
NEAR_ITS_BOUND = 1e-2  # Of a row's span. Further away, the sign of its multiplier says nothing.
WEAK = 1e-11  # A relative multiplier or distance that counts as none,
VANISHING_SHARE = 1e-2  # as does one that a Newton step leaves this share of.
REVISIONS = 10  # Of the active set.
FLAT_DOUBT = (
    "The problem is flat along {}, or its curvature there is negative or lost in noise. "
    "The answer for those variables is not determined"
)


class LocalModel:
    """`doubts` holds a sentence for each reason to distrust what it answers.

    For a covariance, the Hessian is a matrix at any size, the inequalities add nothing to it, and
    there is no `system`.
    """

    def __init__(
        self, problem: Problem, record: Solution, for_covariance: bool, tally: Tally
    ) -> None:
        self.measured = measured = Measured(problem, record, for_covariance)
        self.doubts: list[str] = []
        (jacobian, hessian), scales, n = measured.derivatives, measured.scales, len(record.x)
        self._normals = sparse.vstack((jacobian[1:], sparse_identity(n)), format="csr")
        self._gradient = jacobian[:1].toarray()[0]
        self._values = np.concatenate((measured.values[1:], record.x))
        self._bounds = bounds_of(measured.model)
        self._is_fixed = self._bounds[0] == self._bounds[1]
        if sparse.issparse(hessian):
            bends = abs(hessian) @ (scales * ~self._is_fixed[-n:])
        else:
            probe = scales * generic_direction(n) * ~self._is_fixed[-n:]
            bends = length(hessian @ probe * scales) / np.sqrt(n) / scales
        terms = np.abs(np.append(1.0, record.v[: record.m])) @ abs(jacobian)
        shares = (terms + bends) * scales * ~self._is_fixed[-n:]
        if not is_finite(shares):
            raise UndefinedError
        shares = np.maximum(shares, LEAST_TERMS * largest(shares) or 1.0)
        self.slopes = shares / scales
        """The size of the terms in each entry of the Lagrangian's gradient."""
        sizes = abs(self._normals)
        spans = sizes @ scales
        self.spans = np.where(spans > 0, spans, 1.0)
        """How much each constraint or variable changes over the scales."""
        self._prices = np.maximum((sizes != 0) @ shares, shares.min()) / self.spans
        self._blur = EPS * np.abs(record.x) / scales  # The relative error in x and its gradient.
        for error in measured.known_errors:
            self._blur += np.abs(measured.weights) @ abs(error.jacobian) / self.slopes
        self._least_margins = WEAK + sizes @ (self._blur * scales) / self.spans
        self.is_upper = self._nearer_is_upper(self._values, record.v)
        self._require_solved(record)
        diagonal = stiffness(bends / scales, terms, record.x)
        is_held = is_pressed(record.v, self._distances(self._values), self._normals, diagonal)
        self.is_active = self._is_fixed | (is_held & (self.is_upper == (record.v > 0)))
        self._v = record.v
        if not for_covariance:
            self._find_active_set(record.v, problem.linear_solver, tally)
        if record.cause == Cause.KINK:
            self.doubts.append(
                "The result lies on a kink, where a function is not smooth and has no second "
                "derivatives. Write terms such as `abs` and `max` as constraints"
            )

    def covariance(self) -> Array:
        """A curvature counts only if it outlasts the step that is left to the exact solution."""
        measured = self.measured
        hessian = measured.derivatives.hessian.toarray()
        normals = self._normals[self._is_fixed].toarray()
        curvature = Curvature.of_hessian(hessian, normals, self.slopes / measured.scales)
        inverse = curvature.inverse()
        residual = self._gradient + (self._v * self.is_active) @ self._normals
        step = -np.where(inverse < np.inf, inverse, 0.0) @ residual
        step /= max(1.0, 2 * largest(step / np.maximum(measured.scales, np.abs(measured.x))))
        error = measured.errors(step).hessian
        matrix = curvature.with_error(error).inverse()
        self._doubt(np.isinf(matrix.diagonal()), FLAT_DOUBT)
        return matrix

    def _nearer_is_upper(self, values: Array, v: Array) -> Array:
        lower, upper = self._bounds
        return np.where(self._is_fixed, v > 0, upper - values < values - lower)

    def _distances(self, values: Array) -> Array:
        """Each row's distance from its nearer bound is negative beyond that bound."""
        return np.minimum(values - self._bounds[0], self._bounds[1] - values)

    def _require_solved(self, record: Solution) -> None:
        """The conditions must hold as well as the result says that they did."""
        fun, n = self.measured.values.item(0), len(record.x)
        allowed = SAME_AS_RECORDED * (
            abs(fun) + SAME_AS_RECORDED * largest(self.slopes * self.measured.scales)
        )
        if abs(fun - record.fun) > allowed:
            raise mismatch(f"fun is {fun:.10g} at its x, and not {record.fun:.10g}")
        distances, allowed_gap = self._distances(self._values), SAME_AS_RECORDED * self.spans
        is_broken = distances < np.minimum(record.slacks, 0.0) - allowed_gap
        if is_broken.any():
            raise mismatch(f"it violates the bounds of {self._names(is_broken)}")
        has_multiplier = np.abs(record.v) > SAME_GRADIENT * self._prices
        is_turned = (self.is_upper != (record.v > 0)) & (
            record.slacks < NEAR_ITS_BOUND * self.spans
        )
        is_loose = has_multiplier & (is_turned | (distances > np.abs(record.slacks) + allowed_gap))
        if is_loose.any():
            raise mismatch(f"it rests on other bounds of {self._names(is_loose)}")
        residual = np.abs(self._gradient + record.v @ self._normals) * ~self._is_fixed[-n:]
        shares = SAME_GRADIENT + self._blur + MISPLACED * np.abs(record.x) / self.measured.scales
        is_sloped = residual > 2 * np.abs(record.residual) + shares * self.slopes
        if is_sloped.any() and record.cause != Cause.KINK:
            raise mismatch(f"the objective can still be lowered through {self._names(is_sloped)}")

    def _find_active_set(self, v: Array, backend: str, tally: Tally) -> None:
        """The Hessian's diagonal gives a guess, which Newton's step confirms or corrects."""
        measured, n = self.measured, len(self.slopes)
        curvature, distances = self.slopes / measured.scales, self._distances(self._values)
        for revision in range(REVISIONS + 1):
            tally.release()
            solver = LinearSolver(backend, tally)  # Each serves matrices of one size.
            self.system = System(measured.derivatives, self.is_active, curvature, solver)
            is_flat, is_dependent = self.system.open_parts(*measured.known_errors)
            is_singular = is_flat.any() or is_dependent.any()
            dx, dv = (np.zeros(n), 0 * v) if is_singular else self._newton_step(v)
            values = self._values + self._normals @ dx
            # What keeps each bound as it is: its multiplier if active, and otherwise its distance.
            signs = np.where(self.is_upper, 1.0, -1.0)
            before = np.where(self.is_active, signs * v / self._prices, distances / self.spans)
            margins = np.where(
                self.is_active,
                signs * (v + dv) / self._prices,
                self._distances(values) / self.spans,
            )
            is_open = ~self._is_fixed & np.isfinite(distances)
            is_weak = is_open & (
                np.abs(margins) <= self._least_margins + VANISHING_SHARE * np.abs(before)
            )
            is_wrong = is_open & ~is_weak & (margins < 0)
            if is_singular or not is_wrong.any() or revision == REVISIONS:
                break
            self.is_active = self.is_active ^ is_wrong
            self.is_upper = np.where(is_wrong, self._nearer_is_upper(values, v), self.is_upper)
        if not is_singular:
            errors = [*measured.known_errors, measured.errors(dx)]
            is_flat, is_dependent = self.system.open_parts(*errors)
        self._doubt(
            (is_weak | is_wrong) & ~is_dependent,
            "The bounds of {} are weakly active: they are reached, but their multipliers are zero. "
            "The answer differs on their two sides, and holds on one at most",
        )
        self._doubt(
            is_dependent,
            "The active bounds of {} are dependent. Their multipliers are not unique, and a "
            "change that moves them apart has no derivative. Remove those that are redundant",
        )
        self._doubt(is_flat, FLAT_DOUBT)

    def _newton_step(self, v: Array) -> tuple[Array, Array]:
        """Return the changes in x and v. Variables first move onto their active bounds."""
        gaps = np.where(self.is_active, self._values - self.nearer(self._bounds), 0.0)
        active, n = v * self.is_active, len(self.slopes)
        onto = -gaps[-n:]
        gradient = (
            self._gradient + active @ self._normals + self.measured.derivatives.hessian @ onto
        )
        dx, dv = self.system.respond(gradient, (gaps + self._normals @ onto)[:-n])
        return dx + onto, active + dv - v

    def nearer(self, bounds: Array) -> Array:
        """Pick each row's bound on the side where the solution is, or 0 if that is infinite."""
        nearer = np.where(self.is_upper, bounds[1], bounds[0])
        return np.where(np.isfinite(nearer), nearer, 0.0)

    def _names(self, marks: Array) -> str:
        """List the marked rows. The marks may cover the variables alone."""
        is_whole = len(marks) == len(self._values)
        return names(marks, [c.size for c in self.measured.model.constraints] if is_whole else ())

    def _doubt(self, marks: Array, sentence: str) -> None:
        if marks.any():
            self.doubts.append(sentence.format(self._names(marks)))


def bounds_of(model: Model) -> Array:
    """Stack the lower bounds of the constraints and variables above the upper ones."""
    return np.hstack(((model.constr_lower, model.constr_upper), (model.box.lower, model.box.upper)))


def answered(
    record: Solution,
    problem: Problem,
    question: Callable[[LocalModel], T],
    for_covariance: bool = False,
    stacklevel: int = 3,
    spares: Spares | None = None,
) -> T:
    """Put a question to a solution, and warn the caller's caller of every doubt."""
    tally = Tally(spares=spares)
    try:
        with np.errstate(all="ignore"):
            local = LocalModel(problem, record, for_covariance, tally)
            answer = question(local)
            local.measured.model.end_at(record.x, None)
    except (UndefinedError, FactorizationError):
        raise ValueError(
            "The functions or their derivatives are not finite at result.x, or right beside it. "
            "Give bounds that keep x where they are defined"
        ) from None
    except LimitError as error:
        raise RuntimeError(
            f"The limit `{error}` was reached before the derivatives at the solution were known. "
            "Raise it, or give derivatives: with values alone they take about 2 n² calls"
        ) from None
    except UserStop as carrier:
        raise carrier.unwrap() from None
    finally:
        tally.release()
    for doubt in local.doubts:
        warnings.warn(doubt, OptimizeWarning, stacklevel=stacklevel)
    return answer
