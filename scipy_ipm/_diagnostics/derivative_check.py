"""Checking the derivatives in a call to `minimize`, and naming the entries that are wrong."""

from collections.abc import Callable, Iterable, Iterator
from contextvars import copy_context
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._autodiff.arguments import with_autodiff
from .._differences.box import Interior, probe_step, push_inside
from .._differences.differences import Differences, Evaluate
from .._interface.arguments import Arguments, Translation
from .._interface.options import InterfaceOptions
from .._linalg.krylov import generic_direction
from .._linalg.linear_solver import Tally
from .._linalg.matrices import Matrix, entries, is_finite, with_entries
from .._numbers import Array
from .._options import Options
from .._problem.budget import Budget
from .._problem.function import Function
from .._problem.model import Model
from .._run.sequence import move_inside
from .comparison import MOST_GROUPS, Comparison
from .document import Document, Table

ROOM = 1e-2  # From the bounds, as room for central differences.
SECOND_POINT = 0.1  # Its relative distance from x0. A start at 0 or 1 hides many mistakes.
FOUND_AT_MOST = 100  # In one derivative at one point.
SHOWN_AT_MOST = 8  # For one derivative.


class Mistake(NamedTuple):
    """One wrong entry. `position` is (j,) in the gradient and (i, j) in a matrix."""

    name: str
    position: tuple[int, ...]
    given: float
    estimated: float
    x: Array


class DerivativeCheck(Document):
    """What `check_derivatives` found. It is true if nothing is wrong."""

    def __init__(self, found: dict[str, list[Mistake]], notes: list[str]) -> None:
        self.checked = list(found)
        self.mistakes = [mistake for mistakes in found.values() for mistake in mistakes]
        self.ok = not self.mistakes
        wrong = [name for name in found if found[name]]
        right = [name for name in found if not found[name]]
        headline = f"Wrong entries in {', '.join(wrong)}" if wrong else "No wrong entry found"
        tables = [_table(name, found[name]) for name in wrong]
        agreed = f"In agreement with differences: {', '.join(right)}." if right else ""
        if not found:
            headline = "No derivative was checked"
        super().__init__(headline, [*tables, agreed, *dict.fromkeys(notes)])

    def __bool__(self) -> bool:
        return self.ok


def _table(name: str, mistakes: list[Mistake]) -> Table:
    shown = mistakes[:SHOWN_AT_MOST]
    rows = [
        (
            f"{name}{list(m.position)}",
            m.given,
            m.estimated,
            np.array2string(m.x, 999, 4, threshold=4, edgeitems=2),
        )
        for m in shown
    ]
    return Table(name, ("entry", "given", "differences", "at x"), rows, len(mistakes) - len(shown))


def check(
    given: Arguments,
    options: Options,
    extra: InterfaceOptions,
    residuals: Callable[[Array], Function | None] | None = None,
) -> DerivativeCheck:
    """For a fit, `residuals` gives the function to check in place of the objective."""
    given = with_autodiff(given, extra)
    context = copy_context()
    with np.errstate(all="ignore"):
        translation = Translation(given, extra, context, Budget(Options()))
        if (first_phase := translation.keep_feasible_alone()) is not None:
            outcome = move_inside(first_phase, translation.x, options, Tally())
            translation.move_start(outcome.iterate.point.user.x)
        model, x = translation.model(), translation.x
        roomy = push_inside(x, model.box.lower, model.box.upper, ROOM, model.box.guess.at(x))
        x = roomy if model.is_inside(roomy) else x
        checker, objective = _Checker(model, x), residuals(x) if residuals else model.objective
        for point in checker.points():
            for constraint in model.constraints:
                checker.check(
                    constraint, point, f"{constraint.name}.jac", f"{constraint.name}.hess"
                )
            if objective is not None:
                checker.check(objective, point, "jac", "hessp" if given.hess is None else "hess")
    return DerivativeCheck(checker.found, checker.notes)


class _Checker:
    def __init__(self, model: Model, x: Array) -> None:
        self._model, self._x = model, x
        self._interior = Interior(model.is_inside, x) if model.keep_feasible.any() else None
        self.found: dict[str, list[Mistake]] = {}
        self.notes: list[str] = []

    def points(self) -> list[Array]:
        box, x = self._model.box, self._x
        step = probe_step(x, SECOND_POINT * box.guess.at(x), box, self._interior)
        if step is None:
            return [x]
        second = push_inside(x + step, box.lower, box.upper, ROOM, box.guess.at(x))
        return [x, second] if self._model.is_inside(second) else [x]

    def check(self, function: Function, x: Array, first_name: str, second_name: str) -> None:
        is_objective = function not in self._model.constraints
        if is_objective and not self._model.is_inside(x):
            self.notes.append("fun was not checked: no point satisfies `keep_feasible`.")
            return
        interior = self._interior if is_objective else None
        is_trusted = not function.is_linear and function.differences is None
        if is_trusted:
            jacobian = function.given_jacobian(x)
            self._compare(
                first_name,
                function.values,
                _product(jacobian),
                x,
                interior,
                function is self._model.objective,
            )
            is_trusted = not self.found.get(first_name)
        if not callable(function.hessian):
            return
        weights = np.ones(1) if is_objective else generic_direction(function.size)
        if not is_objective:
            self.notes.append("A constraint's hess(x, v) is checked for one v of mixed signs.")
        if is_trusted:
            gradients: Evaluate = partial(function.weighted_gradients, weights=weights)
        elif len(x) <= MOST_GROUPS:
            gradients = partial(self._differenced_gradients, function, weights, interior)
        else:
            self.notes.append(f"{second_name} was not checked: that needs a correct {first_name}.")
            return
        hessian = function.hessian(x, weights)
        claimed = hessian.__matmul__ if hessian.matrix is None else _product(hessian.matrix)
        self._compare(second_name, gradients, claimed, x, interior, False)

    def _differenced_gradients(
        self, function: Function, weights: Array, interior: Interior | None, points: Iterable[Array]
    ) -> Iterator[Array]:
        differences = Differences("3-point", self._model.box)
        for x in points:
            gradient = (
                weights
                @ differences.estimate(
                    function.values, x, function.value(x), self._model.first_calibration(), interior
                ).jacobian
            )
            yield np.where(self._model.box.lower < self._model.box.upper, gradient, 0.0)

    def _compare(
        self,
        name: str,
        evaluate: Evaluate,
        claimed: Callable[[Array], Array],
        x: Array,
        interior: Interior | None,
        is_vector: bool,
    ) -> None:
        comparison = Comparison(evaluate, claimed, x, self._model.box, interior)
        if not comparison.is_possible:
            if x is self._x:
                self.notes.append(
                    f"{name} was not checked at x0, where its function is not finite."
                )
            return
        mistakes = self.found.setdefault(name, [])
        known = {mistake.position for mistake in mistakes}
        is_free = self._model.box.lower < self._model.box.upper
        is_hessian = not name.endswith("jac")
        for row, column, given, estimated in islice(comparison.disagreements(), FOUND_AT_MOST):
            position = (column,) if is_vector else (row, column)
            if position not in known and (not is_hessian or is_free[row]):
                mistakes.append(Mistake(name, position, given, estimated, x))


def _product(matrix: Matrix) -> Callable[[Array], Array]:
    """Multiply by the matrix so that a NaN or infinity spoils only the products that use it."""
    if is_finite(matrix):
        return matrix.__matmul__
    values = entries(matrix)
    good = with_entries(matrix, np.where(np.isfinite(values), values, 0.0))
    bad = with_entries(matrix, 1.0 - np.isfinite(values))
    return lambda vector: np.where(bad @ np.abs(vector) > 0, np.nan, good @ vector)
