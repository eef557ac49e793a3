"""Which of the user's variables and constraints the slack form keeps, and in what order."""

import numpy as np

from .._linalg.assembly import Assembler, placement, positions
from .._linalg.backend_choice import ALWAYS_DENSE_SIZE
from .._linalg.matrices import Matrix, to_dense
from .._numbers import Array
from .model import Model


class Layout:
    """Fixed variables and unbounded constraints are left out. Inequalities come first."""

    def __init__(self, model: Model) -> None:
        is_equality = model.constr_lower == model.constr_upper
        is_bounded = np.isfinite(model.constr_lower) | np.isfinite(model.constr_upper)
        inequalities = (is_bounded & ~is_equality).nonzero()[0]
        self.free = model.free
        """The user's variable behind each of ours."""
        self.constraints = np.concatenate((inequalities, is_equality.nonzero()[0]))
        """The user's constraint behind each of ours."""
        self.n, self.slacks, self.m = len(self.free), len(inequalities), len(self.constraints)
        self.constr_bounds = (
            model.constr_lower[self.constraints],
            model.constr_upper[self.constraints],
        )
        self.keep_feasible = model.keep_feasible[inequalities].nonzero()[0]
        self._fixed_x = model.box.lower
        self._user_constraints = len(is_bounded)
        self._blocks = model.blocks
        self._has_fixed = self.n < len(self._fixed_x)
        self._assemblers = model.assemblers

    def free_part(self, values: Array) -> Array:
        """Select the free variables' entries. The answer may be the array itself."""
        return values[self.free] if self._has_fixed else values

    def full_x(self, free_values: Array) -> Array:
        if not self._has_fixed:
            return free_values
        x = self._fixed_x.copy()
        x[self.free] = free_values
        return x

    def by_user_constraint(self, values: Array) -> Array:
        """Spread one value for each of our constraints over the user's, with zeros between."""
        spread = np.zeros(self._user_constraints)
        spread[self.constraints] = values
        return spread

    def stack(self, blocks: list[Matrix]) -> Matrix:
        """The user's Jacobians as one, in our rows and columns."""
        if not self.m:
            return np.zeros((0, self.n))
        is_small = self.n + self.m <= ALWAYS_DENSE_SIZE
        if is_small or all(isinstance(block, np.ndarray) for block in blocks):
            dense = list(map(to_dense, blocks))
            stacked = (dense[0] if len(dense) == 1 else np.concatenate(dense)).take(
                self.constraints, 0
            )
            return stacked.take(self.free, 1) if self._has_fixed else stacked
        if "jacobian" not in self._assemblers:
            row_of = positions(self.constraints, self._user_constraints)
            column_of = positions(self.free, len(self._fixed_x))
            self._assemblers["jacobian"] = Assembler(
                (self.m, self.n), [placement(row_of[block], column_of) for block in self._blocks]
            )
        return self._assemblers["jacobian"](blocks)
