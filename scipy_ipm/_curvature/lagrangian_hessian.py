"""The Hessian of the Lagrangian, from whatever mix of exact and approximate parts there is."""

from collections.abc import Callable, Container, Iterable
from functools import partial, reduce

import numpy as np

from .._differences.box import Interior
from .._differences.calibration import Calibration
from .._differences.differences import Differences, Evaluate
from .._linalg.assembly import Assembler, placement, positions
from .._linalg.backend_choice import ALWAYS_DENSE_SIZE
from .._linalg.hessian import Hessian
from .._linalg.krylov import generic_direction
from .._linalg.linear_solver import LinearSolver
from .._linalg.matrices import Matrix, SparseMatrix, is_finite, to_dense
from .._numbers import Array, largest
from .._options import Options
from .._problem.function import NotFiniteError, Strategy
from .._problem.model import Model
from .._problem.point import Point
from .._problem.scaling import Scaling
from .._problem.slack_form import SlackProblem
from .conjugate_pairs import ConjugatePairs
from .quasi_newton import Dense, DenseBFGS, InverseBFGS, choose_approximation

LARGEST_FORMED_OPERATOR = 100  # Up to this n, n products cost less than iterating with them.
OFF_SINGULARITY = 1e-6  # Of the typical scales.
ONE = np.ones(1)


class LagrangianHessian:
    """Parts are numbered as the constraints are, with the objective last."""

    first_share = share_of_products = 1.0
    """These scale the approximation's first size, and the products that a measurement may take."""

    def __init__(self, model: Model, options: Options, scaling: Scaling, first_size: float) -> None:
        self._model, self.scaling, self.first_size = model, scaling, first_size
        self.is_new = True
        self.inverse: InverseBFGS | None = None
        """The projected stage's approximation, if it ran."""
        self._functions = [*model.constraints, model.objective]
        self._n, self._full_n = len(model.free), len(model.box.lower)
        curved = [k for k, function in enumerate(self._functions) if not function.is_linear]
        sources = {k: self._functions[k].hessian for k in curved}
        self._given = {k: source for k, source in sources.items() if source is not None}
        self._missing = [k for k in curved if k not in self._given]
        self._strategies = {k: s for k, s in sources.items() if isinstance(s, Strategy)}
        self.is_exact = not self._missing and not self._strategies
        self.has_no_hessian = not self._given
        self.approximation = None
        if self._missing:
            self.approximation = choose_approximation(self._n, bool(self._given), options)
        self._previous: Point | None = None
        self.latest = Hessian()
        self.corrections = 0
        """How often measured curvature has changed the approximation."""
        self._asked: tuple[Point, Array] | None = None

    def of_lagrangian(
        self, problem: SlackProblem, point: Point, y: Array, products_only: bool = False
    ) -> Hessian:
        if problem.scaling is not self.scaling:
            self.restart(
                problem.scaling.objective(self.scaling.user_objective(self.first_size)),
                problem.scaling,
            )
        asked = self._asked
        if asked is not None and asked[0] is point and asked[1] is y:
            return self.latest
        multipliers = y[:0] if problem.has_linear_constraints else problem.user_multipliers(y)
        if self.is_new and self.approximation is not None:
            # The first step is then no longer than the typical scales.
            self.approximation.restart(
                self.first_share * (max(point.slope, self.first_size) or 1.0)
            )
        self.is_new, self.first_size = False, 0.0
        if not self.is_exact:
            self._update(problem, point, multipliers)
        hessian = self._sum(self._given, problem, point, multipliers)
        if self.approximation is not None:
            own = self.approximation.hessian()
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
        self._asked = (
            (point, y) if hessian.operator is None or self._n > LARGEST_FORMED_OPERATOR else None
        )
        return hessian

    def damped(
        self, problem: SlackProblem, point: Point, z: Array, solver: LinearSolver
    ) -> Hessian:
        """The latest, for a method that keeps no trust region of its own."""
        return self.latest

    def of_constraints(self, problem: SlackProblem, point: Point, y: Array) -> Hessian:
        """Return the Hessian of y' c(x), as far as the user has given it as a matrix."""
        multipliers = problem.user_multipliers(y)
        exact = set(range(len(self._model.constraints))).difference(self._strategies)
        return Hessian(self._sum(exact, problem, point, multipliers).matrix)

    @property
    def may_have_operator(self) -> bool:
        """Tell whether a Hessian may come as products, without asking for one."""
        return not self.has_no_hessian and not self._model.objective.has_hessian_matrix

    @property
    def pairs(self) -> ConjugatePairs | None:
        """What steps and probes have shown, if the approximation keeps that and is the whole."""
        own = self.approximation
        return own.pairs if isinstance(own, DenseBFGS) and self.has_no_hessian else None

    def correct(self, directions: Array, ratios: Array, is_known: Array) -> None:
        """Along these conjugate directions the curvature is `ratios` times that of `latest`.

        Where it `is_known`, that is what was measured, and not a safeguard.
        """
        images = np.array([self.latest @ direction for direction in directions])
        if isinstance(self.approximation, Dense):
            expected = (images * directions).sum(axis=1)
            weights = np.where(expected > 0, (ratios - 1) / expected, 0.0)
            steps = directions / np.sqrt(ratios * expected)[:, None]
            matrix = self.approximation.matrix + images.T * weights @ images
            self.approximation.resume(matrix, steps[is_known & (expected > 1 / 2)])
        elif self.approximation is not None and self.has_no_hessian and self.inverse is None:
            for direction, image, ratio in zip(directions, images, ratios, strict=True):
                self.approximation.update(direction, ratio * image)
        self._asked, self.corrections = None, self.corrections + 1

    def forget_last_point(self) -> None:
        """Drop the last gradient. It came from other steps, so a change from it is no curvature."""
        self._previous = None

    def restart(self, size: float = 0.0, scaling: Scaling | None = None) -> None:
        """Discard the approximation's updates. `size` is an estimate of the curvature, if any."""
        self.first_size, self.scaling = size, scaling or self.scaling
        self._previous = self._asked = None
        self.is_new = True

    def resume(self, matrix: Array) -> None:
        if isinstance(self.approximation, Dense):
            free = self._model.free
            matrix = to_dense(self.scaling.hessian(matrix.take(free, 0).take(free, 1)))
            self.approximation.resume(matrix, matrix[:0])
            self.is_new = False

    def _update(self, problem: SlackProblem, point: Point, multipliers: Array) -> None:
        """Update the approximations with the step that led here, at the current multipliers."""
        previous, self._previous = self._previous, point
        if previous is None:
            return
        step = point.user.x - previous.user.x
        if not largest(step) or problem.is_unresolved(previous, point):
            self._previous = previous
            return

        change = partial(self._change, before=previous, after=point, multipliers=multipliers)
        for k, strategy in self._strategies.items():
            strategy.update(step, np.nan_to_num(change(k)))
        if self.approximation is not None:
            free, scaling = self._model.free, self.scaling
            total = reduce(np.add, map(change, self._missing))
            self.approximation.update(scaling.variables(step[free]), scaling.gradient(total[free]))

    def _change(self, k: int, before: Point, after: Point, multipliers: Array) -> Array:
        if k == len(after.user.jacobians):
            return after.user.gradient - before.user.gradient
        if self._functions[k].is_linear:
            return np.zeros(self._full_n)
        weights = multipliers[self._model.blocks[k]]
        old, new = before.user.jacobians[k], after.user.jacobians[k]
        if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
            return weights.dot(new - old)
        return weights @ new - weights @ old

    def _part(self, k: int, problem: SlackProblem, point: Point, multipliers: Array) -> Hessian:
        function = self._functions[k]
        source, is_objective = self._given[k], function is self._model.objective
        if k in self._strategies:
            return self._strategies[k].hessian()
        weights = ONE if is_objective else multipliers[self._model.blocks[k]]
        if not isinstance(source, Differences):
            if not function.keeps_hessian_at(point.user.x):
                self._model.return_to(point.user)
            return function.given_hessian(point.user.x, weights)
        function.nhev += 1
        gradient = point.user.gradient if is_objective else weights @ point.user.jacobians[k]
        gradients = partial(self._model.weighted_gradients, function, weights)
        interior = self._model.interior if is_objective else None
        # The noise of the values says nothing of that of a given gradient.
        calibration = Calibration(problem.calibration.scales, ONE[:0])
        return differenced_hessian(gradients, source, point.user.x, gradient, calibration, interior)

    def _sum(
        self,
        wanted: Container[int],
        problem: SlackProblem,
        point: Point,
        multipliers: Array,
        may_move: bool = True,
    ) -> Hessian:
        """Add up the wanted parts that are given, drop the fixed variables and scale."""
        matrices: list[Matrix | None] = []
        operators = []
        for k in self._given:
            part = self._part(k, problem, point, multipliers) if k in wanted else Hessian()
            matrices.append(part.matrix)
            if part.operator is not None:
                operators.append(part.operator)
        total = self._add_matrices(matrices)
        if total is not None:
            total = problem.scaling.hessian(total)
        if total is not None and not is_finite(total):
            # It may be undefined at this point alone, as that of a power is at zero.
            step = (
                OFF_SINGULARITY
                * problem.all_scales(point)
                * np.abs(generic_direction(len(point.w)))
            )
            if may_move and (beside := problem.point_at(point.w + step)):
                return self._sum(wanted, problem, beside, multipliers, may_move=False)
            is_fine = [matrix is None or is_finite(matrix) for matrix in matrices]
            culprit = self._functions[list(self._given)[np.argmin(is_fine)]]
            raise NotFiniteError(f"the Hessian of {culprit.name}")
        return Hessian(
            total,
            None,
            partial(_apply, operators, self._model, problem.scaling) if operators else None,
        )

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
        if "hessian" not in (assemblers := self._model.assemblers):
            place = positions(free, self._full_n)
            assemblers["hessian"] = Assembler(
                (self._n,) * 2, [placement(place, place)] * len(matrices)
            )
        return assemblers["hessian"](matrices)


def _apply(
    operators: list[Callable[[Array], Array]], model: Model, scaling: Scaling, vector: Array
) -> Array:
    full = np.zeros(len(model.box.lower))
    full[model.free] = scaling.user_variables(vector)
    total = sum((operator(full) for operator in operators[1:]), operators[0](full))
    return scaling.gradient(total[model.free])


def _are_sparse(matrices: list[Matrix | None]) -> bool:
    return {type(matrix) for matrix in matrices if matrix is not None} == {SparseMatrix}


def _dense_sum(matrices: Iterable[Matrix | None]) -> Array | None:
    total = None
    for matrix in matrices:
        if matrix is not None:
            total = to_dense(matrix) if total is None else total + to_dense(matrix)
    return total


def differenced_hessian(
    gradients: Evaluate,
    differences: Differences,
    x: Array,
    gradient: Array,
    calibration: Calibration,
    interior: Interior | None,
    largest_formed: int = LARGEST_FORMED_OPERATOR,
) -> Hessian:
    """A Hessian from differences of gradients: a matrix if small or patterned, else products."""
    if len(x) > largest_formed and differences.pattern is None:
        return Hessian(operator=partial(differences.along, gradients, x, gradient, calibration))
    matrix = differences.estimate(gradients, x, gradient, calibration, interior).jacobian
    if isinstance(matrix, np.ndarray):
        return Hessian((matrix + matrix.T) / 2)
    mirrored = matrix.values[matrix.pattern.mirror]
    return Hessian(SparseMatrix(matrix.pattern, (matrix.values + mirrored) / 2))
