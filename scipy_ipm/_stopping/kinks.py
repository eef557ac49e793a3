"""Recognising a kink, as `abs`, `max` and `sort` make."""

import numpy as np

from .._interior.iterate import Iterate
from .._linalg.krylov import generic_direction
from .._numbers import Array
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

NEAR, FAR = 1e-4, 1e-3  # The steps of two second differences, relative to the variables' sizes.
KINKED = (3.0, 30.0)  # Their ratio is 10 across a kink, 100 on a smooth function and 1 in noise.
VISIBLE = 10.0  # Times the noise.
TURN = 1e-3  # The least change in a slope, as a share of the largest slope, that counts.
ON_TANGENTS = 0.2


def has_kink(problem: SlackProblem, point: Point, slopes_of: Point | None = None) -> bool:
    """Whether the objective or a row has second differences that grow only as fast as the step.

    `slopes_of` is a differentiated point nearby, if this one is not.
    """
    step, bounds, known = np.zeros(len(point.w)), problem.bounds, slopes_of or point
    step[: problem.n] = problem.sizes(point) * generic_direction(problem.n)
    step *= np.minimum(point.w - bounds.lower, bounds.upper - point.w) > FAR * np.abs(step)
    if not step.any():
        return False

    def second_difference(size: float) -> Array:
        ahead, behind = (problem.evaluate(point.w + t * step) for t in (size, -size))
        if ahead is None or behind is None:
            return np.zeros(1 + problem.m)
        return np.abs(_values(ahead) + _values(behind) - 2 * _values(point))

    noise, row_noise = problem.noise(point)
    lengths = np.abs(step[: problem.n])
    slopes = np.append(np.abs(known.gradient).dot(np.abs(step)), abs(known.jacobian) @ lengths)
    least = np.maximum(
        VISIBLE * np.append(noise, np.full(problem.m, row_noise)), TURN * NEAR * slopes
    )
    near = second_difference(NEAR)
    if not (near > least).any():
        return False
    ratio = second_difference(FAR) / near
    return bool(((near > least) & (KINKED[0] < ratio) & (ratio < KINKED[1])).any())


def _values(point: Point) -> Array:
    return np.append(point.objective, point.residual)


def crosses_kink(before: Iterate, after: Iterate) -> bool:
    """Whether a step passed over one. It then lies where the tangents at the two ends meet.

    There a kinked Lagrangian touches the tangents, and a parabola is half way up to the chord.
    """
    problem, y, start, end = after.problem, after.y, before.point, after.point
    step = end.w - start.w

    def value(point: Point) -> float:
        return point.objective + float(y.dot(point.residual))

    first, last = (float((p.gradient + p.row_force(y)).dot(step)) for p in (start, end))
    rise = value(end) - value(start)
    if before.problem.units is not problem.units or not min(first, last) < rise < max(first, last):
        return False
    share = (last - rise) / (last - first)
    if (middle := problem.evaluate(start.w + share * step)) is None:
        return False
    height = abs(value(middle) - value(start) - share * first)
    return height < ON_TANGENTS * share * abs(rise - first) and has_kink(problem, middle, end)
