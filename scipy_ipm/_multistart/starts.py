"""The starting points of `multistart`."""

import copy
import math
from numbers import Integral
from typing import Any

import numpy as np

from .._interface.functions import as_numbers
from .._numbers import Array

HALF_WIDTH = 2.0  # Where there is no bound, in typical scales either side of x0.
LOGARITHMIC_RATIO = 1e3  # Positive bounds with a greater ratio are sampled on a logarithmic scale.
SEED_BYTES = 16


def read_starts(starts: Any, n: int) -> int | Array:
    """Return a count, or an array with one row for each start."""
    problem = f"starts must be a positive count, or finite points as an array of shape (k, {n})"
    if isinstance(starts, Integral) and not isinstance(starts, bool) and int(starts) > 0:
        return int(starts)
    try:
        points = np.array(as_numbers(starts, "starts"), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(problem) from error
    points = points[:, None] if n == 1 and points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] != n or not len(points) or not np.isfinite(points).all():
        raise ValueError(f"{problem}, not {starts!r:.80}")
    return points


def read_rng(rng: Any) -> np.random.Generator:
    """Make a generator of our own, since SciPy's samplers would ignore the user's state."""
    if isinstance(rng, np.random.BitGenerator):
        rng = np.random.Generator(rng)
    if isinstance(rng, np.random.Generator | np.random.RandomState):
        rng = int.from_bytes(rng.bytes(SEED_BYTES))
    try:
        return np.random.default_rng(copy.deepcopy(rng))  # A seed sequence changes with use.
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, an integer of at least 0 or a NumPy generator, not {rng!r:.80}"
        ) from None


def sample_starts(
    count: int, x0: Array, scales: Array, lower: Array, upper: Array, rng: np.random.Generator
) -> Array:
    """Return x0, and then points spread evenly within the bounds. A scale of zero counts as 1."""
    from scipy.stats import qmc  # Only here, since it is slow to import.

    n, others, centre = len(x0), count - 1, np.clip(x0, lower, upper)
    reach = HALF_WIDTH * np.where(scales, scales, 1.0)
    if n <= qmc.Sobol.MAXDIM:
        shares = qmc.Sobol(n, rng=rng).random_base2(math.ceil(math.log2(others or 1)))[:others]
    else:
        shares = qmc.LatinHypercube(n, rng=rng).random(others)
    is_boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(is_boxed, lower, np.maximum(lower, centre - reach))
    high = np.where(is_boxed, upper, np.minimum(upper, centre + reach))
    points = low + shares * (high - low)
    is_wide = is_boxed & (low > 0) & (high > LOGARITHMIC_RATIO * low)
    points[:, is_wide] = low[is_wide] * (high[is_wide] / low[is_wide]) ** shares[:, is_wide]
    return np.vstack((x0, np.clip(points, lower, upper)))
