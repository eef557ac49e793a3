"""LOQO (Benson, Shanno and Vanderbei, 2000): Newton steps with a line search."""

from collections.abc import Iterator

import numpy as np

from .._interior.backtracking import TRIALS, Trial
from .._interior.barrier import Barrier
from .._interior.iterate import Iterate, Step, StepKind
from .._interior.newton import Newton, PlainNewton, advance, barrier_gradient
from .._interior.workspace import Workspace
from .._numbers import ARMIJO, EPS
from .._options import Options
from .._problem.point import Point
from .._problem.slack_form import SlackProblem

PENALTY_DECAY = 0.3  # From one search to the next, or an early large β would cut every step.
PUBLISHED_FRACTION = 0.95
LEAST_CENTRING = 0.01  # With one or two bounds, the rule alone can give μ = 0.
JAMMED_BELOW = 1e-4  # Section 5.
JAMMED_RATE = 1e4


def loqo(iterate: Iterate, work: Workspace) -> Iterator[Iterate]:
    barrier, search = Barrier(iterate, work), LineSearch(work.options)
    following: Iterate | None = iterate
    while following is not None:
        yield (iterate := following)
        following = take_step(iterate, work, barrier, search)


class LoqoNewton(PlainNewton):
    """LOQO's steps have one length for all the variables, and a fixed fraction to the boundary."""

    def fraction(self, mu: float) -> float:
        return PUBLISHED_FRACTION

    def longest(self, step: Step, mu: float) -> float:
        return min(super().longest(step, mu), super().z_length(step, 0.0, mu))

    def z_length(self, step: Step, length: float, mu: float) -> float:
        return length


def centrality_rule(iterate: Iterate) -> float:
    """LOQO's μ: the further the least product d z lies below their mean, the more centring."""
    xi = max(iterate.products.min(initial=iterate.gap) / (iterate.gap or 1.0), EPS)
    return float(max(0.1 * min(0.05 * (1 - xi) / xi, 2.0) ** 3, LEAST_CENTRING) * iterate.gap)


def published_loqo(iterate: Iterate, work: Workspace) -> Iterator[Iterate]:
    """Sections 2 and 5, with LOQO's own rule for μ and the merit function alone."""
    barrier, search = Barrier(iterate, work), LineSearch(work.options, 1.0)
    while True:
        yield iterate
        barrier.fix(iterate, centrality_rule(iterate))
        newton = LoqoNewton.shifted(iterate, work.hessian(iterate), work.solver)
        if newton is None or not (trial := search.along(newton, newton.step(barrier.mu), barrier)):
            return
        iterate = advance(newton, shift_slacks(iterate.problem, iterate.point, trial), barrier.mu)
        iterate.penalty = search.beta


def take_step(
    iterate: Iterate, work: Workspace, barrier: Barrier, search: "LineSearch"
) -> Iterate | None:
    newton = Newton.shifted(iterate, work.hessian(iterate), work.solver)  # (7), with H + λI
    if newton is None:
        return None
    corrected = barrier.choose(newton)
    trial = corrected and search.along(newton, corrected, barrier, trials=1)
    trial = trial or search.along(newton, newton.step(barrier.mu), barrier)
    if trial is None:
        return None
    following = advance(newton, trial, barrier.mu)
    following.penalty, following.barrier_tolerance = search.beta, barrier.tolerance
    return following


def shift_slacks(problem: SlackProblem, before: Point, trial: Trial[Step]) -> Trial[Step]:
    """Section 5: lift the slacks that jam the step by the harmonic mean of the other distances."""
    if trial.length > 1 / JAMMED_RATE:
        return trial
    bounds, distance = problem.bounds, trial.point.distance
    jammed = (before.distance < JAMMED_BELOW) & (
        -trial.step.distance > JAMMED_RATE * before.distance
    )
    jammed &= bounds.index >= problem.n
    if not jammed.any():
        return trial
    # The paper leaves open the shift when no slack is left to take a mean of.
    shift = 1 + trial.point.infeasibility if jammed.all() else 1 / np.mean(1 / distance[~jammed])
    room = (bounds.upper - bounds.lower)[bounds.index] / 2
    shifted = problem.point_at(trial.point.w + bounds.adjoint(jammed * np.minimum(shift, room)))
    return trial if shifted is None else trial._replace(point=shifted, kind=StepKind.SHIFTED)


class LineSearch:
    """While μ is free, LOQO's later filter of one entry. While it is held, the merit function."""

    def __init__(self, options: Options, decay: float = PENALTY_DECAY) -> None:
        self.beta, self._decay = options.initial_constr_penalty or 0.0, decay

    def along(
        self, newton: Newton, step: Step, barrier: Barrier, trials: int = TRIALS
    ) -> Trial[Step] | None:
        problem, point, mu = newton.problem, newton.iterate.point, barrier.mu
        slope = float(barrier_gradient(problem, point, mu).dot(step.w))
        theta, (noise, theta_noise) = point.infeasibility, problem.noise(point)
        self.beta *= self._decay
        rate = theta * theta  # At which θ² / 2 falls.
        if rate > theta_noise * theta_noise and 2 * slope >= self.beta * rate:
            self.beta = 10 * slope / rate  # Makes the step lead down the merit function.

        def accepts(trial: Trial[Step], alpha: float) -> bool:
            rise = trial.point.barrier_objective(mu) - point.barrier_objective(mu) - noise
            new_theta = max(trial.point.infeasibility - theta_noise, 0.0)
            if barrier.is_free:  # Either measure must fall by a share of what the step predicts.
                is_closer = theta > theta_noise and new_theta < (1 - ARMIJO * alpha) * theta
                return is_closer or rise <= ARMIJO * alpha * min(slope, 0.0)
            rise += self.beta / 2 * (new_theta - theta) * (new_theta + theta)
            return rise <= ARMIJO * alpha * (slope - self.beta * rate)

        return newton.search(step, mu, accepts, trials)
