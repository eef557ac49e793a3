"""Recognising a kink, as `abs`, `max` and `sort` make."""

from .._interior.iterate import Iterate
from .._problem.point import Point

ON_TANGENTS = 0.2


def crossed_kink(before: Iterate, after: Iterate) -> Point | None:
    """Where a step seems to have passed over one, which is where the tangents at the two ends meet.

    There a kinked Lagrangian touches the tangents, and a parabola is half way up to the chord.
    """
    problem, y, start, end = after.problem, after.y, before.point, after.point
    step = end.w - start.w

    def value(point: Point) -> float:
        return point.objective + float(y.dot(point.residual))

    first, last = (float((p.gradient + p.adjoint(y)).dot(step)) for p in (start, end))
    rise = value(end) - value(start)
    if before.problem.scaling is not problem.scaling or not min(first, last) < rise < max(
        first, last
    ):
        return None
    share = (last - rise) / (last - first)
    if (middle := problem.evaluate(start.w + share * step)) is None:
        return None
    height = abs(value(middle) - value(start) - share * first)
    return middle if height < ON_TANGENTS * share * abs(rise - first) else None
