"""Reading an earlier result as the option `warm_start`."""

from typing import Any

import numpy as np

from .._interface.functions import as_numbers
from .._interior.warm_start import WarmStart
from .._linalg.matrices import is_finite
from .._problem.model import Model
from .record import Solution
from .result import read_result

NAME = "option 'warm_start'"


class OtherProblemError(ValueError):
    """The earlier result has other constraints."""


def read_earlier(earlier: Any, name: str = NAME) -> Solution:
    try:
        return earlier if isinstance(earlier, Solution) else read_result(earlier, name)
    except (TypeError, LookupError, AttributeError):
        raise ValueError(f"{name} must be an earlier result, with fields x and v") from None


def read_warm_start(given: Any, model: Model, x0: Any) -> WarmStart:
    """A run that goes on from `last_x` takes the multipliers that belong there."""
    earlier, n = read_earlier(given), len(model.box.lower)
    details, sizes = earlier.details, [constraint.size for constraint in model.constraints]
    if len(earlier.x) != n:
        raise ValueError(f"{NAME} comes from a problem with {len(earlier.x)} variables, not {n}")
    # A result of trust-constr does not say whether its last block belongs to the bounds.
    if earlier.sizes != sizes and (earlier.status is not None or earlier.sizes != [*sizes, n]):
        raise OtherProblemError(
            f"{NAME} has multipliers for constraints of sizes {earlier.sizes}, not {sizes}"
        )
    v, mu, m = earlier.v, details.get("barrier_parameter", 0.0), sum(sizes)
    if details.get("last_v") is not None and np.array_equal(details["last_x"], x0):
        v = np.concatenate([*details["last_v"], np.zeros(n)])
        mu = details["history"]["barrier_parameter"][-1]
    hessian, v = details.get("hess_approx", ()), v if is_finite(v) else np.nan_to_num(v)
    hessian = as_numbers(hessian, NAME) if np.shape(hessian) == (n, n) else None
    scales = as_numbers(() if earlier.scales is None else earlier.scales, NAME)
    is_sound = scales.shape == (n,) and is_finite(scales) and np.count_nonzero(scales > 0) == n
    return WarmStart(v[:m], v[m : m + n], float(mu), hessian, scales if is_sound else None)
