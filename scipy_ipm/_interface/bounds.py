"""Reading `x0`, `bounds`, and anything else that has one number for each variable or constraint."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._linalg.matrices import is_finite
from .._numbers import Array
from .functions import as_numbers

INFINITE_BOUND = 1e19  # As in most modelling systems, a bound this large means none.
SAME_ORDER = 1e-6


def read_start(x0: Any) -> Array:
    x = np.atleast_1d(as_numbers(x0, "x0"))
    if x.ndim != 1:
        raise ValueError(f"'x0' must only have one dimension, not shape {x.shape}")
    if not x.size:
        raise ValueError("x0 must have at least one entry")
    if not is_finite(x):
        bad = np.flatnonzero(~np.isfinite(x))[0]
        raise ValueError(f"x0 must be finite, but x0[{bad}] is {x[bad]}")
    return x


def broadcast(given: Any, size: int, name: str) -> Array:
    values = as_numbers(given, name).ravel()
    if len(values) == size:
        return values
    if len(values) != 1:
        raise ValueError(f"{name} must be one number or have {size} entries, not {len(values)}")
    return values.repeat(size)


def read_steps(given: Any, n: int, name: str) -> Array | None:
    if given is None:
        return None
    steps = np.abs(broadcast(given, n, name))
    if not np.all((steps > 0) & np.isfinite(steps)):
        raise ValueError(f"{name} must be finite and not zero")
    return steps


def read_lb_ub(
    lb: Any, ub: Any, start: Array, name: str, item: str, infinite_bound: float
) -> tuple[Array, Array, Array]:
    """The lower and upper bounds. With them come both as given, stacked.

    A huge bound is none, unless the other bound or the value at the start is of its order.
    """
    size = len(start)
    given = np.array((broadcast(lb, size, f"{name}.lb"), broadcast(ub, size, f"{name}.ub")))
    lower, upper = np.fmax(given[0], -np.inf), np.fmin(given[1], np.inf)  # NaN too is no bound.
    if np.count_nonzero((np.abs(given) >= infinite_bound) & np.isfinite(given)):
        lowest, highest = np.fmin(start, upper) / SAME_ORDER, np.fmax(start, lower) / SAME_ORDER
        lower[(lower <= -infinite_bound) & (lower < lowest)] = -np.inf
        upper[(upper >= infinite_bound) & (upper > highest)] = np.inf
    impossible = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if np.count_nonzero(impossible):
        k = impossible.argmax()
        raise ValueError(
            f"{name}: no value of {item} {k} lies between its lower bound {lower[k]} "
            f"and its upper bound {upper[k]}"
        )
    return lower, upper, given


def read_bounds(bounds: Any, x0: Array, infinite_bound: float) -> tuple[Array, Array, Array]:
    if bounds is None:
        given = np.full((2, len(x0)), np.inf)
        given[0] = -np.inf
        return given[0], given[1], given
    lb, ub = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _from_pairs(bounds, len(x0))
    lower, upper, given = read_lb_ub(lb, ub, x0, "bounds", "variable", infinite_bound)
    no_interior = np.nextafter(lower, upper) == upper
    return lower, np.where(no_interior, lower, upper), given


def _from_pairs(bounds: Any, n: int) -> tuple[Any, Any]:
    if not isinstance(bounds, Iterable):
        raise TypeError(f"bounds must be a Bounds or (min, max) pairs, not {bounds!r:.80}")
    lower, upper = [], []
    for k, pair in enumerate(bounds):
        try:
            low, high = pair
        except (TypeError, ValueError) as error:
            raise type(error)(f"bounds[{k}] must be a (min, max) pair, not {pair!r:.80}") from None
        lower.append(-np.inf if low is None else low)
        upper.append(np.inf if high is None else high)
    if len(lower) not in (1, n):
        raise ValueError(f"bounds must have {n} (min, max) pairs, as x0 has, not {len(lower)}")
    return lower, upper
