"""Scaling factors for the objective and the constraints, which give each a moderate slope."""

import math

import numpy as np

from .._linalg.matrices import row_sizes, scale_columns
from .._numbers import EPS, NEGLIGIBLE, Array, largest
from .._problem.scaling import Scaling, power_of_two
from .survey import Probe, Survey
from .typical import Slopes

# A function whose slope is in this range keeps the user's unit. It includes the slope of a product
# whose other variable has been pushed 0.01 off its bound.
CONSTRAINT_SLOPES, OBJECTIVE_SLOPES = (0.008, 100.0), (1.0, 100.0)
NEW_SLOPE = 10.0  # Others get this one, but a steep constraint only the top of its range.
# A small slope may only mean a nearly stationary start, so these count as slopes too:
CURVATURE_SHARE, CONSTRAINT_CURVATURE_SHARE = 0.1, 0.01
VALUE_SHARE, BOUND_SHARE = 1e-4, 1e-6
# A constraint that moves by less than this share of its terms is constant but for rounding.
ROUNDED_SHARE = 1e-11


def choose_scaling(
    survey: Survey, slopes: Slopes, factors: Array, probe: Probe | None
) -> tuple[Scaling, float]:
    """Scale the functions, given the variables' factors. Estimate the objective's curvature."""
    constr = row_sizes(scale_columns(slopes.jacobian, factors))
    if survey.model.objective.has_hessian_matrix:
        curvature = largest(slopes.curvature * factors * factors)
    else:
        if probe is None or largest(probe.scales - factors):
            probe = survey.probe(factors)
        curvature, bends = probe.curvature.item(0), probe.curvature[1:][survey.layout.constraints]
        # A constraint that is flat here has a slope where its curvature takes it to its bound.
        at_bound = np.sqrt(bends * slopes.to_bound)
        constr = np.fmax(constr, np.maximum(CONSTRAINT_CURVATURE_SHARE * bends, at_bound))
    to_bound = slopes.to_bound * ((constr > NEGLIGIBLE) | (slopes.to_bound > ROUNDED_SHARE))
    constr = np.where(constr > BOUND_SHARE * to_bound, constr, to_bound)
    terms = survey.model.rounding(survey.sample)[1:][survey.layout.constraints] / EPS
    constr = np.where(constr < ROUNDED_SHARE * terms, terms, constr)
    slope = max(
        largest(slopes.gradient * factors), CURVATURE_SHARE * curvature, VALUE_SHARE * slopes.value
    )
    objective = 1.0
    if 0 < slope < math.inf and not OBJECTIVE_SLOPES[0] <= slope <= OBJECTIVE_SLOPES[1]:
        objective = 2.0 ** max(round(math.log2(slope) - math.log2(NEW_SLOPE)), -300)
    return Scaling(objective, _constraint_factors(constr), factors), curvature / objective


def _constraint_factors(slopes: Array) -> Array:
    least, most = CONSTRAINT_SLOPES
    is_steep = (slopes > most) & (slopes < np.inf)
    is_changed = is_steep | ((slopes < least) & (slopes > NEGLIGIBLE))
    if not np.count_nonzero(is_changed):
        return np.ones(len(slopes))
    return np.where(is_changed, power_of_two(slopes / np.where(is_steep, most, NEW_SLOPE)), 1.0)
