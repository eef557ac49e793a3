"""No success is above a feasible point that the run has seen."""

import numpy as np

from .._interior.iterate import Iterate
from .._interior.start import RESTART_BARRIER
from .._interior.tolerances import Level, Tolerances
from .._problem.model import Sample

VIOLATION_ALLOWANCE = (
    1e-3  # Of the objective's size: what a slight violation may win with no multiplier.
)
BARRIER_SHARE = 1e-3  # Of the fall.


def lower_sample(
    candidate: Iterate, best: Iterate, tolerances: Tolerances, allowed: float
) -> Sample | None:
    """One that is feasible, and lower by more than `allowed` and the violations account for."""
    problem, lower = candidate.problem, candidate.problem.model.lowest
    if min(lower.fun, best.point.user.fun) >= candidate.point.user.fun:
        return None

    def at_stake(iterate: Iterate) -> float:
        violations = np.abs(problem.scaling.constraints(problem.excess(iterate.point)))
        return 2 * float(np.abs(candidate.y).dot(violations))

    def fall(sample: Sample) -> float:
        return problem.scaling.objective(candidate.point.user.fun - sample.fun)

    allowed += at_stake(candidate)
    if best.point.user.fun < lower.fun and tolerances.is_feasible(
        best.problem, best.point, Level.TIGHT
    ):
        doubt = at_stake(best)
        if fall(best.point.user) > allowed + doubt + VIOLATION_ALLOWANCE * tolerances.size(
            candidate
        ) * bool(doubt):
            return best.point.user
    return lower if fall(lower) > allowed else None


def start_below(candidate: Iterate, lower: Sample, share: float) -> Iterate | None:
    """At the sample, in the problem that is undefined above this share of the way back up."""
    problem, rise = candidate.problem, candidate.point.user.fun - lower.fun
    problem = problem.below(lower.fun + share * rise)
    if (point := problem.point_at(problem.unadjusted(lower))) is None:
        return None
    mu = min(
        BARRIER_SHARE * problem.scaling.objective(rise) / (1 + len(candidate.z)), RESTART_BARRIER
    )
    return Iterate(problem, point, np.zeros(problem.m), np.zeros(len(candidate.z)), mu)
