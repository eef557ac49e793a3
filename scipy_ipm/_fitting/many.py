"""`curve_fit` with `axis`: reading what its members share, and what each has of its own."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._batch.driver import Batch
from .._interface.constraints import as_objects
from .._interface.functions import as_numbers
from .._numbers import Array
from .._statuses import Status
from .._stored import Result
from .data import Data
from .least_squares import read_sides
from .members import Fits
from .result import STATUSES
from .single import Curve

CHECKED_AT_ONCE = 2**20  # Entries of the data.


def fit_many(curve: Curve, data: dict[str, Any], start: Any, axis: Any) -> OptimizeResult:
    """`data` are the arguments of `Data.read`. Each field begins with the shape of the members."""
    given, sigma, starts = np.asanyarray(data["ydata"]), data["sigma"], as_numbers(start, "`p0`")
    if not (isinstance(axis, Integral) and -given.ndim <= axis < given.ndim):
        raise ValueError(f"`axis` must be one of the {given.ndim} axes of `ydata`, not {axis!r}")
    y = np.moveaxis(given, axis, -1)
    shape, m, n = y.shape[:-1], y.shape[-1], starts.shape[-1]
    inputs, shared = [_spread(starts, (*shape, n), "`p0`"), y], data | {"ydata": np.arange(m)}
    is_covariance = np.shape(sigma) == (m, m) != given.shape
    if np.ndim(sigma) > 1 and not is_covariance:
        inputs.append(np.moveaxis(_spread(np.asanyarray(sigma), given.shape, "`sigma`"), axis, -1))
        shared["sigma"] = None
    if data["nan_policy"] != "omit" or data["check_finite"]:
        for first in range(0, given.size, CHECKED_AT_ONCE):
            some = given.flat[first : first + CHECKED_AT_ONCE]
            Data.read(None, some, None, data["check_finite"], data["nan_policy"])

    # The shared arguments are checked at a start that is outside the bounds, if any is.
    box = read_sides(curve.keywords["bounds"], n)
    flat = starts.reshape(-1, n) if starts.size else np.clip(np.ones((1, n)), box.lb, box.ub)
    rank = np.isfinite(flat).all(1) * (1 + ((flat < box.lb) | (flat > box.ub)).any(1))
    curve.keywords["constraints"] = as_objects(curve.keywords["constraints"])
    with curve.posed(curve.f, flat[rank.argmax()]) as (task, sample):
        job = Fits(curve, task, sample, shared)
    task = task.changed(
        maxiter=int(min(task.options.iteration_limit, curve.keywords.get("max_nfev") or np.inf))
    )
    blank = {"x": np.full(n, np.nan), "pcov": np.full((n, n), np.nan), "cost": np.nan}
    blank |= {"status": STATUSES[Status.LIMIT_REACHED], "is_doubted": False}

    def view(result: OptimizeResult, is_interrupted: Any) -> OptimizeResult:
        result.status[is_interrupted] = STATUSES[Status.CALLBACK]
        del result["nit"]
        return result if shape else Result({name: part[0, ...] for name, part in result.items()})

    inputs = inputs if shape else [part[None] for part in inputs]
    return Batch(job, task, shape or (1,), inputs).run(blank, view)


def _spread(array: Array, shape: tuple[int, ...], name: str) -> Array:
    try:
        return array if array.shape == shape else np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} of shape {array.shape} does not broadcast to {shape}") from None


def describe_failures(result: OptimizeResult) -> str:
    """Word the one warning of a batch, with its counts and the first member's reason."""
    kinds = {"failed, and are NaN": ~result.success, "have a doubtful `pcov`": result.is_doubted}
    sentences = []
    for what, marks in kinds.items():
        if count := np.count_nonzero(marks):
            first = tuple(map(int, np.unravel_index(marks.argmax(), marks.shape)))
            reason = result.message[first]
            sentences.append(f"{count} of {marks.size} fits {what}. At {first}: {reason}")
    return "\n".join(sentences)
