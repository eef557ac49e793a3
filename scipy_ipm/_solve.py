"""One solve from start to end: translate, run the methods, build the result."""

import time
from collections.abc import Callable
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
from ._interior.driver import Driver
from ._interior.iterate import Iterate
from ._interior.kept_rows import move_inside
from ._interior.monitor import Monitor
from ._interior.optimality import Optimality
from ._interior.start import cold_start, slack_form_at
from ._interior.termination import Outcome, Termination, conclusion
from ._interior.warm_start import WarmStart, warm_start
from ._interior.workspace import Workspace
from ._linalg.linear_solver import LinearSolver
from ._methods import METHODS, default_method
from ._numbers import Array
from ._options import Options
from ._problem.curvature import Curvature
from ._problem.function import NotFiniteError
from ._problem.model import PUSH, WARM_PUSH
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
        problem = slack_form_at(model, x, PUSH if earlier is None else WARM_PUSH)
    except NotFiniteError as error:
        return results.unstarted(x, method, Status.NOT_FINITE, f"{error} at the starting point")

    def observe(monitor: Monitor, iterate: Iterate) -> bool:
        if options.verbose >= 2:
            print_iteration(monitor.history[-1])
        if stop is None or not monitor.nit:
            return False
        return stop(iterate.point.user_x, lambda: results.state(iterate, monitor))

    curvature = Curvature(model, options, problem.units)
    work = Workspace(options, LinearSolver(options.linear_solver, tally), curvature)
    optimality = Optimality(model, problem, curvature, options.gtol)
    monitor = Monitor(model.objective, optimality, observe)

    def run(name: str, start: Iterate) -> Outcome:
        monitor.enter(name, start)
        termination = Termination(model, optimality, monitor, options, results.started)
        return Driver(METHODS[name], work, monitor, termination).run(start)

    start = cold_start(problem, work) if earlier is None else warm_start(problem, earlier, work)
    try:
        outcomes = [run(method, start)] if method else _run_default(start, work, run)
        outcome = conclusion(outcomes, monitor, optimality)
    except NotFiniteError as error:
        outcome = Outcome(Status.NOT_FINITE, monitor.best, str(error))
    return results.final(outcome, monitor, curvature)


def _run_default(
    start: Iterate, work: Workspace, run: Callable[[str, Iterate], Outcome]
) -> list[Outcome]:
    """The default's choices in turn, on one monitor and one budget."""
    outcomes: dict[str, Outcome] = {}
    name = default_method(start, work, [], None)
    while name is not None:
        status, iterate, _ = outcomes[name] = run(name, start)
        name = default_method(iterate, work, list(outcomes), status)
        if name is not None and status in SUCCESSES:
            start = iterate
        elif name is not None:
            work.curvature.restart()
            start = cold_start(iterate.problem, work)
    return list(outcomes.values())
