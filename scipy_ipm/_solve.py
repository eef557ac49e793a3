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
from ._interior.driver import Outcome, run
from ._interior.iterate import Iterate
from ._interior.kept_rows import move_inside
from ._interior.monitor import Monitor
from ._interior.start import cold_start, slack_form_at
from ._interior.warm_start import WarmStart, warm_start
from ._methods import METHODS, default_method
from ._numbers import Array
from ._options import Options
from ._problem.function import NotFiniteError
from ._status import SUCCESSES, Status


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
    model, tally = results.model, results.tally
    try:
        if not model.is_inside(x):
            x = move_inside(model, x, options, tally)
            if not model.is_inside(x):
                return results.unstarted(x, method, Status.INFEASIBLE)
        problem = slack_form_at(model, x, options, tally, is_warm=earlier is not None)
    except NotFiniteError as error:
        return results.unstarted(x, method, Status.NOT_FINITE, f"{error} at the starting point")

    def observe(monitor: Monitor, iterate: Iterate) -> bool:
        if options.verbose >= 2:
            print_iteration(monitor.history[-1])
        if stop is None or not monitor.nit:
            return False
        return stop(iterate.point.user_x, lambda: results.state(iterate, monitor))

    monitor = Monitor(problem, options, observe, results.started)
    try:
        status, iterate = _run_methods(method, monitor, earlier, options)
    except NotFiniteError as error:
        return results.final(monitor.best, monitor, Status.NOT_FINITE, str(error))
    return results.final(iterate, monitor, status, monitor.limit)


def _run_methods(
    method: str | None, monitor: Monitor, earlier: WarmStart | None, options: Options
) -> Outcome:
    """The named method alone, or the default's choices in turn, on one monitor and one budget."""
    problem, mu = monitor.problem, options.initial_barrier_parameter
    start = cold_start(problem, mu) if earlier is None else warm_start(problem, earlier)
    outcomes: list[Outcome] = []
    name = method or default_method(problem, start, [], None)
    while name is not None:
        monitor.enter(name, start)
        outcomes.append(last := run(METHODS[name], start, monitor, options))
        if method is not None:
            break
        name = default_method(problem, last.iterate, monitor.methods, last.status)
        if name is not None and last.status in SUCCESSES:
            start = last.iterate
        elif name is not None:
            problem.curvature.restart()
            start = cold_start(problem, mu)
    return _conclusion(outcomes, monitor)


def _conclusion(outcomes: list[Outcome], monitor: Monitor) -> Outcome:
    last = outcomes[-1]
    if last.status in (Status.CALLBACK, Status.UNBOUNDED):
        return last
    if solved := [outcome for outcome in outcomes if outcome.status in SUCCESSES]:
        return solved[-1]
    if last.status is Status.LIMIT_REACHED:
        return Outcome(last.status, monitor.best)
    if monitor.optimality.is_feasible(monitor.best):
        return Outcome(Status.STALLED, monitor.best)
    return min(outcomes, key=lambda outcome: outcome.iterate.point.infeasibility)
