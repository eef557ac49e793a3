"""Measuring the error that differences leave in the Lagrangian's gradient."""

import math

import numpy as np

from .._differences.box import probe_step
from .._interior.iterate import Iterate
from .._numbers import Array

SHARE = 0.7  # Of the difference steps.


def measure_difference_error(iterate: Iterate) -> Array:
    """For each variable, from how well they predict a value or two within their own steps."""
    problem, sample = iterate.problem, iterate.point.user
    model, box = problem.model, problem.model.box
    differences = model.forward_differences() or model.stencils[0].differences
    radius = differences.steps * (SHARE * (box.lower < box.upper))
    step = probe_step(sample.x, radius, box, model.interior)

    def miss(share: float) -> Array:
        return model.miss(sample, step * share if step is not None else 0 * sample.x)

    # Curvature is part of a forward difference's error, but not of a central one's.
    misses = np.abs(miss(1.0) if differences.scheme == "2-point" else 4 * miss(0.5) - miss(1.0))
    for function in model.functions:
        misses[model.positions(function)] *= function.differences is not None
    total = misses.item(0) + float(np.abs(problem.user_multipliers(iterate.y)).dot(misses[1:]))
    steps = problem.layout.free_part(differences.steps)
    return problem.scaling.gradient(total / math.sqrt(problem.n) / steps)
