"""Reading `x0`, `bounds`, and anything else that has one number for each variable or constraint."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from .._linalg.matrices import is_finite
from .._numbers import NEGLIGIBLE, Array, largest_finite
from .functions import as_numbers

INFINITE_BOUND = 1e19  # As in most modelling systems, a bound this large means none.
SAME_ORDER = 1e-6
EQUAL_BOUNDS = 1e-14  # Bounds with a smaller relative difference are equal but for rounding.


def read_start(x0: Any) -> Array:
    x = np.atleast_1d(as_numbers(x0, "x0"))
    if isinstance(x0, list | tuple) and x.ndim == 1 and len(x) != len(x0):
        raise ValueError(
            "x0 must be one vector, not a list of arrays. Join them, and split x again"
        )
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


class GivenBounds(NamedTuple):
    """Checked bounds, which hold for any start. Their arrays are shared, and never changed."""

    given: Array
    """The lower and the upper as they were given, stacked."""
    lower: Array
    upper: Array
    largest: float
    """The size of the largest that is finite."""

    def at(self, start: Array, infinite_bound: float) -> tuple[Array, Array]:
        """A huge bound is none, unless the other or the value at the start is of its order."""
        lower, upper = self.lower, self.upper
        if self.largest < infinite_bound:
            return lower, upper
        lowest, highest = np.fmin(start, upper) / SAME_ORDER, np.fmax(start, lower) / SAME_ORDER
        return (
            np.where((lower <= -infinite_bound) & (lower < lowest), -np.inf, lower),
            np.where((upper >= infinite_bound) & (upper > highest), np.inf, upper),
        )


def read_lb_ub(lb: Any, ub: Any, size: int, name: str, item: str) -> GivenBounds:
    given = np.array((broadcast(lb, size, f"{name}.lb"), broadcast(ub, size, f"{name}.ub")))
    lower, upper = np.fmax(given[0], -np.inf), np.fmin(given[1], np.inf)  # NaN too is no bound.
    # A variable keeps to its bounds exactly, so only a row's may cross by rounding.
    with np.errstate(all="ignore"):
        is_point = (
            np.abs(upper - lower) < EQUAL_BOUNDS * np.minimum(abs(lower), abs(upper)) + NEGLIGIBLE
        )
    upper = np.where(is_point & ((item == "row") | (lower < upper)), lower, upper)
    impossible = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if np.count_nonzero(impossible):
        k = impossible.argmax()
        raise ValueError(
            f"{name}: no value of {item} {k} lies between its lower bound {lower[k]} "
            f"and its upper bound {upper[k]}"
        )
    return GivenBounds(given, lower, upper, largest_finite(given[np.isfinite(given)]))


def check_bounds(bounds: Any, n: int) -> GivenBounds:
    """Those of the variables, in any form that `minimize` takes, or already checked."""
    if isinstance(bounds, GivenBounds):
        return bounds
    lb, ub = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _from_pairs(bounds, n)
    return read_lb_ub(lb, ub, n, "bounds", "variable")


def read_bounds(bounds: Any, x0: Array, infinite_bound: float) -> tuple[Array, Array, Array]:
    """The lower and upper bounds. With them come both as given, stacked."""
    if bounds is None:
        given = np.full((2, len(x0)), np.inf)
        given[0] = -np.inf
        return given[0], given[1], given
    checked = check_bounds(bounds, len(x0))
    return *checked.at(x0, infinite_bound), checked.given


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
