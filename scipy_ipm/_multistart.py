"""Many local solves, from starts spread over the bounds."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from ._autodiff.arguments import with_autodiff
from ._diagnostics.progress import StartBar
from ._interface.arguments import Arguments
from ._interface.constraints import listed
from ._interface.limits import NO_LIMIT, read_bounds, read_start, read_steps
from ._interface.minima import gathered
from ._interface.options import InterfaceOptions, read_options
from ._interface.starts import read_starts, sample_starts
from ._interface.workers import Portable, can_be_sent, resolved, unsendable, worker_map
from ._methods import METHODS
from ._minimize import method_name
from ._numbers import Array
from ._options import Options
from ._solve import attach_result, solve

FIRST_SECONDS = 1e-9  # With no time left at all, the first start still gives a result.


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

    The first arguments are those of `minimize`. The option ``max_time`` covers the whole search,
    and the other limits each start. See ``docs/multistart.md``.

    Parameters
    ----------
    starts : int or array_like, shape (k, n), optional
        A count, of which `x0` is the first, or the points themselves.
    rng : int or numpy.random.Generator, optional
        The seed for the starts.
    workers : int or map-like callable, optional
        Processes (-1 for all cores), or such as Dask's ``client.map``. It changes no result.

    Returns
    -------
    OptimizeResult
        The best, with ``minima`` (best first, each with its ``hits``), ``failures`` (counts by
        status) and ``total_nfev``.

    Examples
    --------
    >>> from scipy_ipm import multistart
    >>> result = multistart(lambda x: (x[0] ** 2 - 1) ** 2 + x[0], [1], bounds=[(-2, 2)], rng=0)
    >>> [found.x.round(2) for found in result.minima]
    [array([-1.11]), array([0.84])]
    """
    name = method_name(method)
    if name is not None and name not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, or None; not {method!r}")
    first, (settings, extra) = read_start(x0), read_options(options, tol)
    wanted = read_starts(starts, len(first))
    lower, upper, given_bounds = read_bounds(bounds, first, NO_LIMIT)
    limits = None if bounds is None else Bounds(*given_bounds)
    given = Arguments(fun, first, args, jac, hess, hessp, limits, listed(constraints))
    given = with_autodiff(given, extra)  # Here, so that the starts share what is compiled.
    deadline, quiet = time.time() + settings.max_time, dataclasses.replace(extra, progress=False)
    task = _LocalSolve(name, given, callback, settings, quiet, deadline, np.geterr())

    runs: list[OptimizeResult | None] = []
    points = first[None] if isinstance(wanted, int) else wanted
    bar = StartBar(wanted if isinstance(wanted, int) else len(wanted)) if extra.progress else None

    def keep(run: OptimizeResult | None) -> None:
        runs.append(run)
        if bar is not None:
            bar.show(run)

    try:
        with worker_map(workers, "workers") as spread:
            if isinstance(wanted, int):
                sizes = read_steps(extra.x_scale, len(first), "option 'x_scale'")
                if sizes is None:
                    sizes = np.abs(first)
                    if np.isinf(upper - lower)[sizes == 0].any():  # Only a solve can tell its size.
                        keep(run := next(_solve_each(task, points, None)))
                        sizes = sizes if run is None else np.maximum(sizes, _sizes_from(run))
                others = sample_starts(
                    wanted - 1,
                    first,
                    np.where(sizes, sizes, 1.0),
                    lower,
                    upper,
                    np.random.default_rng(rng),
                )
                points = np.vstack((first, others))
            for run in _solve_each(task, points[len(runs) :], spread):
                keep(run)
    except (Exception, KeyboardInterrupt) as caught:
        error = caught.args[0] if isinstance(caught, _Stopped) else caught
        if (so_far := gathered(runs, points)) is not None:
            attach_result(error, so_far)
        raise error  # noqa: B904
    finally:
        if bar is not None:
            bar.close()
    return gathered(runs, points) or gathered(
        [task.within(FIRST_SECONDS, points[0]), *runs[1:]], points
    )


def _sizes_from(run: OptimizeResult) -> Array:
    """A variable that the solve hardly moved from zero shows no size."""
    x = np.abs(run.x) * run.success
    return np.where(x > 1e-6 * max(x.max(), run.nit <= 1), x, 0.0)


class _Stopped(Exception):
    """Carries a `StopIteration`, which would end a map in silence."""


@dataclasses.dataclass(frozen=True)
class _LocalSolve:
    method: str | None
    given: Arguments
    callback: Any
    options: Options
    extra: InterfaceOptions
    deadline: float
    errstate: Any

    def __call__(self, x: Array) -> OptimizeResult | None:
        """None if the time is up."""
        left = self.deadline - time.time()
        try:
            return self.within(left, x) if left > 0 else None
        except StopIteration as stop:
            raise _Stopped(stop) from None

    def within(self, seconds: float, x: Array) -> OptimizeResult:
        options = dataclasses.replace(self.options, max_time=seconds)
        with np.errstate(**self.errstate):
            result = solve(
                self.method, self.given._replace(x0=x), self.callback, options, self.extra
            )
        result.pop("hess_inv", None)  # Sending it back would measure it, for every start.
        return result


def _solve_each(
    task: _LocalSolve, points: Array, spread: Callable[..., Any] | None
) -> Iterator[OptimizeResult | None]:
    try:
        values = map(task, points) if spread is None else spread(Portable(task), list(points))
        yield from map(resolved, values)
    except Exception as error:
        if spread is None or can_be_sent(task):
            raise
        raise unsendable("The problem") from error
