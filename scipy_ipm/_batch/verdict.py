"""Whether a member is at a strict local minimum, by what is measured at its point alone.

The test is Kantorovich's. With the active rows held at their bounds, Newton's step ends inside the
stencil, the Hessian is positive definite by more than its measured error, and the multipliers have
the right signs. A minimum then lies at the end of that step, but for terms of second order. Every
condition compares like with like, so no unit or start enters.
"""

from typing import NamedTuple

import numpy as np

from .._numbers import EPS, ROUNDING_MARGIN, Array
from .model import Quadratics, Scales, StageProblem
from .newton import cholesky, condensed, newton_step, stiffness, with_diagonal
from .stencil import STENCIL_STEP

# Times the error that a probe shows. A third derivative changes the Hessian over the stencil by
# about 16 times that, and the test needs it to change by well under a half.
PROBE_MARGIN = 64.0
MOST_ROUGHNESS = 1e-3  # A model's error may be this share of what curvature adds over a step.
AT_ZERO = 50.0  # Difference steps, over which the objective's change stands in for a value of zero.
# Times the objective's variation: the most that a multiplier may weigh. Larger ones have run away
# on dependent rows, and the objective's gradient is lost beside them.
REGULAR = 1e6
CROSSING = 1e-3  # Of a difference step: how far its error may carry Newton's step past a bound.


class Finished(NamedTuple):
    members: Array
    x: Array
    values: Array
    multipliers: Array
    lengths: Array


def find_minima(
    problem: StageProblem, model: Quadratics, scales: Scales, multipliers: Array, gtol: float
) -> tuple[Finished, Array]:
    """Take Newton's step with the rows that have a multiplier held, and mark the minima."""
    limits, m, rough = problem.limits, problem.limits.m, model
    model, errors = problem.examine(rough, scales.lengths)
    steps, spans = model.steps, model.spans(scales.lengths)
    is_active = limits.is_equality | (multipliers != 0)
    held = stiffness(model, scales, is_active)
    bounds = np.where(multipliers > 0, limits.upper, limits.lower)
    forces = multipliers + held * np.where(is_active, model.rows - bounds, 0.0)
    matrix = condensed(model, multipliers, held)
    change = newton_step(model, cholesky(matrix), forces)
    found = forces + held * change

    # The Hessian was formed with the old multipliers, so their change is part of its error.
    bends = np.einsum("ijfk,ik,jk->fk", np.abs(model.curvatures[:, :, 1:]), steps, steps)
    weights = np.maximum(np.abs(found), np.abs(multipliers))
    error = errors[0] + (weights[:m] * errors[1:]).sum(0)
    doubt = PROBE_MARGIN * error + (np.abs(found - multipliers)[:m] * bends).sum(0)
    own = problem.scales(rough, weights)._replace(lengths=AT_ZERO * steps)
    is_smooth = error <= MOST_ROUGHNESS * STENCIL_STEP**2 * model.size(own)
    lost = ROUNDING_MARGIN * EPS * np.abs(np.einsum("iik->ik", matrix))  # To the stiff weights.
    is_convex = cholesky(with_diagonal(matrix, -lost - doubt / steps**2))[-1, -1] > 0
    is_near = np.all(np.abs(change[m:]) <= scales.reach, 0)
    variation = model.changes(scales.lengths)[:, 0].sum(0)
    is_regular = np.all(weights * spans <= REGULAR * variation, 0) | (variation == 0)
    is_pressed = np.sign(multipliers) * found * model.spans(steps) > doubt
    has_right_signs = np.all(is_pressed | limits.is_equality | ~is_active, 0)

    x = limits.inside(end := model.x + np.where(is_near, change[m:], 0.0), EPS * scales.lengths)
    values, rounding = problem.values(model.members, x), ROUNDING_MARGIN * EPS * model.magnitudes
    allowed = np.maximum(gtol * np.minimum(spans[:m], 1.0), rounding[1:])
    is_inside = np.all(np.abs(x - end) <= CROSSING * steps, 0) & np.isfinite(values[0])
    is_feasible = np.all(limits.violations(values[1:]) <= allowed, 0)
    is_minimum = is_smooth & is_convex & is_near & is_regular & has_right_signs
    return Finished(
        model.members, x, values, found, scales.lengths
    ), is_minimum & is_inside & is_feasible
