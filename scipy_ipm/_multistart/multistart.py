"""Many local solves, from starts spread over the bounds."""

import dataclasses
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from contextvars import copy_context
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

from .._autodiff.arguments import with_autodiff
from .._diagnostics.progress import StartBar
from .._interface.arguments import Arguments
from .._interface.bounds import INFINITE_BOUND, read_bounds, read_start, read_steps
from .._interface.constraints import listed
from .._interface.functions import UserStop
from .._interface.options import InterfaceOptions, read_options
from .._methods import METHODS
from .._minimize import method_name
from .._numbers import Array
from .._options import Options
from .._problem.budget import LimitError
from .._solve import attach_result, solve
from .._workers.agreement import CopyDiffersError
from .._workers.workers import Workers, worker_map
from .minima import Minima
from .readings import Readings, require_same_run
from .starts import read_rng, read_starts, sample_starts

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
    name = method_name(method)
    if name is not None and name not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, or None; not {method!r}")
    first, (settings, extra) = read_start(x0), read_options(options, tol)
    wanted = read_starts(starts, len(first))
    lower, upper, given_bounds = read_bounds(bounds, first, INFINITE_BOUND)
    bounds = None if bounds is None else Bounds(*given_bounds)
    given = Arguments(fun, first, args, jac, hess, hessp, bounds, listed(constraints))
    given = with_autodiff(given, extra, settings.max_time)  # So the starts share what is compiled.
    deadline, quiet = time.time() + settings.max_time, dataclasses.replace(extra, progress=False)
    task = _LocalSolve(name, given, callback, settings, quiet, deadline, np.geterr())

    generator, minima = read_rng(rng), Minima(settings.gtol)
    points = first[None] if isinstance(wanted, int) else wanted
    bar = StartBar(wanted if isinstance(wanted, int) else len(wanted)) if extra.progress else None

    def keep(run: OptimizeResult | None, start: Array) -> None:
        if run is None:
            minima.skipped += 1
        else:
            minima.add(run, start, _Terrain(task, run, minima))
        if bar is not None:
            bar.show(run)

    try:
        with worker_map(workers, "workers") as pool:
            done = 0
            if isinstance(wanted, int):
                scales = read_steps(extra.x_scale, len(first), "option 'x_scale'")
                if scales is None:
                    scales = np.abs(first)
                    if np.isinf(upper - lower)[
                        scales == 0
                    ].any():  # Only a solve can tell its scale.
                        keep(run := task(first), first)
                        done = 1
                        scales = scales if run is None else np.maximum(scales, _scales_from(run))
                scales = np.where(scales, scales, 1.0)
                others = sample_starts(wanted - 1, first, scales, lower, upper, generator)
                points = np.vstack((first, others))
            with closing(_solve_each(task, points[done:], pool)) as runs:
                for run, start in zip(runs, points[done:], strict=True):
                    keep(run, start)
        if minima.result() is None:
            run = task.within(FIRST_SECONDS, points[0])
            minima.skipped -= 1
            minima.add(run, points[0], _Terrain(task, run, minima))
    except (Exception, KeyboardInterrupt) as caught:
        error: Any = caught.unwrap() if isinstance(caught, UserStop) else caught
        if (so_far := minima.result()) is not None:
            attach_result(error, so_far)
        raise error  # noqa: B904
    finally:
        error = None  # Its traceback holds this frame, which would make a cycle.
        if bar is not None:
            bar.close()
    return minima.result()


def _scales_from(run: OptimizeResult) -> Array:
    """A variable that the solve hardly moved from zero shows no scale."""
    x = np.abs(run.x) * run.success
    return np.where(x > 1e-6 * max(x.max(), run.nit <= 1), x, 0.0)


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
        except StopIteration as stop:  # It would end a map in silence.
            raise UserStop(stop) from None

    def within(self, seconds: float, x: Array) -> OptimizeResult:
        options = dataclasses.replace(self.options, max_time=seconds)
        with np.errstate(**self.errstate):
            result = solve(
                self.method, self.given._replace(x0=x), self.callback, options, self.extra
            )
        result.pop("hess_inv", None)  # Sending it back would measure it, for every start.
        return result


class _Terrain:
    """The calls that compare a run with the others. They come out of what its limits have left."""

    def __init__(self, task: _LocalSolve, run: OptimizeResult, minima: Minima) -> None:
        self._task, self._minima = task, minima
        self._calls_left = task.options.maxfun - run.nfev
        self._readings = Readings(task.given, run, copy_context())

    def joined(self, blocks: list[Array]) -> Array:
        return self._readings.joined(blocks)

    def at(self, x: Array) -> tuple[float | None, Array]:
        self._require_budget()
        fun, constr = self._readings.at(x)
        self._spend(fun is not None)
        return fun, constr

    def lowest_on(self, plane: LinearConstraint, start: Array) -> OptimizeResult:
        self._require_budget()
        task = self._task
        run = dataclasses.replace(
            task,
            given=task.given._replace(constraints=[*task.given.constraints, plane]),
            callback=None,
            options=dataclasses.replace(task.options, verbose=0, maxfun=self._calls_left),
            extra=dataclasses.replace(task.extra, warm_start=None),
        )(start)
        if run is None:
            raise LimitError("max_time")
        self._spend(run.nfev)
        return run

    def _require_budget(self) -> None:
        if self._calls_left < 1 or time.time() >= self._task.deadline:
            raise LimitError

    def _spend(self, calls: int) -> None:
        self._calls_left -= calls
        self._minima.nfev += calls


def _solve_each(
    task: _LocalSolve, points: Array, pool: Workers | None
) -> Generator[OptimizeResult | None, None, None]:
    if pool is None:
        yield from map(task, points)
        return
    done = 0
    try:
        with closing(pool.map(task, list(points))) as runs:
            for run in runs:
                # A copy that forks could replace must not supply even one wrong run.
                has_value = run is not None and np.isfinite(run.fun)
                if has_value and (pool.is_check_due(task) or pool.has_forks_in_reserve):
                    require_same_run(task.given, run, points)
                yield run
                done += 1
    except CopyDiffersError:
        if not pool.switch_to_forks(task):
            raise
    if done < len(points):
        yield from _solve_each(task, points[done:], pool)
