"""Steps to the solution of the local quadratic model, for use close to a solution.

An interior step stops short of the first bound in its way, and needs several iterations to bring
μ down. Here each guess at the active bounds takes a factorisation and no evaluation, and the step
lands just inside them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.factorization import Factorization
from .._linalg.hessian import Hessian
from .._linalg.kkt import KKTMatrix
from .._numbers import ARMIJO, Array, largest, largest_finite
from .._problem.point import Point
from .active_set import WEAK_MULTIPLIER, is_active
from .backtracking import Trial, backtrack, parabolic_cut
from .iterate import Iterate, StepKind
from .workspace import Workspace

STIFF, LOOSE = 1e10, 1e-10  # Σ for a bound that is guessed to be active, and for any other.
MARGIN = 10.0  # Times the least μ: the product d z at which a step aims.
WEAK_DISTANCE = 1e-8  # No active constraint is left further away than this.
BOUND_MARGIN = 1e-12  # A variable's bound, unlike a constraint, needs no margin for curvature.
SIGN_TOLERANCE = 1e-9
UNMET = 0.1  # The share of its distance that an active bound may be missed by.
DEGENERATE_START = 1e4  # Times the slope. Such multipliers make x y = 0 look solved at zero.
GUESSES = 8
EXACT_GUESSES = 3  # Newton's iterations are too good to be worth many factorisations.
LEAST_SLOPE = 1e-3  # The scale of the multipliers, where the gradient vanishes.
SMALL_SIZE = 100  # Variables, up to which analysing a pattern costs next to nothing.
COSTLY_SIZE = 1000  # Variables and constraints, above which a guess costs as much as an iteration.
FAR_TOO_LONG = 4.0  # Times the longest step wanted. No other guess is then tried.
NEARLY_ACTIVE = 3e-3
SLOW_STEPS = 2  # Steps in a row that fail to halve the error, with exact Hessians or a deep cut.
DEEP_CUT = 0.02  # The share of its full length below which a step counts as cut.
# Distances from a start to the local model's solution, relative to the typical scales.
GOOD_START, FAIR_START = 0.05, 2.0
PENALTY = 2.0  # Times the multipliers.
SQP_TRIALS = 8


class SQPStep(NamedTuple):
    iterate: Iterate
    """The point from which the step starts, with the model's multipliers."""
    dw: Array
    active: Array
    factorization: Factorization
    corrections: int
    """This counts the corrections to the quasi-Newton matrix when the step was computed."""


def sqp_step(
    iterate: Iterate,
    work: Workspace,
    active: Array | None = None,
    guesses: int = 0,
    matrix_of: Hessian | None = None,
    proximal: float = LOOSE,
    longest: float = np.inf,
) -> SQPStep | None:
    """A primal-dual active-set method. None if it does not settle, or the model is not convex."""
    problem, point, bounds = iterate.problem, iterate.point, iterate.problem.bounds
    # A step that lands on a curved `keep_feasible` bound would cross it. A fit gains nothing, and
    # would lose the correction that takes it along curved valleys.
    if problem.keep_feasible.size or point.user.fit:
        return None
    if active is None:
        active = is_active(iterate.z, point.distance, max(point.slope, LEAST_SLOPE))
    hessian, solver = matrix_of or work.hessian(iterate), work.solver
    mu, z, bottom = work.tolerances.smallest_mu(iterate), iterate.z, -point.residual
    least_multiplier = max(MARGIN * mu / WEAK_DISTANCE, 0.0 if largest(z) else point.slope)
    loose = LOOSE / (1 + point.w * point.w)  # Or it would hold back whatever is large.
    for _ in range(guesses or (EXACT_GUESSES if work.curvature.is_exact else GUESSES)):
        stiffness, z = active * STIFF, active * z
        sigma = bounds.total(stiffness) + loose
        if proximal != LOOSE:
            sigma[: problem.n] += proximal
        factorization = solver.factor_if_convex(KKTMatrix(hessian, point.jacobian, sigma))
        if factorization is None:
            return None
        target = MARGIN * mu / np.maximum(z, least_multiplier)
        np.minimum(target, BOUND_MARGIN, out=target, where=bounds.index < problem.n)
        room = point.distance - target
        top = bounds.adjoint(z - stiffness * room) - iterate.gradient
        dw, dy, factorization = solver.solve_or_refactor(factorization, top, bottom)
        if longest < np.inf and _length(dw, iterate) > FAR_TOO_LONG * longest:
            return None
        room += bounds.change(dw)
        z = z - stiffness * room
        is_wrong = np.where(
            active,
            z < -SIGN_TOLERANCE * max(point.slope, LEAST_SLOPE),
            room < -np.maximum(target, SIGN_TOLERANCE / 10),
        )
        if not np.count_nonzero(is_wrong):
            if problem.slacks and np.count_nonzero(active & (room < -target / 2)):
                # Σ is finite, so a bound gives way under a multiplier that was not foreseen.
                top = bounds.adjoint(-stiffness * room)
                more = factorization.solve(top, np.zeros(problem.m))
                dw, dy, room = dw + more.dw, dy + more.dy, room + bounds.change(more.dw)
            break
        active, z = active ^ is_wrong, np.maximum(z, 0.0)
    else:
        return None
    missed = largest_finite(active * room)
    if missed > UNMET * (
        largest_finite(active * (point.distance + target)) + iterate.primal_error + WEAK_DISTANCE
    ):
        return None  # The active bounds are too nearly dependent to be met.
    dw -= bounds.adjoint(np.where(active, room, np.minimum(room, 0.0)))
    y = iterate.y + dy
    if bounds.count:  # The bounds' multipliers at this very point are known exactly.
        exact = bounds.change(point.gradient + point.adjoint(y) if problem.m else point.gradient)
        z = np.maximum(active * exact, 1e-3 * mu / np.maximum(point.distance, 1.0))
    estimate = Iterate(problem, point, y, z, mu)
    estimate.step_kind = StepKind.ACTIVE_SET
    estimate.planned_step = length = _length(dw, iterate)
    return (
        SQPStep(estimate, dw, active, factorization, work.curvature.corrections)
        if length < np.inf
        else None
    )


def has_weak_bound(iterate: Iterate) -> bool:
    """Whether some d and its z are both far from zero, which interior steps mend only slowly."""
    least = np.minimum(iterate.point.distance, iterate.z / max(iterate.point.slope, LEAST_SLOPE))
    return largest(least) > WEAK_MULTIPLIER


def _length(dw: Array, iterate: Iterate) -> float:
    return largest(dw[: iterate.problem.n] / iterate.problem.scales_at(iterate.point))


def sqp_step_from_start(start: Iterate, work: Workspace, longest: float) -> SQPStep | None:
    """Find a step from a start with no multipliers, unless it is longer than `longest`."""
    problem, point = start.problem, start.point
    if not problem.bounds.count + problem.m or start.primal_error > 10 * longest:
        return None
    is_costly = problem.n + problem.m > COSTLY_SIZE
    if is_costly and len(np.unique(point.user.x)) ** 2 <= problem.n:
        return None  # A start made of a few repeated values is no earlier answer.
    if work.curvature.may_have_operator and work.hessian(start, products_only=True).operator:
        return None
    active = point.distance < NEARLY_ACTIVE
    limit = longest if is_costly else np.inf
    if work.curvature.is_exact and not problem.has_linear_constraints:
        # The Hessian needs multipliers, so they come first from a model with no curvature.
        plain = Hessian()
        if problem.n > SMALL_SIZE and (matrix := work.hessian(start).matrix) is not None:
            plain = Hessian(matrix * 0.0)  # With its pattern, which is then analysed only once.
        first = sqp_step(start, work, active, 0, plain, max(point.slope, 1.0), limit)
        if first is None or first.iterate.planned_step > 4 * longest:
            return None
        start, active = first.iterate, first.active
    step = sqp_step(start, work, active, longest=limit)
    if step is None or largest(step.iterate.y) > DEGENERATE_START * max(point.slope, 1.0):
        return None
    return step if step.iterate.planned_step <= longest else None


def sqp_steps(first: SQPStep, work: Workspace) -> Iterator[Iterate]:
    """Yield an iterate for each step, for as long as the steps are accepted and converge fast."""
    step: SQPStep | None = first
    slow_steps, is_costly = 0, first.iterate.problem.n + first.iterate.problem.m > COSTLY_SIZE
    while step is not None and slow_steps < SLOW_STEPS:
        is_overwritten = is_costly and not work.solver.is_latest(step.factorization)
        if is_overwritten or step.corrections != work.curvature.corrections:
            step = sqp_step(step.iterate, work, step.active)
        if step is None:
            return
        before, point = step.iterate, _search(step)
        if point is None:
            return
        was_cut = largest(point.w - before.point.w) < DEEP_CUT * largest(step.dw)
        should_be_fast = work.curvature.is_exact or was_cut
        iterate = Iterate(before.problem, point, before.y, before.z, before.mu)
        iterate.step_kind = StepKind.ACTIVE_SET
        step = sqp_step(iterate, work, step.active)
        yield (iterate := iterate if step is None else step.iterate)
        is_slow = should_be_fast and iterate.error() > before.error() / 2
        slow_steps = slow_steps + 1 if is_slow else 0


def _search(step: SQPStep) -> Point | None:
    """Backtrack until f + Σ ρ |violation| falls. The full step gets a second-order correction."""
    iterate, dw = step.iterate, step.dw
    problem, start = iterate.problem, iterate.point
    weights = PENALTY * np.abs(iterate.y) + (1e-3 * largest_finite(iterate.y) + 1e-6)

    def penalty(point: Point) -> float:
        return float(weights.dot(problem.violations(point)))

    noise, residual_noise = problem.noise(start)
    # Aiming inside the active bounds costs a little of the objective.
    margins = 2 * MARGIN * iterate.mu * np.count_nonzero(step.active)
    allowance, first_penalty = noise + residual_noise * weights.sum() + margins, penalty(start)
    before = start.objective + first_penalty
    slope = min(float(start.gradient.dot(dw)) - first_penalty, 0.0)

    def rise(trial: Trial[Array]) -> float:
        return trial.point.objective + penalty(trial.point) - before

    def accepts(trial: Trial[Array], length: float) -> bool:
        is_lower = rise(trial) <= allowance + ARMIJO * length * slope
        return is_lower and not trial.point.is_far_worse_than(start)

    def corrections(trial: Trial[Array]) -> Iterator[Trial[Array]]:
        if problem.m and trial.point.objective < before:
            error = trial.point.linearisation_error(start)
            corrected = dw + step.factorization.solve(np.zeros(len(dw)), -error).dw
            if (point := problem.evaluate(start.w + corrected, problem.reset_slacks)) is not None:
                yield Trial(point, corrected, 1.0)

    trial = backtrack(
        problem,
        dw,
        lambda length: problem.evaluate(start.w + length * dw, problem.reset_slacks),
        accepts,
        origin=start,
        trials=SQP_TRIALS,
        corrections=corrections,
        cut=lambda trial: parabolic_cut(trial.length * slope, rise(trial)),
    )
    return trial.point if trial else None
