"""Many local solves, from starts spread over the bounds."""

import time
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from .._autodiff.arguments import with_autodiff
from .._diagnostics.progress import Bar
from .._interface.arguments import Arguments
from .._interface.bounds import INFINITE_BOUND, read_bounds, read_start, read_steps
from .._interface.constraints import listed
from .._interface.functions import UserStop
from .._interface.options import read_options
from .._minimize import read_method
from .._numbers import Array
from .._solution.record import Solution
from .._solve import Task, attach_result
from .._workers.workers import Workers, worker_map
from .minima import Minima
from .starts import read_rng, read_starts, sample_starts
from .terrain import Search, Terrain


def multistart(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    starts: int | ArrayLike = 16,
    rng: Any = None,
    workers: int | Callable[..., Any] | None = None,
) -> OptimizeResult:
    """Run `minimize` from many starts, and list the distinct local minima.

    The option ``max_time`` applies to the whole search, and the other limits apply to each start.
    See ``docs/multistart.md``.

    Parameters
    ----------
    fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        As for `minimize`, except that `method` cannot be one of SciPy's.
    starts : int or array_like, shape (k, n), optional
        The number of starts, of which `x0` is the first, or the points themselves.
    rng : int or numpy.random.Generator, optional
        The seed for the starts, or a generator whose state decides them.
    workers : int or map-like callable, optional
        A number of processes (-1 for all cores), or a map such as Dask's ``client.map``, to run
        the starts in parallel. It does not change the result.

    Returns
    -------
    OptimizeResult
        That of the best start, with the extra fields ``minima`` (best first, each with its
        ``hits``), ``failures`` (counts by status) and ``total_nfev``.

    Examples
    --------
    >>> from scipy_ipm import multistart
    >>> result = multistart(lambda x: (x[0] ** 2 - 1) ** 2 + x[0], [1], bounds=[(-2, 2)], rng=0)
    >>> [found.x.round(2) for found in result.minima]
    [array([-1.11]), array([0.84])]
    """
    name, first, (settings, extra) = read_method(method), read_start(x0), read_options(options, tol)
    wanted = read_starts(starts, len(first))
    lower, upper, given_bounds = read_bounds(bounds, first, INFINITE_BOUND)
    bounds = None if bounds is None else Bounds(*given_bounds)
    given = Arguments(fun, first, args, jac, hess, hessp, bounds, listed(constraints))
    given = with_autodiff(given, extra, settings.max_time)  # So the starts share what is compiled.
    task = Task(name, callback, settings, extra).changed(progress=False)
    search = Search(task, given, time.time() + settings.max_time, np.geterr())

    generator, minima = read_rng(rng), Minima(settings.gtol)
    count = wanted if isinstance(wanted, int) else len(wanted)
    bar = Bar(extra.progress, "multistart", "starts", count)

    def keep(run: Solution | None, start: Array) -> None:
        if run is None:
            minima.skipped += 1
        else:
            minima.add(run, start, Terrain(search, run))
        bar.advance(1, f"best={minima.least:.8g}" if minima.least < np.inf else "")

    try:
        with closing(bar), worker_map(workers, "workers") as pool:
            if isinstance(points := wanted, int):
                given_scales = read_steps(extra.x_scale, len(first), "option 'x_scale'")
                scales = np.abs(first) if given_scales is None else given_scales
                if np.isinf(upper - lower)[scales == 0].any():  # Only a solve can tell its scale.
                    keep(run := search(first), first)
                    scales = scales if run is None else np.maximum(scales, _scales_from(run))
                points = sample_starts(count, first, scales, lower, upper, generator)
            left = points[bar.done :]
            with closing(_solve_each(search, left, pool)) as runs:
                for run, start in zip(runs, left, strict=True):
                    keep(run, start)
        if minima.skipped == count:  # With no time at all, the first start still gives a result.
            minima.skipped -= 1
            minima.add(run := search.run(points[0]), points[0], Terrain(search, run))
    except (Exception, KeyboardInterrupt) as caught:
        error: Any = caught.unwrap() if isinstance(caught, UserStop) else caught
        if (so_far := minima.result()) is not None:
            attach_result(error, so_far)
        raise error  # noqa: B904
    finally:
        error = None  # Its traceback holds this frame, which would make a cycle.
    return minima.result()


def _scales_from(run: Solution) -> Array:
    """A variable that the solve hardly moved from zero shows no scale."""
    x = np.abs(run.x) * run.success
    return np.where(x > 1e-6 * max(x.max(), run.details["nit"] <= 1), x, 0.0)


def _solve_each(
    search: Search, points: Array, pool: Workers | None
) -> Generator[Solution | None, None, None]:
    if pool is None:
        yield from map(search, points)
        return
    with closing(pool.map(search, list(points))) as runs:
        for run in runs:
            if run is not None and np.isfinite(run.fun) and pool.is_check_due(search):
                Terrain(search, run).require_same_run(points)
            yield run
