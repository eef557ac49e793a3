"""The objective's Hessian at a solution, from whatever derivatives there are."""

import numpy as np

from .._numbers import EPS, Array
from .._problem.model import Model, Sample

BENT = 1e4  # A second difference this many times the error of a value has four digits.
LONGEST_STEP = 0.1  # Relative to the variable's size.
STEP_TRIALS = 4


def measure_hessian(model: Model, sample: Sample) -> Array:
    """In the user's units, for the free variables. No call leaves the bounds."""
    objective, box, free, x = model.objective, model.box, model.free, sample.x
    units = (
        np.eye(len(x))[free] if len(free) == len(x) else (free[:, None] == np.arange(len(x))) * 1.0
    )
    if callable(objective.hessian):
        given = objective.hessian(x, np.ones(1))
        hessian = np.array([(given @ unit)[free] for unit in units]).reshape(len(free), len(free))
    elif objective.differences is None:
        steps = box.fitted(x, (100 * EPS) ** 0.5 * box.sizes(x))[free]

        def change(step: Array) -> Array:
            moved = box.clip(x + step)
            objective.uncounted(moved)
            return (np.ones(1) @ objective.given_jacobian(moved) - sample.gradient)[free]

        changes = [change(step * unit) / step for step, unit in zip(steps, units, strict=True)]
        hessian = np.array(changes).reshape(len(free), len(free))
    else:
        hessian = _from_values(model, sample, units)
    return (hessian + hessian.T) / 2


def _from_values(model: Model, sample: Sample, units: Array) -> Array:
    """By second differences, each step just long enough to stand well clear of the noise."""
    objective, box, x = model.objective, model.box, sample.x
    error = model.errors(sample).item(0)

    def rise(step: Array) -> float:
        return objective.uncounted(box.clip(x + step)).item() - sample.fun

    steps, rises = np.zeros(units.shape), np.zeros(len(units))
    hessian = np.zeros((len(units), len(units)))
    for k, unit in enumerate(units):
        relative = EPS ** (1 / 3)
        for _ in range(STEP_TRIALS):
            steps[k] = box.fitted(x, 2 * relative * box.sizes(x) * unit) / 2
            rises[k] = rise(steps[k])
            hessian[k, k] = rise(2 * steps[k]) - 2 * rises[k]
            if abs(hessian[k, k]) > BENT * 100 * error or relative >= LONGEST_STEP:
                break
            relative = min(10 * relative, LONGEST_STEP)
        for j in range(k):
            hessian[k, j] = hessian[j, k] = rise(steps[k] + steps[j]) - rises[k] - rises[j]
    lengths = steps.sum(axis=1)
    return hessian / lengths / lengths[:, None]
