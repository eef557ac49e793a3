"""Gathering the runs from many starts into one result."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.optimize import OptimizeResult

from .._numbers import Array
from .._status import Status

SAME_POINT = 1e-3  # Relative to each variable's size.
SMALL_START = 0.25  # The quantile of a variable's starts, below which it counts as near zero.
FEASIBLE = 1e-7


def gathered(runs: Sequence[OptimizeResult | None], starts: Array) -> OptimizeResult | None:
    """The best run, with the distinct minima. A run is None if no time was left for it."""
    finished = [run for run in runs if run is not None]
    if not finished:
        return None
    solved = sorted((run for run in finished if run.success), key=lambda run: run.fun)
    minima = _distinct(solved, starts)
    failures = Counter(
        Status.LIMIT_REACHED if r is None else r.status for r in runs if r is None or not r.success
    )
    best = minima[0] if minima else OptimizeResult(min(finished, key=_rank), hits=0)
    total = sum(run.nfev for run in finished)
    return OptimizeResult(best, minima=minima, failures=dict(failures), total_nfev=total)


def _rank(run: OptimizeResult) -> tuple[float, ...]:
    return tuple(np.nan_to_num([max(run.constr_violation, FEASIBLE), run.fun], nan=np.inf))


def _distinct(solved: list[OptimizeResult], starts: Array) -> list[OptimizeResult]:
    magnitudes = np.abs(starts)
    typical = np.quantile(magnitudes, SMALL_START, axis=0, method="higher")
    typical = np.where(typical > 0, typical, magnitudes.max(axis=0))
    minima: list[OptimizeResult] = []
    for run in solved:
        for known in minima:
            sizes = np.maximum(np.abs(known.x), np.where(typical > 0, typical, 1.0))
            # Starts that are close together, far from zero, show a finer unit than x itself.
            spread = np.ptp(starts, axis=0)
            sizes = np.where(spread > 0, np.minimum(sizes, spread), sizes)
            if (np.abs(run.x - known.x) <= SAME_POINT * sizes).all():
                known.hits += 1
                break
        else:
            minima.append(OptimizeResult(run, hits=1))
    return minima
