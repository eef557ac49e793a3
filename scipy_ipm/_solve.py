"""One solve from start to end: translate, run the methods, build the result."""

import time
from contextvars import copy_context
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._diagnostics.log import print_iteration, print_summary
from ._interface.arguments import Arguments, translate
from ._interface.callback import Callback, read_callback
from ._interface.options import InterfaceOptions
from ._interface.result import Results
from ._interface.warm_start import read_warm_start
from ._interface.workers import worker_map
from ._interior.iterate import Iterate
from ._interior.monitor import Monitor
from ._interior.warm_start import WarmStart
from ._numbers import Array
from ._options import Options
from ._problem.function import NotFiniteError
from ._run import Run, move_inside
from ._status import Status


def solve(
    method: str | None, given: Arguments, callback: Any, options: Options, extra: InterfaceOptions
) -> OptimizeResult:
    started, context = time.perf_counter(), copy_context()
    stop = None if callback is None else read_callback(callback, np.geterr())
    # Overflow and NaN at trial points are handled, not warned of. User code keeps its settings.
    with worker_map(extra.workers) as mapper, np.errstate(all="ignore"):
        model, x = translate(given, extra, mapper, context)
        earlier = None if extra.warm_start is None else read_warm_start(extra.warm_start, model)
        results = Results(model, given.bounds is not None, extra.sparse_jacobian, started)
        result = _solve_model(method, results, x, earlier, stop, options)
    if options.verbose:
        print_summary(result)
    return result


def _solve_model(
    method: str | None,
    results: Results,
    x: Array,
    earlier: WarmStart | None,
    stop: Callback | None,
    options: Options,
) -> OptimizeResult:
    def observe(monitor: Monitor, iterate: Iterate) -> bool:
        if options.verbose >= 2:
            print_iteration(monitor.history[-1])
        if stop is None or not monitor.nit:
            return False
        return stop(iterate.point.user.x, lambda: results.state(iterate, monitor))

    model = results.model
    try:
        if not model.is_inside(x):
            (status, iterate, limit), _ = move_inside(model, x, options, results.tally)
            x = iterate.point.user.x
            if not model.is_inside(x):
                status = status if status is Status.LIMIT_REACHED else Status.INFEASIBLE
                return results.unstarted(x, method, status, limit)
            model.box.start[:] = x
        run = Run(model, x, options, results.tally, observe)
    except NotFiniteError as error:
        return results.unstarted(x, method, Status.NOT_FINITE, f"{error} at the starting point")
    return results.final(run.solve(method, earlier), run.monitor, run.curvature)
