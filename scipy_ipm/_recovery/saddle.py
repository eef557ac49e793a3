"""Going on downhill from a saddle point or a maximum."""

import math

import numpy as np

from .._curvature.probes import NEAR_LIMIT
from .._linalg.linear_solver import FactorizationError
from .._numbers import ROUNDING_MARGIN, Array, largest
from .._problem.point import Point
from .._stopping.local_model import LocalModel

ROUNDS = 3  # Each holds the weak limits that blocked the last.
FIRST_FALL = 1e-6  # Of the objective's size, which the first trial is to win.
FIRST_STEPS = (1e-4, 0.1)  # The range of its length, relative to the variables' lengths.
GROWTH = 4.0
TO_BOUNDARY = 0.9
CORRECTIONS = 6
RESTORED = 1e-4  # The violation that may be left, relative to the square of the step.


def leave_saddle(model: LocalModel) -> Point | None:
    """A differentiated point that is really lower, along any negative curvature of the model."""
    try:
        for _ in range(ROUNDS):
            if (negative := model.negative_curvature()) is None:
                return None
            direction, curvature = negative
            least = max(model.tolerances.allowed(model.iterate)[1], ROUNDING_MARGIN * model.noise)
            reach = largest((direction / model.sizes)[: model.problem.n])
            length = math.sqrt(2 * max(FIRST_FALL * model.size, 10 * least) / -curvature) * reach
            sides = sorted((direction, -direction), key=lambda side: _resistance(model, side))
            for side in sides:
                found = _search(model, side, length, least)
                if found is not None and model.problem.differentiate(found):
                    return found
            if not (
                blocked := _blocked(model, sides[0])
                | _blocked(model, sides[1]) * (not _blocked(model, sides[0]).any())
            ).any():
                return None
            model = model.holding(blocked)
            model.measure()
    except FactorizationError:
        pass
    return None


def along_flat(model: LocalModel, least: float) -> Point | None:
    """Where the curvature vanishes, higher derivatives may lead down. One step each way shows it."""
    try:
        if (direction := model.flat_direction()) is None:
            return None
        for side in sorted((direction, -direction), key=lambda side: _resistance(model, side)):
            found = _search(model, side, FIRST_STEPS[1], least)
            if found is not None and model.problem.differentiate(found):
                return found
    except FactorizationError:
        pass
    return None


def _blocked(model: LocalModel, direction: Array) -> Array:
    """The variables and slacks that would cross a limit at once."""
    bounds, sizes = model.problem.bounds, model.sizes
    is_near = model.distance < NEAR_LIMIT * sizes[bounds.index]
    rates = bounds.change(direction / sizes) / largest(direction / sizes)
    return bounds.total((is_near & (rates < -NEAR_LIMIT)) * 1.0) > 0 if bounds.count else sizes < 0


def _resistance(model: LocalModel, direction: Array) -> tuple[float, float]:
    lost = direction / model.sizes * _blocked(model, direction)
    return float(lost.dot(lost)), float(model.iterate.gradient.dot(direction))


def _search(model: LocalModel, direction: Array, wanted: float, least: float) -> Point | None:
    """Ever longer steps, for as long as the objective falls."""
    problem, start = model.problem, model.iterate.point
    reach = largest(direction[: problem.n] / model.sizes[: problem.n])
    if not reach:
        return None
    is_free = ~_blocked(model, direction)
    rates = problem.bounds.change(direction * is_free / reach) / np.maximum(
        model.distance, NEAR_LIMIT**2
    )
    longest = TO_BOUNDARY / max(-rates.min(initial=0.0), TO_BOUNDARY)
    length = min(max(wanted, FIRST_STEPS[0]), FIRST_STEPS[1], longest)
    best, lowest = None, start.objective - least
    while (found := _along_rows(model, direction * is_free * (length / reach), length)) is not None:
        at_stake = np.abs(model.iterate.y).dot(np.abs(problem.units.rows(problem.excess(found))))
        if not found.objective + 2 * at_stake < lowest:
            break
        best, lowest = found, found.objective
        if length >= longest:
            break
        length = min(GROWTH * length, longest)
    return best


def _along_rows(model: LocalModel, step: Array, length: float) -> Point | None:
    """The point that the step leads to, corrected for the rows' curvature. None if that fails."""
    problem, start = model.problem, model.iterate.point
    w, before = start.w + step, math.inf
    allowed = max(RESTORED * length**2, 2 * largest(problem.units.rows(problem.excess(start))))
    for _ in range(CORRECTIONS):
        problem.model.budget.require(problem.model.objective.nfev)
        if (point := problem.evaluate(w)) is None:
            if not problem.kept.size:
                return None
            miss = np.zeros(problem.m)
            miss[problem.kept] = 2 * (problem.kept_row_values(w) - w[problem.n + problem.kept])
            w = w + model.respond(np.zeros(len(w)), -miss)
            continue
        violation = largest(problem.units.rows(problem.excess(point)))
        if violation <= allowed + problem.noise(point)[1]:
            return point
        if violation > before / 2:
            return None
        w, before = point.w + model.respond(np.zeros(len(w)), -point.residual), violation
    return None
