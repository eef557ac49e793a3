"""Going on downhill from a saddle point or a maximum."""

import math
from contextlib import suppress

import numpy as np

from .._curvature.probes import NEAR_LIMIT
from .._linalg.linear_solver import FactorizationError
from .._numbers import ROUNDING_MARGIN, Array, largest
from .._problem.point import Point
from .._stopping.quadratic_model import QuadraticModel

ROUNDS = 3  # Each holds the weak limits that blocked the last.
FIRST_FALL = 1e-6  # Of the objective's size, which the first trial is to win.
FIRST_STEPS = (1e-4, 0.1)  # The range of its length, relative to the variables' lengths.
GROWTH = 4.0
TO_BOUNDARY = 0.9
CORRECTIONS = 6
RESTORED = 1e-4  # The violation that may be left, relative to the square of the step.


def leave_saddle(model: QuadraticModel) -> Point | None:
    """A differentiated point that is really lower, along any negative curvature of the model."""
    least = max(model.tolerances.allowed(model.iterate)[1], ROUNDING_MARGIN * model.noise)
    wanted = max(FIRST_FALL * model.size, 10 * least)
    with suppress(FactorizationError):
        for _ in range(ROUNDS):
            if (negative := model.negative_curvature()) is None:
                break
            direction, curvature = negative
            length = math.sqrt(2 * wanted / -curvature) * _reach(model, direction)
            if (found := _either_way(model, direction, length, least)) is not None:
                return found
            blocked = [_blocked(model, side) for side in _sides(model, direction)]
            if not any(limits.any() for limits in blocked):
                break
            model = model.holding(next(limits for limits in blocked if limits.any()))
            model.measure()
    return None


def off_the_rows(model: QuadraticModel) -> Point | None:
    """A differentiated point along the negative curvature, where the Lagrangian is lower.

    It may violate the rows. Where they block the search, only a solve can tell which to leave.
    """
    if (negative := model.negative_curvature()) is None:
        return None
    iterate, direction = model.iterate, _sides(model, negative[0])[0]
    step = FIRST_STEPS[1] * direction * ~_blocked(model, direction) / _reach(model, direction)
    if (found := model.problem.evaluate(iterate.point.w + step)) is None:
        return None
    rise = found.objective - iterate.point.objective
    rise += float(iterate.y.dot(found.residual - iterate.point.residual))
    is_lower = rise < -max(FIRST_FALL * model.size, ROUNDING_MARGIN * model.noise)
    return found if is_lower and model.problem.differentiate(found) else None


def along_flat(model: QuadraticModel, least: float) -> Point | None:
    """Where the curvature vanishes, higher derivatives may lead down. A step each way shows it."""
    with suppress(FactorizationError):
        if (direction := model.flat_direction()) is not None:
            return _either_way(model, direction, FIRST_STEPS[1], least)
    return None


def _either_way(
    model: QuadraticModel, direction: Array, length: float, least: float
) -> Point | None:
    for side in _sides(model, direction) if _reach(model, direction) else ():
        found = _search(model, side * ~_blocked(model, side) / _reach(model, side), length, least)
        if found is not None and model.problem.differentiate(found):
            return found
    return None


def _reach(model: QuadraticModel, direction: Array) -> float:
    return largest((direction / model.scales)[: model.problem.n])


def _sides(model: QuadraticModel, direction: Array) -> list[Array]:
    """The less blocked first, and of two alike, the one that slopes down."""

    def resistance(side: Array) -> tuple[float, float]:
        lost = side / model.scales * _blocked(model, side)
        return float(lost.dot(lost)), float(model.iterate.gradient.dot(side))

    return sorted((direction, -direction), key=resistance)


def _blocked(model: QuadraticModel, direction: Array) -> Array:
    """The variables and slacks that would cross a limit at once."""
    bounds, relative = model.problem.bounds, direction / model.scales
    is_near = model.distance < NEAR_LIMIT * model.scales[bounds.index]
    approaches = bounds.change(relative) < -NEAR_LIMIT * largest(relative)
    return bounds.total((is_near & approaches) * 1.0) > 0


def _search(model: QuadraticModel, direction: Array, wanted: float, least: float) -> Point | None:
    """Ever longer steps, for as long as the objective falls, at first by more than `least`."""
    problem, start = model.problem, model.iterate.point
    rates = problem.bounds.change(direction) / np.maximum(model.distance, NEAR_LIMIT**2)
    longest = TO_BOUNDARY / max(-rates.min(initial=0.0), TO_BOUNDARY)
    length = min(max(wanted, FIRST_STEPS[0]), FIRST_STEPS[1], longest)
    best, lowest = None, start.objective - least
    while (found := _along_rows(model, length * direction, length)) is not None:
        at_stake = np.abs(model.iterate.y).dot(
            np.abs(problem.scaling.constraints(problem.excess(found)))
        )
        if not found.objective + 2 * at_stake < lowest:
            break
        best, lowest = found, found.objective
        if length >= longest:
            break
        length = min(GROWTH * length, longest)
    return best


def _along_rows(model: QuadraticModel, step: Array, length: float) -> Point | None:
    """The point that the step leads to, corrected for the rows' curvature. None if that fails."""
    problem, start, no_force = model.problem, model.iterate.point, np.zeros(len(step))
    w, before = start.w + step, math.inf
    allowed = max(
        RESTORED * length**2, 2 * largest(problem.scaling.constraints(problem.excess(start)))
    )
    for _ in range(CORRECTIONS):
        problem.model.budget.require(problem.model.objective.nfev)
        if (point := problem.evaluate(w)) is not None:
            violation = largest(problem.scaling.constraints(problem.excess(point)))
            if violation <= allowed + problem.noise(point)[1]:
                return point
            if violation > before / 2:
                break
            w, before = point.w + model.respond(no_force, -point.residual), violation
        elif problem.keep_feasible.size:  # Twice the miss, so as to land inside the kept rows.
            miss, values = np.zeros(problem.m), problem.keep_feasible_values(problem.bounds.clip(w))
            miss[problem.keep_feasible] = 2 * (values - w[problem.n + problem.keep_feasible])
            w = w + model.respond(no_force, -miss)
        else:
            break
    return None
