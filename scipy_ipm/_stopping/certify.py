"""The stopping test's measurements: one function from an iterate to a certificate.

It changes neither the iterate nor the problem. If that is large, it reuses the method's solver.
"""

import math
from dataclasses import replace

import numpy as np

from .._curvature.probes import Measurement
from .._interior.iterate import Iterate
from .._interior.sqp import COSTLY_SIZE
from .._interior.tolerances import (
    Level,
    relative_error,
)
from .._interior.workspace import Workspace
from .._linalg.factorization import Factorization
from .._linalg.krylov import generic_direction
from .._linalg.linear_solver import FactorizationError
from .._numbers import ROUNDING_MARGIN, Array, largest
from .certificate import Certificate
from .outcome import Condition
from .quadratic_model import QuadraticModel

STALLED_MARGIN = 1e3  # Times the tolerance: what a measurement at a stall may yet bring within it.
CLOSE_STEP = 2e-3  # Of the typical scales.
SAME_CURVATURE = 3e-2  # The distance, relative to the typical scales, over which curvature holds.
SLIGHTLY_NEGATIVE = 0.01  # Of the run's curvature. A flat direction shows as much early on.
LONGEST_STEP = 0.3  # Along one measured direction, relative to the typical scales.
LEAST_UPDATE = (1e-8, 1e-2)  # Of the run's curvature: the range of a floor under its update.


def certify(
    iterate: Iterate,
    work: Workspace,
    level: Level,
    before: Iterate | None = None,
    may_be_early: bool = False,
) -> Certificate | None:
    """Judge an iterate. None means that it is plainly no minimum, so nothing was measured.

    `before` is where the last step began. With `may_be_early`, curvature is measured once the end
    is close, so that Newton's steps can replace several slow ones, and the error of differences
    shows before it leads them astray. Raises `RoughError` if nothing can be measured.
    """
    problem, tolerances = iterate.problem, work.tolerances
    is_feasible = tolerances.is_feasible(problem, iterate.point, level)
    if not (is_feasible or may_be_early):
        return None
    # On a large problem, a second analysis and its memory cost more than factoring again.
    solver = work.solver if problem.n + problem.m > COSTLY_SIZE else work.test_solver
    model = QuadraticModel(iterate, work, solver, _nearby_factors(before, iterate, work))
    decrement, complementarity = tolerances.allowed(iterate, level)
    if level is not Level.TIGHT:  # The run's own curvature and gradient may be why it stalled.
        # But not a fit's: its gradient is refined first, and probes cannot follow a curved valley.
        margin = math.inf if problem.has_differences else STALLED_MARGIN
        decrement *= 1.0 if iterate.point.user.fit else margin
        complementarity *= STALLED_MARGIN
    uncertainty, worst = ROUNDING_MARGIN * model.noise, largest(model.active.complementarity)
    if (
        is_feasible
        and worst <= max(complementarity, uncertainty)
        and model.decrement <= max(decrement, uncertainty)
    ):
        return _measured(model, level)
    # While complementarity outweighs the decrement, the active set may yet change.
    if (
        may_be_early
        and worst <= model.decrement
        and largest((model.step / model.scales)[: problem.n]) <= CLOSE_STEP
    ):
        return replace(_measured(model, level), is_early=True, is_feasible=is_feasible)
    return None


def unmet_condition(iterate: Iterate, work: Workspace) -> str:
    """What keeps a stalled iterate from being a minimum, judged with no call of the functions."""
    if not work.tolerances.is_feasible(iterate.problem, iterate.point):
        return Condition.FEASIBILITY
    try:
        model = QuadraticModel(iterate, work, work.solver)
    except FactorizationError:
        return ""
    nothing, zeros = Measurement.of_nothing(len(model.scales)), np.zeros(iterate.problem.n)
    return Certificate(model, Level.STALLED, nothing, model.decrement, zeros, 0.0).unmet or ""


class RoughError(Exception):
    """The functions are undefined or not smooth around a point."""


def _measured(model: QuadraticModel, level: Level) -> Certificate:
    if (found := model.measure()) is None:
        raise RoughError
    iterate, n, directions = model.iterate, model.problem.n, found.directions
    error, hidden_reduction = _difference_error(model, found)
    if not len(directions):
        decrement = model.decrement if model.is_exactly_convex else 0.0
        return Certificate(model, level, found, decrement, error, hidden_reduction)
    least = np.maximum(found.errors, (directions**2).dot(model.flat)) + 1e-300
    slopes, curvatures = directions.dot(model.residual), np.maximum(np.abs(found.curvatures), least)
    better, descent = slopes, None
    if found.slopes is not None:  # Central differences show the error of the gradient.
        miss = directions[:, :n].dot(iterate.gradient[:n]) - found.slopes
        own, probed = ((each**2).dot(1 / curvatures) / 2 for each in (slopes, slopes - miss))
        uncertainty = max(
            ROUNDING_MARGIN * model.noise, model.work.tolerances.allowed(iterate).decrement
        )
        if not model.problem.is_forward and own <= uncertainty < probed / 4:
            # Probes reach further, so a third derivative can feign a slope. Only a trial can tell.
            descent, miss = ((miss - slopes) / curvatures).dot(directions), 0 * miss
        is_curved = found.curvatures > ROUNDING_MARGIN * found.errors
        better, hidden_reduction = (
            slopes - miss,
            hidden_reduction + float((miss**2 / curvatures).dot(is_curved)) / 2,
        )
        error = np.maximum(error, np.abs(model.hessian @ miss.dot(directions)[:n]))
    certificate = Certificate(
        model,
        level,
        found,
        float((better**2 / curvatures).sum()) / 2,
        error,
        hidden_reduction,
        descent,
    )
    if (
        model.work.options.as_published
        or (found.curvatures + found.errors).min() < -SLIGHTLY_NEGATIVE
    ):
        return certificate
    # A nearly flat direction would send the next step far away, so it is updated only in part.
    # The error in the multipliers is one in the curvature too.
    lengths = np.abs(slopes) * np.abs(directions / model.scales)[:, :n].max(axis=1)
    floor = np.clip(
        relative_error(iterate) / LEAST_UPDATE[1] * bool(model.problem.m), *LEAST_UPDATE
    )
    update = np.maximum(curvatures, np.clip(lengths / LONGEST_STEP, floor, 1.0))
    return replace(certificate, update=update)


def _difference_error(model: QuadraticModel, found: Measurement) -> tuple[Array, float]:
    """The error to expect where the probes have not shown it, and the reduction that it hides."""
    problem, n, is_fixed = model.problem, model.problem.n, model.is_fixed[: model.problem.n]
    is_probed = found.slopes is not None and not (found.known and problem.is_forward)
    if not problem.has_differences or (is_probed and len(found.directions) == n):
        return np.zeros(n), 0.0
    steps = problem.steps(model.iterate.point.user)
    error = model.noise / steps + problem.is_forward * model.diagonal * steps / 2
    # A bound whose multiplier is in doubt may not be active at all.
    doubt = np.maximum(error - np.abs(model.iterate.gradient[:n]), 0.0) * is_fixed
    hidden_reduction = float((doubt**2 / (model.diagonal + model.flat[:n])).sum()) / 2
    if not is_probed:
        gradient = np.concatenate((error * generic_direction(n), np.zeros(problem.slacks)))
        hidden_reduction += float(gradient.dot(model.solve(gradient))) / 2
    return np.where(is_fixed, doubt, error), hidden_reduction


def _nearby_factors(
    before: Iterate | None, iterate: Iterate, work: Workspace
) -> Factorization | None:
    """Reuse the factors of an SQP step from here, or of a short step with a convex Hessian."""
    last, curvature = work.solver.latest, work.curvature
    if before is None or last is None or last.matrix.hessian is not curvature.latest:
        return None
    if not curvature.is_exact:
        is_own = iterate.planned_step < math.inf and last.matrix.jacobian is iterate.point.jacobian
        return last if is_own else None
    is_convex = not (last.shift or last.excess_negative or curvature.latest.operator)
    is_near = work.tolerances.is_near(before) and distance(before, iterate) < SAME_CURVATURE
    return last if is_convex and is_near else None


def distance(first: Iterate, second: Iterate) -> float:
    """Measure the distance between two iterates, relative to the typical scales."""
    x = second.point.user.x
    return largest((x - first.point.user.x) / second.problem.calibration.scales.at(x))
