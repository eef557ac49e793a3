"""A result checked against its problem: which limits are active, and what is in doubt.

Rows and bounds are treated alike, as limits. Arrays over them hold the rows, then the variables.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeWarning

from .._interface.functions import UserStop
from .._linalg.krylov import generic_direction
from .._linalg.linear_solver import FactorizationError, LinearSolver, Tally
from .._linalg.matrices import is_finite
from .._numbers import EPS, Array, largest, length
from .._problem.model import Model
from .extrapolation import UndefinedError
from .reading import Problem, Record, mismatch
from .surroundings import Surroundings
from .system import System

Answer = TypeVar("Answer")

LEAST_SHARE = 1e-6  # Of the largest change in the objective over a length, for any variable's.
SAME = 1e-7  # Relative differences: from the values that the result records,
STATIONARY = 1e-3  # and from its gradient, which may have come from coarse differences.
NEAR = 1e-2  # A limit that is further away than this is not taken for active at first.
WEAK = 1e-11  # A relative multiplier or distance that counts as none,
VANISHED = 1e-2  # as does one that a Newton step leaves this share of.
REVISIONS = 10  # Of the active limits.
MOST_NAMED = 8


class Solution:
    """`doubts` holds a sentence for each reason to distrust what `system` answers."""

    def __init__(self, problem: Problem, record: Record, is_formed: bool, tally: Tally) -> None:
        self.around = around = Surroundings(problem, record, is_formed)
        self.doubts: list[str] = []
        (jacobian, hessian), lengths, n = around.derivatives, around.lengths, len(record.x)
        self._normals = sparse.vstack((jacobian[1:], sparse.eye_array(n)), format="csr")
        self._gradient = jacobian[[0]].toarray()[0]
        self._values = np.concatenate((around.values[1:], record.x))
        self._limits = limits_of(around.model)
        self._is_fixed = self._limits[0] == self._limits[1]
        if sparse.issparse(hessian):
            bends = abs(hessian) @ (lengths * ~self._is_fixed[-n:])
        else:
            probe = lengths * generic_direction(n) * ~self._is_fixed[-n:]
            bends = length(hessian @ probe * lengths) / np.sqrt(n) / lengths
        shares = (np.abs(around.weights) @ abs(jacobian) + bends) * lengths * ~self._is_fixed[-n:]
        if not is_finite(shares):
            raise UndefinedError
        shares = np.maximum(shares, LEAST_SHARE * largest(shares) or 1.0)
        self.forces = shares / lengths
        """The size of the terms in each entry of the Lagrangian's gradient."""
        spans = abs(self._normals) @ lengths
        self.spans = np.where(spans > 0, spans, 1.0)
        """How much each row or variable changes over the lengths."""
        self._prices = np.maximum((self._normals != 0) @ shares, shares.min()) / self.spans
        self._blur = EPS * np.abs(record.x) / lengths  # The relative error in x and its gradient.
        for error in around.errors:
            self._blur += np.abs(around.weights) @ abs(error.jacobian) / self.forces
        self.is_upper = self._nearer_is_upper(self._values, record.v)
        self._require_solved(record)
        self._find_active_limits(record.v, problem.linear_solver, tally)

    def names(self, marks: Array) -> str:
        """Of the marked rows and variables. If there is a mark for each variable only, of those."""
        blocks, m = self.around.model.blocks, len(self._values) - len(self.forces)
        found = np.flatnonzero(marks) + len(self._values) - len(marks)

        def name(i: int) -> str:
            for k, block in enumerate(blocks):
                if i < block.stop:
                    return f"constraints[{k}] row {i - block.start}"
            return f"x[{i - m}]"

        rest = f" and {len(found) - MOST_NAMED} more" * (len(found) > MOST_NAMED)
        return ", ".join(map(name, found[:MOST_NAMED])) + rest

    def _nearer_is_upper(self, values: Array, v: Array) -> Array:
        lower, upper = self._limits
        return np.where(self._is_fixed, v > 0, upper - values < values - lower)

    def _distances(self, values: Array) -> Array:
        """From the nearer limit, and negative beyond it."""
        return np.minimum(values - self._limits[0], self._limits[1] - values)

    def _require_solved(self, record: Record) -> None:
        """The conditions must hold as well as the result says that they did."""
        fun, n = self.around.values.item(0), len(record.x)
        allowed = SAME * (abs(fun) + SAME * largest(self.forces * self.around.lengths))
        if abs(fun - record.fun) > allowed:
            raise mismatch(f"fun is {fun:.10g} at its x, and not {record.fun:.10g}")
        distances, allowed_gap = self._distances(self._values), SAME * self.spans
        is_broken = distances < np.minimum(record.slacks, 0.0) - allowed_gap
        if is_broken.any():
            raise mismatch(f"it breaks the limits of {self.names(is_broken)}")
        is_pushed = np.abs(record.v) > STATIONARY * self._prices
        is_turned = (self.is_upper != (record.v > 0)) & (record.slacks < NEAR * self.spans)
        is_loose = is_pushed & (is_turned | (distances > np.abs(record.slacks) + allowed_gap))
        if is_loose.any():
            raise mismatch(f"it rests on other limits of {self.names(is_loose)}")
        residual = np.abs(self._gradient + record.v @ self._normals) * ~self._is_fixed[-n:]
        is_sloped = residual > 2 * np.abs(record.residual) + (STATIONARY + self._blur) * self.forces
        if is_sloped.any():
            raise mismatch(f"the objective can still be lowered through {self.names(is_sloped)}")

    def _find_active_limits(self, v: Array, backend: str, tally: Tally) -> None:
        """A first guess, which a Newton step onto the limits confirms or corrects."""
        around, n = self.around, len(self.forces)
        stiffness, distances = self.forces / around.lengths, self._distances(self._values)
        is_pressed = distances / self.spans < np.minimum(np.abs(v) / self._prices, NEAR)
        self.is_active = self._is_fixed | is_pressed | (distances <= SAME * self.spans)
        least = WEAK + abs(self._normals) @ (self._blur * around.lengths) / self.spans
        for revision in range(REVISIONS + 1):
            tally.release()
            solver = LinearSolver(backend, tally)  # Each serves matrices of one size.
            self.system = System(around.derivatives, self.is_active, stiffness, solver)
            is_flat, is_dependent = self.system.open_parts(around.errors)
            is_singular = is_flat.any() or is_dependent.any()
            dx, dv = (np.zeros(n), 0 * v) if is_singular else self._newton_step(v)
            values = self._values + self._normals @ dx
            # What keeps each limit as it is: its multiplier if active, and otherwise its distance.
            signs = np.where(self.is_upper, 1.0, -1.0)
            before = np.where(self.is_active, signs * v / self._prices, distances / self.spans)
            margins = np.where(
                self.is_active,
                signs * (v + dv) / self._prices,
                self._distances(values) / self.spans,
            )
            is_open = ~self._is_fixed & np.isfinite(distances)
            is_weak = is_open & (np.abs(margins) <= least + VANISHED * np.abs(before))
            is_wrong = is_open & ~is_weak & (margins < 0)
            if is_singular or not is_wrong.any() or revision == REVISIONS:
                break
            self.is_active = self.is_active ^ is_wrong
            self.is_upper = np.where(is_wrong, self._nearer_is_upper(values, v), self.is_upper)
        # A curvature that is about to vanish, as that of x**4, changes over the step that is left.
        is_visible = around.lagrangian.is_exact or (np.abs(dx) > VANISHED * around.steps).any()
        if not is_singular and is_visible and (change := around.change_over(dx)) is not None:
            is_flat, is_dependent = self.system.open_parts([*around.errors, change])
        self._doubt(
            (is_weak | is_wrong) & ~is_dependent,
            "The limits of {} are weakly active: they are reached, but bear no force. "
            "The answer differs on their two sides, and holds on one at most",
        )
        self._doubt(
            is_dependent,
            "The active limits of {} are dependent. Their multipliers are not unique, and a "
            "change that moves them apart has no derivative. Remove those that are redundant",
        )
        self._doubt(
            is_flat,
            "The problem is flat along {}, or its curvature there is negative or lost in noise. "
            "The answer for those variables is not determined",
        )

    def _newton_step(self, v: Array) -> tuple[Array, Array]:
        n, hessian = len(self.forces), self.around.derivatives.hessian
        gaps = np.where(self.is_active, self._values - self.nearer(self._limits), 0.0)
        onto, active = -gaps[-n:], v * self.is_active
        force = self._gradient + active @ self._normals + hessian @ onto
        dx, dv = self.system.respond(force, (gaps + self._normals @ onto)[:-n])
        return dx + onto, active + dv - v

    def nearer(self, limits: Array) -> Array:
        """Of each pair of limits, the one on the side where the solution is, or else 0."""
        return np.nan_to_num(np.where(self.is_upper, limits[1], limits[0]), posinf=0, neginf=0)

    def _doubt(self, marks: Array, sentence: str) -> None:
        if marks.any():
            self.doubts.append(sentence.format(self.names(marks)))


def limits_of(model: Model) -> Array:
    """The lower ones and the upper ones, as two rows."""
    return np.hstack(((model.constr_lower, model.constr_upper), (model.box.lower, model.box.upper)))


def answered(
    result: Any, problem: Problem, question: Callable[[Solution], Answer], is_formed: bool
) -> Answer:
    """Put a question to a solution, and warn the caller's caller of every doubt."""
    record, tally = Record.read(result), Tally()
    try:
        with np.errstate(all="ignore"):
            solution = Solution(problem, record, is_formed, tally)
            answer = question(solution)
            solution.around.model.end_at(record.x, None)
    except (UndefinedError, FactorizationError):
        raise ValueError(
            "The functions or their derivatives are not finite at result.x, or right beside it. "
            "Give bounds that keep x where they are defined"
        ) from None
    except UserStop as carrier:
        stop = carrier.args[0]
    else:
        for doubt in solution.doubts:
            warnings.warn(doubt, OptimizeWarning, stacklevel=3)
        return answer
    finally:
        tally.release()
    raise stop
