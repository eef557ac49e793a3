"""Checking that the workers' copy of a function gives the caller's values."""

from collections.abc import Callable

import numpy as np

from .._numbers import Array

SUM_ROUNDING = 1e-9  # Of the terms that make up a value, however they are summed.
SAME_IN_WORKERS = 1e-6  # Relative. It allows for single precision, and for other processors.
NOISE_SAMPLES = 4
NOISE_STEP = 1e-10  # Relative. Only noise shows in second differences over so short a step.
NOISE_ALLOWANCE = 100.0


def require_same(
    theirs: Array, function: Callable[[Array], Array], x: Array, margin: Array, towards: Array
) -> None:
    """Raise unless the workers' values at x are the caller's, up to rounding and noise.

    `towards` is another point within the bounds. Noise is measured on the way to it, since a
    function with a cache would only repeat itself at x.
    """
    own = function(x)
    differs = ~np.isclose(
        theirs, own, SAME_IN_WORKERS, np.nan_to_num(np.abs(margin)), equal_nan=True
    )
    if differs.any():
        way = (towards - x).real
        relative = np.abs(way[way != 0]) / np.maximum(np.abs(x), np.abs(towards))[way != 0]
        step = way * NOISE_STEP / relative.max(initial=NOISE_STEP * (NOISE_SAMPLES + 1))
        values = [own, *(function(x + k * step) for k in range(1, NOISE_SAMPLES + 1))]
        noise = np.fmax.reduce(np.abs(np.diff(values, 2, axis=0)))
        differs &= ~(np.abs(theirs - own) <= NOISE_ALLOWANCE * noise)
    if differs.any():
        k = differs.argmax()
        raise ValueError(
            f"The workers computed {theirs[k]} where this process computes {own[k]}. Their copy "
            "of the functions lacks what was set in a module at run time, or has changed since the "
            "solve began. Pass fixed values in `args` or a closure, or pass the `map` of your own "
            "pool of threads or forks as `workers`"
        )
