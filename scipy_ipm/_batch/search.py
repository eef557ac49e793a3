"""The line search: a filter of one entry, as in Benson, Shanno and Vanderbei (2000)."""

import numpy as np

from .._numbers import Array
from .direction import RESTART_SHIFT, Direction, longest_step
from .iterate import Iterates
from .model import Quadratics, StageProblem, take
from .stencil import STENCIL_STEP

MOST_HALVINGS = 12
TO_BOUNDARY = 0.995
LONGEST_MOVE = 4.0  # Of the scales: the longest step.
UNTESTED = 1e-2  # With constraints, so short a step skips the test, which curvature could fail.
NEARER = 0.1  # The share of its promised fall that the violation must achieve,
VISIBLE = 1e-10  # and the least fall that counts, as a share of the constraints' spans.
SHIFT_FALL = 100.0


def searched(
    problem: StageProblem,
    iterate: Iterates,
    model: Quadratics,
    direction: Direction,
    is_going: Array,
) -> Iterates:
    """Move on the members for which a step lowers the barrier or the violation. Drop the rest."""
    limits, m, spans = problem.limits, problem.limits.m, model.spans(iterate.lengths)

    def merits(chosen: Array | slice, values: Array, x: Array, slacks: Array) -> tuple[Array, ...]:
        """Return the barrier function, the violation, and the slacks raised to their gaps."""
        gaps = limits.gaps(rows := np.concatenate((values[1:], x)))
        slacks = np.where(limits.is_on_variable, gaps, np.maximum(slacks, gaps))
        misses = limits.is_equality * np.abs(rows - limits.targets)
        misses += limits.by_row @ (slacks - gaps)
        barrier = values[0] - direction.barrier[chosen] * np.log(slacks).sum(0)
        return barrier, (misses[:m] / spans[:m, chosen]).sum(0), slacks

    before, violation, slacks = merits(slice(None), model.values, iterate.x, iterate.slacks)
    distance = np.abs(direction.x / iterate.lengths).max(0)
    longest = longest_step(iterate.slacks, direction.slacks, TO_BOUNDARY)
    longest = np.minimum(longest, LONGEST_MOVE / distance)
    length, x, left = longest.copy(), iterate.x.copy(), np.flatnonzero(is_going)
    for _ in range(MOST_HALVINGS):
        if not len(left):
            break
        x[:, left] = trial = limits.inside((iterate.x + length * direction.x)[:, left])
        values = problem.values(iterate.members[left], trial)
        moved = (iterate.slacks + length * direction.slacks)[:, left]
        after, now, slacks[:, left] = merits(left, values, trial, moved)
        is_lower = (after <= before[left]) & (now <= np.maximum(violation[left], 1.0))
        is_nearer = now < (1 - NEARER * length[left]) * violation[left] - VISIBLE
        is_short = length[left] * distance[left] <= (UNTESTED if m else STENCIL_STEP)
        left = left[~((is_lower | is_nearer | is_short) & np.isfinite(after + now))]
        length[left] /= 2
    is_going[left], shift = False, direction.shift
    duals = longest_step(iterate.duals, direction.duals, TO_BOUNDARY) * direction.duals
    moved_on = iterate._replace(
        x=x,
        slacks=slacks,
        duals=iterate.duals + duals,
        equalities=iterate.equalities + length * direction.equalities,
        # As in Marquardt's method, a step that was too long damps the next one.
        shift=np.where(length < longest, 2 * np.maximum(shift, RESTART_SHIFT), shift / SHIFT_FALL),
    )
    return take(moved_on, is_going)
