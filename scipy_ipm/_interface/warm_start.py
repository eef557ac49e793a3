"""Reading an earlier result as the option `warm_start`."""

from typing import Any

import numpy as np

from .._interior.warm_start import WarmStart
from .._linalg.matrices import is_finite
from .._problem.model import Model
from .functions import as_numbers


class OtherProblemError(ValueError):
    """The earlier result has other constraints."""


def read_warm_start(earlier: Any, model: Model, x0: Any) -> WarmStart:
    """A run that goes on from `last_x` takes the multipliers that belong there."""
    name = "option 'warm_start'"
    try:
        x, blocks, mu = earlier["x"], list(earlier["v"]), earlier.get("barrier_parameter", 0.0)
    except (TypeError, KeyError, IndexError):
        raise ValueError(f"{name} must be an earlier result, with fields x and v") from None
    if earlier.get("last_v") is not None and np.array_equal(earlier["last_x"], x0):
        blocks, mu = list(earlier["last_v"]), earlier["history"]["barrier_parameter"][-1]
    n, sizes = len(model.box.lower), [constraint.size for constraint in model.constraints]
    if np.size(x) != n:
        raise ValueError(f"{name} comes from a problem with {np.size(x)} variables, not {n}")
    blocks = [as_numbers(block, name).ravel() for block in blocks]
    blocks = [block if is_finite(block) else np.nan_to_num(block) for block in blocks]
    has_bounds = earlier.get("has_bounds", len(blocks) > len(sizes))
    on_bounds = blocks.pop() if has_bounds and blocks else np.zeros(n)
    found = [len(block) for block in blocks]
    if found != sizes or len(on_bounds) != n:
        raise OtherProblemError(
            f"{name} has multipliers for constraints of sizes {found}, not {sizes}"
        )
    hessian = earlier.get("hess_approx")
    hessian = (
        as_numbers(hessian, name) if hessian is not None and np.shape(hessian) == (n, n) else None
    )
    scales = as_numbers(earlier.get("x_scale", ()), name)
    is_sound = scales.shape == (n,) and is_finite(scales) and np.count_nonzero(scales > 0) == n
    multipliers = np.concatenate([np.zeros(0), *blocks])
    return WarmStart(multipliers, on_bounds, float(mu), hessian, scales if is_sound else None)
