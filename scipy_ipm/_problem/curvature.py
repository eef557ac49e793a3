"""The Hessian of the Lagrangian, from whatever mix of exact and approximate parts there is."""

from collections.abc import Callable, Container, Iterable
from functools import partial, reduce

import numpy as np

from .._linalg.assembly import Assembler, placement, positions
from .._linalg.backend_choice import ALWAYS_DENSE_SIZE
from .._linalg.hessian import Hessian
from .._linalg.matrices import Matrix, SparseMatrix, is_finite, to_dense
from .._numbers import Array
from .._options import Options
from .differences import Differences
from .function import Function, NotFiniteError, Strategy
from .model import Model
from .point import Point
from .quasi_newton import Dense, choose_approximation
from .slack_form import SlackProblem
from .units import Units

LARGEST_FORMED_OPERATOR = 100  # Up to this n, n products cost less than iterating with them.
UNRESOLVED_STEP = 30.0  # In difference steps. A shorter step shows only their noise.
ONE = np.ones(1)


class Curvature:
    """Parts are numbered as the constraints are, with the objective last."""

    def __init__(self, model: Model, options: Options, units: Units) -> None:
        self._model, self._units = model, units
        self._functions = [*model.constraints, model.objective]
        self._n, self._full_n = len(model.free), len(model.box.lower)
        curved = [k for k, function in enumerate(self._functions) if not function.is_linear]
        sources = {k: self._functions[k].hessian for k in curved}
        self._given = {k: source for k, source in sources.items() if source is not None}
        self._missing = [k for k in curved if k not in self._given]
        self._strategies = {k: s for k, s in sources.items() if isinstance(s, Strategy)}
        self.is_exact = not self._missing and not self._strategies
        self._approximation = None
        if self._missing:
            self._approximation = choose_approximation(self._n, bool(self._given), options)
        self._assembler: Assembler | None = None
        self._previous: Point | None = None
        self.latest = Hessian()
        self._asked: tuple[Point, Array] | None = None

    def of_lagrangian(
        self, problem: SlackProblem, point: Point, y: Array, products_only: bool = False
    ) -> Hessian:
        asked = self._asked
        if asked is not None and asked[0] is point and np.array_equal(asked[1], y):
            return self.latest
        multipliers = y[:0] if problem.has_only_linear_rows else problem.user_multipliers(y)
        if not self.is_exact:
            self._learn(point, multipliers)
        hessian = self._sum(self._given, point, multipliers)
        if self._approximation is not None:
            own = self._approximation.hessian()
            hessian.low_rank = own.low_rank
            if own.matrix is not None:
                hessian.matrix = _dense_sum([hessian.matrix, own.matrix])
        if hessian.operator and not products_only and self._n <= LARGEST_FORMED_OPERATOR:
            formed = np.array([hessian.operator(unit) for unit in np.eye(self._n)])
            if not is_finite(formed):
                raise NotFiniteError("a Hessian product")
            hessian.matrix = _dense_sum([hessian.matrix, (formed + formed.T) / 2])
            hessian.operator = None
        self.latest = hessian
        if self._n > LARGEST_FORMED_OPERATOR:  # The default policy has a look before a method does.
            self._asked = point, y
        return hessian

    def of_rows(self, problem: SlackProblem, point: Point, y: Array) -> Hessian:
        """Of y' c(x), as far as the user has given it as a matrix."""
        multipliers = problem.user_multipliers(y)
        exact_rows = set(range(len(self._model.constraints))).difference(self._strategies)
        return Hessian(self._sum(exact_rows, point, multipliers).matrix)

    def restart(self) -> None:
        """Forget what the approximation has learnt."""
        self._previous = self._asked = None
        if self._approximation is not None:
            self._approximation.restart()

    def learnt(self) -> Array | None:
        """The dense approximation, if there is one, in the user's variables and units."""
        if not isinstance(self._approximation, Dense):
            return None
        full = np.zeros((self._full_n, self._full_n))
        learnt = self._units.user_objective(self._approximation.matrix)
        full[np.ix_(self._model.free, self._model.free)] = learnt
        return full

    def resume(self, learnt: Array) -> None:
        if isinstance(self._approximation, Dense):
            free = self._model.free
            self._approximation.resume(self._units.objective(learnt.take(free, 0).take(free, 1)))

    def _learn(self, point: Point, multipliers: Array) -> None:
        """Update the approximations with the step that led here, at the current multipliers."""
        previous, self._previous = self._previous, point
        if previous is None:
            return
        step = point.user_x - previous.user_x
        if not step.any() or self._model.is_below_resolution(step, UNRESOLVED_STEP):
            self._previous = previous
            return

        def change(k: int) -> Array:
            if k == len(point.user_jacobians):
                return point.user_gradient - previous.user_gradient
            weights = multipliers[self._model.blocks[k]]
            return weights @ point.user_jacobians[k] - weights @ previous.user_jacobians[k]

        for k, strategy in self._strategies.items():
            strategy.update(step, np.nan_to_num(change(k)))
        if self._approximation is not None:
            free, total = self._model.free, reduce(np.add, map(change, self._missing))
            self._approximation.update(step[free], self._units.objective(total[free]))

    def _part(self, k: int, point: Point, multipliers: Array) -> Hessian:
        function = self._functions[k]
        source, is_objective = self._given[k], function is self._model.objective
        if isinstance(source, Strategy):
            return source.hessian()
        function.nhev += 1
        weights = ONE if is_objective else multipliers[self._model.blocks[k]]
        if not isinstance(source, Differences):
            return source(point.user_x, weights)
        gradient = point.user_gradient if is_objective else weights @ point.user_jacobians[k]
        return _differenced(function, source, point.user_x, weights, gradient)

    def _sum(self, wanted: Container[int], point: Point, multipliers: Array) -> Hessian:
        """Add up the wanted parts that are given, drop the fixed variables and scale."""
        matrices: list[Matrix | None] = []
        operators = []
        for k in self._given:
            part = self._part(k, point, multipliers) if k in wanted else Hessian()
            matrices.append(part.matrix)
            if part.operator is not None:
                operators.append(part.operator)
        total = self._add_matrices(matrices)
        if total is not None:
            total = self._units.hessian(total)
        if total is not None and not is_finite(total):
            is_fine = [matrix is None or is_finite(matrix) for matrix in matrices]
            culprit = self._functions[list(self._given)[np.argmin(is_fine)]]
            raise NotFiniteError(f"the Hessian of {culprit.name}")
        return Hessian(total, None, partial(self._apply, operators) if operators else None)

    def _add_matrices(self, matrices: list[Matrix | None]) -> Matrix | None:
        free = self._model.free
        if self._full_n <= ALWAYS_DENSE_SIZE or not _are_sparse(matrices):
            total = _dense_sum(matrices)
            return (
                total
                if total is None or self._n == self._full_n
                else total.take(free, 0).take(free, 1)
            )
        if len(matrices) == 1 and matrices[0] is not None and self._n == self._full_n:
            return matrices[0]
        if self._assembler is None:
            place = positions(free, self._full_n)
            self._assembler = Assembler((self._n,) * 2, [placement(place, place)] * len(matrices))
        return self._assembler(matrices)

    def _apply(self, operators: list[Callable[[Array], Array]], vector: Array) -> Array:
        full = np.zeros(self._full_n)
        full[self._model.free] = vector
        total = sum((operator(full) for operator in operators[1:]), operators[0](full))
        return self._units.objective(total[self._model.free])


def _are_sparse(matrices: list[Matrix | None]) -> bool:
    return {type(matrix) for matrix in matrices if matrix is not None} == {SparseMatrix}


def _dense_sum(matrices: Iterable[Matrix | None]) -> Array | None:
    total = None
    for matrix in matrices:
        if matrix is not None:
            total = to_dense(matrix) if total is None else total + to_dense(matrix)
    return total


def _differenced(
    function: Function, differences: Differences, x: Array, weights: Array, gradient: Array
) -> Hessian:
    """A Hessian from differences of gradients: a matrix if small or patterned, else products."""
    gradients = partial(function.weighted_gradients, weights=weights)
    if len(x) > LARGEST_FORMED_OPERATOR and differences.pattern is None:
        return Hessian(operator=partial(differences.along, gradients, x, gradient))
    matrix = differences.jacobian(gradients, x, gradient)
    if isinstance(matrix, np.ndarray):
        return Hessian((matrix + matrix.T) / 2)
    mirrored = matrix.values[matrix.pattern.mirror]
    return Hessian(SparseMatrix(matrix.pattern, (matrix.values + mirrored) / 2))
