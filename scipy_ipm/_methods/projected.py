"""Projected L-BFGS, for many variables with a gradient and no constraint but bounds.

It is no interior-point method, and the default only begins with it. A step takes no factorisation,
and can bring any number of variables to their bounds, which lie just inside the user's.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from .._curvature.quasi_newton import LARGEST_DENSE, InverseBFGS
from .._interior.backtracking import Trial, backtrack, parabolic_cut
from .._interior.iterate import Iterate, StepKind
from .._interior.workspace import Workspace
from .._numbers import ARMIJO, Array
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

PAIRS = 20
PROJECTED_STEPS = 200
INSIDE = 1e-14  # How far the bounds are moved in, relative to the variable's size.
ON_BOUND = 1e-9


def with_bound_multipliers(problem: SlackProblem, point: Point) -> Iterate:
    """The iterate in which the multiplier of each active bound balances the gradient."""
    bounds = problem.bounds
    z = np.maximum(bounds.change(point.gradient), 0.0) * (point.distance <= ON_BOUND)
    iterate = Iterate(problem, point, point.residual, z, 0.0)
    iterate.step_kind = StepKind.PROJECTED
    return iterate


def projected_lbfgs(iterate: Iterate, work: Workspace) -> Iterator[Iterate]:
    problem, point, bounds = iterate.problem, iterate.point, iterate.problem.bounds
    margin = INSIDE * np.minimum(problem.scales.least, bounds.upper - bounds.lower)
    lower, upper = bounds.clip(bounds.lower + margin), bounds.clip(bounds.upper - margin)
    near_lower, near_upper = lower + ON_BOUND / 2, upper - ON_BOUND / 2
    inverse = work.curvature.inverse = InverseBFGS(problem.n, work.options.maxcor or PAIRS)
    first_length = 1 / (max(point.slope, work.curvature.first_size) or 1.0)
    yield iterate
    # Where a dense approximation is affordable, it takes over from slow progress.
    for _ in (
        range(PROJECTED_STEPS + problem.n) if problem.n <= LARGEST_DENSE else itertools.count()
    ):
        gradient = point.gradient
        is_free = np.where(gradient > 0, point.w > near_lower, point.w < near_upper)
        direction = -inverse.times(gradient * is_free, first_length) * is_free
        reached = _search(problem, point, direction, lower, upper)
        if reached is None and inverse.restart():
            first_length = 1 / max(point.slope, 1e-300)
            continue
        if reached is None:
            return
        step = reached.w - point.w
        inverse.update(step, (reached.gradient - gradient) * (step != 0))
        point = reached
        yield with_bound_multipliers(problem, point)


def _search(
    problem: SlackProblem, start: Point, direction: Array, lower: Array, upper: Array
) -> Point | None:
    """Backtrack along the projection of the direction, until the objective falls."""
    noise = problem.noise(start)[0]

    def point_at(length: float) -> Point | None:
        w = np.minimum(np.maximum(start.w + length * direction, lower), upper)
        is_downhill = start.gradient.dot(w - start.w) < 0  # The projection bends the step.
        return problem.evaluate(w) if is_downhill else None

    def changes(point: Point) -> tuple[float, float]:
        return float(start.gradient.dot(point.w - start.w)), point.objective - start.objective

    def accepts(trial: Trial[Array], _: float) -> bool:
        predicted, actual = changes(trial.point)
        return actual <= ARMIJO * predicted + noise and not trial.point.is_far_worse_than(start)

    trial = backtrack(
        problem, direction, point_at, accepts, cut=lambda t: parabolic_cut(*changes(t.point))
    )
    return trial.point if trial else None
