"""One solve from start to end: translate, run the methods, build the result."""

import time
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._diagnostics.log import print_iteration, print_summary
from ._interface.arguments import Arguments, translate
from ._interface.callback import Callback, read_callback
from ._interface.messages import describe_conflicts, find_conflicts, message
from ._interface.options import InterfaceOptions
from ._interface.result import Results, history_columns, read_warm_start
from ._interface.workers import worker_map
from ._interior.driver import run
from ._interior.iterate import Iterate
from ._interior.kept_rows import move_inside
from ._interior.monitor import Monitor
from ._interior.start import WarmStart, cold_start, warm_start
from ._linalg.kkt import Tally
from ._methods import METHODS, default_sequence
from ._numbers import Array
from ._options import Options
from ._problem.function import NotFiniteError
from ._problem.model import PUSH, WARM_PUSH
from ._problem.slack_form import SlackProblem
from ._status import SUCCESSES, Status
from ._tune import T


def solve(
    method: str | None, given: Arguments, callback: Any, options: Options, extra: InterfaceOptions
) -> OptimizeResult:
    started, errors = time.perf_counter(), np.geterr()
    stop = None if callback is None else read_callback(callback, errors)
    # Overflow and NaN at trial points are handled, not warned of. User code keeps its settings.
    with worker_map(extra.workers) as mapper, np.errstate(all="ignore"):
        model, x = translate(given, extra, mapper, errors)
        earlier = None if extra.warm_start is None else read_warm_start(extra.warm_start, model)
        results = Results(model, given.bounds is not None, extra.sparse_jacobian, Tally(), started)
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
    model, tally = results.model, results.tally

    def observe(monitor: Monitor, iterate: Iterate) -> bool:
        if options.verbose >= 2:
            print_iteration(monitor.history[-1])
        if stop is None or not monitor.nit:
            return False
        return stop(iterate.point.user_x, lambda: results.at(iterate, monitor))

    try:
        if not model.is_inside(x):
            x = move_inside(model, x, options, tally)
        if not model.is_inside(x):
            return _finish(results.without_iterating(x, method or "loqo"), Status.INFEASIBLE, None)
        problem = SlackProblem(model, x, options, tally, T.get("spush", PUSH) if earlier is None else WARM_PUSH)
    except NotFiniteError as error:
        result = results.without_iterating(x, method or "loqo")
        return _finish(result, Status.NOT_FINITE, None, f"{error} at the starting point")

    monitor = Monitor(problem, options, tally, observe, results.started)
    try:
        for name in (method,) if method else default_sequence(problem):
            if earlier is None or monitor.methods:
                start = cold_start(problem, problem.start, options.initial_barrier_parameter)
            else:
                start = warm_start(problem, earlier)
            monitor.enter(name, start)
            status, iterate = run(METHODS[name], start, monitor, options)
            if status not in (Status.STALLED, Status.INFEASIBLE):
                break
        detail = monitor.limit
    except NotFiniteError as error:
        status, detail = Status.NOT_FINITE, str(error)
    if status in (Status.STALLED, Status.LIMIT_REACHED, Status.NOT_FINITE):
        iterate = monitor.best
    return _finish(results.at(iterate, monitor), status, monitor, detail)


def _finish(
    result: OptimizeResult, status: Status, monitor: Monitor | None, detail: str = ""
) -> OptimizeResult:
    result.conflicts = [np.zeros(0, dtype=int) for _ in result.v]
    if status is Status.INFEASIBLE:
        result.conflicts = find_conflicts(result)
        detail = describe_conflicts(result)
    result.update(
        status=status,
        success=status in SUCCESSES,
        message=message(status, detail),
        history=history_columns(monitor.history if monitor else []),
    )
    return result
