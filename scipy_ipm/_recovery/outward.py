"""Searching outwards from a stationary point, which may be a saddle, an inflection or a plateau."""

import math
from collections.abc import Iterator

import numpy as np

from .._curvature.probes import NEAR_BOUND, Measurement
from .._linalg.krylov import generic_direction
from .._linalg.matrices import magnitudes
from .._numbers import EPS, ROUNDING_MARGIN, Array, largest
from .._problem.point import Point
from .._stopping.certificate import Certificate
from .._stopping.quadratic_model import QuadraticModel

ROUNDS = 3  # Each fixes the weakly active bounds that blocked the last.
SIGNIFICANT = 1e-6  # A fall in the objective, relative to its size.
# Curvature, relative to the objective's variation, below which higher derivatives may matter more:
SLIGHT, SLIGHT_AHEAD = 1e-4, 1e-2  # in any direction, and in that of Newton's step.
CONSTRAINT_SHARE = 1e-3
GROUPS = 4  # With more flat variables than this, several move together.
# Lengths, relative to the typical scales:
FIRST_STEPS = (1e-4, 1 / 9)  # The range of the first one.
NEARBY = 3.0  # Up to here each is this many times the last, and beyond
FURTHER, FURTHEST = 100.0, 1e12  # this many times, up to here.
SCAN = 8  # The least number of points across a finite range, and the number of bisections.
CORRECTIONS = 6
RESTORED = 1e-4  # The violation that may be left, relative to the square of the length.


def leave_saddle(model: QuadraticModel, found: Measurement | None) -> Point | None:
    """A differentiated point that is really lower, along any negative curvature."""
    allowed = model.work.tolerances.allowed(model.iterate).complementarity
    least = max(allowed, ROUNDING_MARGIN * model.noise)
    for _ in range(ROUNDS):
        if found is None or (negative := found.negative_curvature()) is None:
            break
        direction, curvature = negative
        first = math.sqrt(2 * max(SIGNIFICANT * model.size, 10 * least) / -curvature)
        first = float(np.clip(first * _length(model, direction), *FIRST_STEPS))
        if (lower := _either_way(model, direction, first, first, least)) is not None:
            return lower
        blocked = [
            bounds for side in _sides(model, direction) if (bounds := _blocked(model, side)).any()
        ]
        if not blocked:
            break
        model = model.with_fixed(blocked[0])
        found = model.measure()
    return None


def off_the_constraints(model: QuadraticModel, direction: Array) -> Point | None:
    """A differentiated point along negative curvature, where the Lagrangian is lower.

    It may be infeasible. Where constraints block the search, only a solve can tell which to leave.
    """
    iterate, side = model.iterate, _sides(model, direction)[0]
    step = FIRST_STEPS[1] * side * ~_blocked(model, side) / _length(model, side)
    if (found := model.problem.evaluate(iterate.point.w + step)) is None:
        return None
    rise = found.objective - iterate.point.objective
    rise += float(iterate.y.dot(found.residual - iterate.point.residual))
    return found if rise < -_significant(model) and model.problem.differentiate(found) else None


def leave_plateau(certificate: Certificate) -> Point | None:
    """Find a lower point where curvature is too slight to show a minimum."""
    model, descent = certificate.model, certificate.descent
    searches = [(way, FIRST_STEPS[1], furthest) for way, furthest in _flat_directions(certificate)]
    if descent is not None:
        length = min(_length(model, descent), 1.0)
        searches.insert(0, (descent, length / 4, length))
    for search in searches:
        lower = _either_way(model, *search, _significant(model))
        if lower is not None:
            return lower
    return None


def _significant(model: QuadraticModel) -> float:
    """A fall that neither noise nor a loose `ftol` accounts for."""
    allowed = model.work.tolerances.allowed(model.iterate).decrement
    return SIGNIFICANT * model.size + ROUNDING_MARGIN * (model.noise + allowed)


def _flat_directions(certificate: Certificate) -> Iterator[tuple[Array, float]]:
    """Yield each with the length up to which a level objective is no reason to stop."""
    model, found, diagonal = certificate.model, certificate.curvature, certificate.diagonal
    problem, point, n = model.problem, model.iterate.point, model.problem.n
    variation = problem.scaling.objective(model.work.tolerances.widest_variation(model.iterate))
    steps, scales = found.directions, model.scales[:n]

    def inverse(gradient: Array) -> Array:
        weights = steps.dot(gradient) / np.maximum(np.abs(found.curvatures) - found.errors, EPS)
        return weights.dot(steps) if len(steps) else model.solve(gradient)

    # Inverse iteration finds a flat direction. Newton's step leads to another, since steps creep
    # up to an inflection from its convex side, and the way down then lies just ahead.
    generic = np.append(generic_direction(n), np.zeros(problem.slacks)) / model.scales
    ahead = inverse(model.residual) / model.scales**2
    ahead[n:] = 0.0
    for gradient, slight in ((generic, SLIGHT), (ahead, SLIGHT_AHEAD)):
        length = _length(model, direction := inverse(gradient))
        if direction.dot(gradient / length) < slight * variation * length:
            yield direction, FIRST_STEPS[1]
    changes = (np.abs(point.gradient[:n]) + np.minimum(diagonal, model.diagonal) * scales) * scales
    is_flat = changes <= ROUNDING_MARGIN * _significant(model)
    if problem.m and is_flat.any():  # One that moves a constraint is free to rest anywhere.
        jacobian = magnitudes(point.jacobian)
        is_flat &= (1 / (jacobian @ scales + 1e-300)) @ jacobian * scales <= CONSTRAINT_SHARE
    flat = np.flatnonzero(is_flat)
    for group in np.array_split(flat, min(len(flat), GROUPS)) if flat.size else ():
        direction = np.zeros(len(point.w))
        direction[group] = -np.copysign(scales[group], point.gradient[group])
        # As far as the slope promises a fall, or to the user's unit.
        promised = _significant(model) / -point.gradient.dot(direction)
        to_unit = largest(problem.widest_scales(point)[group] / scales[group]) / FURTHER
        yield (
            direction,
            max(NEARBY, to_unit, FURTHER * promised if 0 < promised < FURTHEST else 0.0),
        )


def _either_way(
    model: QuadraticModel, direction: Array, first: float, furthest: float, least: float
) -> Point | None:
    for side in _sides(model, direction):
        unit = side * ~_blocked(model, side) / _length(model, side)
        found = _search(model, unit, first, furthest, least) if unit.any() else None
        if found is not None and model.problem.differentiate(found):
            return found
    return None


def _length(model: QuadraticModel, direction: Array) -> float:
    return largest((direction / model.scales)[: model.problem.n])


def _sides(model: QuadraticModel, direction: Array) -> list[Array]:
    """The less blocked first, and of two alike, the one that slopes down."""

    def resistance(side: Array) -> tuple[float, float]:
        lost = side / model.scales * _blocked(model, side)
        return float(lost.dot(lost)), float(model.iterate.gradient.dot(side))

    return sorted((direction, -direction), key=resistance)


def _blocked(model: QuadraticModel, direction: Array) -> Array:
    """The variables and slacks that would cross a bound at once."""
    bounds, relative = model.problem.bounds, direction / model.scales
    is_near = model.active.distance < NEAR_BOUND * model.scales[bounds.index]
    approaches = bounds.change(relative) < -NEAR_BOUND * largest(relative)
    return bounds.total((is_near & approaches) * 1.0) > 0


def _search(
    model: QuadraticModel, direction: Array, length: float, furthest: float, least: float
) -> Point | None:
    """Try ever longer steps, while the objective is level or falls. A fall must exceed `least`."""
    rates = model.problem.bounds.change(direction) / np.maximum(
        model.active.distance, NEAR_BOUND**2
    )
    room = 0.99 / max(-rates.min(initial=0.0), 1 / FURTHEST)
    best, lowest, level = None, -least, 0.0
    while level < room:
        point, rise = _trial(model, direction, length := min(length, room))
        if best is None and rise > least:
            return _dip(model, direction, level, length, least) if level else None
        if rise < lowest:
            best, lowest, furthest = point, rise, 1.0
        if length >= furthest or (best is not None and best is not point):
            break
        growth = NEARBY if length < NEARBY else FURTHER
        level, length = length, min(growth * length, length + room / SCAN)
    return best


def _dip(
    model: QuadraticModel, direction: Array, level: float, higher: float, least: float
) -> Point | None:
    """Between level ground and a rise, the objective may dip first."""
    for _ in range(SCAN):
        point, rise = _trial(model, direction, middle := (level + higher) / 2)
        if rise < -least:
            return point
        level, higher = (level, middle) if rise > least else (middle, higher)
    return None


def _trial(model: QuadraticModel, direction: Array, length: float) -> tuple[Point | None, float]:
    """The point, corrected for the constraints' curvature, and the rise of a penalty function."""
    problem, start, zeros = model.problem, model.iterate.point, np.zeros(len(direction))
    w, before = start.w + length * direction, math.inf
    allowed = max(RESTORED * min(length, 1.0) ** 2, 2 * problem.violation(start))
    for _ in range(CORRECTIONS):
        problem.model.budget.require(problem.model.objective.nfev)
        try:
            point = problem.evaluate(w)
        except (OverflowError, FloatingPointError):  # No step of a method led out here.
            break
        if point is not None:
            if (violation := problem.violation(point)) <= allowed + problem.noise(point)[1]:
                return point, point.objective + problem.penalty(
                    point, model.iterate.y
                ) - start.objective
            if violation > before / 2:
                break
            w, before = point.w + model.solve(zeros, -point.residual), violation
        elif (inside := problem.keep_feasible).size:  # Twice the miss, so as to land inside.
            miss, values = np.zeros(problem.m), problem.keep_feasible_values(problem.bounds.clip(w))
            miss[inside] = 2 * (values - w[problem.n + inside])
            w = w + model.solve(zeros, -miss)
        else:
            break
    return None, math.inf
