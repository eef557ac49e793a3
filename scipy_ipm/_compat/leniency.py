"""Input that SciPy's methods take and `scipy_ipm.minimize` refuses, put in a form that it takes."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._interface.arguments import Arguments
from .._interface.bounds import INFINITE_BOUND, read_bounds
from .._interface.constraints import listed
from .._interface.functions import NotNumbersError, as_numbers
from .._interface.options import READERS

# Below zero, a tolerance is never met and a limit is reached at once, just as at zero.
AT_LEAST_ZERO = ("tol", "ftol", "gtol", "xtol", "barrier_tol", "maxiter", "maxfun", "verbose")
ZERO_IS_DEFAULT = ("eps", "finite_diff_rel_step", "maxcor", "initial_tr_radius")


def lenient_arguments(given: Arguments) -> Arguments:
    is_empty = isinstance(given.constraints, Sized) and not len(given.constraints)
    constraints = [] if is_empty else listed(given.constraints)
    x0, bounds = np.atleast_1d(as_numbers(given.x0, "x0")), given.bounds
    if bounds is not None and x0.ndim == 1 and np.isinf(x0).any():
        lower, upper, as_given = read_bounds(bounds, np.zeros(len(x0)), INFINITE_BOUND)
        x0, bounds = np.clip(x0, lower, upper), Bounds(*as_given)
    return given._replace(x0=x0, bounds=bounds, constraints=constraints)


def lenient_options(options: Any) -> Any:
    if not isinstance(options, Mapping):
        return options
    return {name: lenient_option(name, value) for name, value in options.items()}


def lenient_option(name: str, value: Any) -> Any:
    if value is None:
        return None
    if name == "disp":
        return bool(value)
    if name == "workers":
        return value or None
    if name not in (*AT_LEAST_ZERO, *ZERO_IS_DEFAULT):
        return value
    numbers = as_numbers(value, f"option {name!r}")
    if name in ZERO_IS_DEFAULT:
        return value if numbers.any() else None
    if numbers.size != 1:
        raise NotNumbersError(f"option {name!r} must be one number, not {value!r:.80}")
    return None if np.isnan(numbers).all() else np.maximum(numbers, 0.0).item()


def is_readable(name: str, value: Any) -> bool:
    """Whether it is one of our options, with a value that suits it."""
    try:
        READERS[name](name, value)
    except (KeyError, ValueError):
        return False
    return True
