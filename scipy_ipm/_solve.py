"""One solve from start to end: translate, run the methods, record the solution."""

import math
from collections.abc import Callable
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from ._autodiff.arguments import with_autodiff
from ._diagnostics.log import print_iteration, print_summary
from ._diagnostics.progress import Bar
from ._differences.box import Box
from ._interface.arguments import Arguments, Translation
from ._interface.bounds import INFINITE_BOUND, read_start
from ._interface.callback import Callback
from ._interface.constraints import listed
from ._interface.functions import UserStop
from ._interface.messages import INTERRUPTED, NO_INTERIOR, RESULT_NOTE
from ._interface.options import SOLVER_NAMES, InterfaceOptions
from ._interface.structure import Structure
from ._interface.tracers import TracedError, is_caused_by_tracing
from ._interior.iterate import Iterate
from ._linalg.linear_solver import Tally
from ._numbers import Array
from ._options import Options
from ._problem.budget import Budget, LimitError
from ._problem.function import Function, NotFiniteError
from ._problem.model import Model
from ._problem.stencil import Mapper
from ._run.monitor import Monitor
from ._run.sequence import MethodSequence, move_inside
from ._solution.record import Solution
from ._solution.recorder import Recorder
from ._solution.result import as_result
from ._solution.warm_start import read_warm_start
from ._statuses import SUCCESSES, Status
from ._stopping.outcome import Outcome
from ._workers.processes import Processes
from ._workers.stencils import stencil_mapper
from ._workers.workers import worker_map

UNCONSTRAINED_MAXITER = 15000
MAXITER_PER_VARIABLE = 200
LAST_CALL_DISTANCE = 1e-5  # A last call this near to the answer, as for a difference, will do.


View: TypeAlias = Callable[[Solution], OptimizeResult]


class Task(NamedTuple):
    """How a problem is to be solved. All of it has been checked, but for the callback."""

    method: str | None
    callback: Any
    options: Options
    extra: InterfaceOptions
    view: View = as_result
    """Makes the results that a callback sees, and that an interrupt carries."""
    finish: Callable[[Solution, Model], None] | None = None
    """Further work on the solution, while the run's workers and limits still hold."""
    is_differentiated: bool = False
    """Whether JAX has supplied the derivatives already."""

    def changed(self, **values: Any) -> "Task":
        """Copy the task with other values for some options, of either kind."""
        ours = {name: values.pop(name) for name in SOLVER_NAMES & values.keys()}
        return self._replace(
            options=replace(self.options, **ours) if ours else self.options,
            extra=replace(self.extra, **values) if values else self.extra,
        )


class Kept:
    """What one solve of a problem leaves for the next. It serves one solve at a time."""

    def __init__(self) -> None:
        self.structure, self.processes = Structure(), Processes()

    def forget(self) -> None:
        """Drop what is known of the structure, but keep the workers."""
        self.structure = Structure()


def solve(
    task: Task, given: Arguments, budget: Budget | None = None, kept: Kept | None = None
) -> Solution:
    """The solve spends from `budget`, which several may share, and keeps to its own limits too."""
    options, extra = task.options, task.extra
    if options.as_published and (task.method is None or extra.warm_start is not None):
        raise ValueError("option 'as_published' needs a named method, and no 'warm_start'")
    given = with_autodiff(given, extra, budget.seconds_left if budget else options.max_time)
    structure, processes = (kept.structure, kept.processes) if kept else (None, None)
    call = _Call(task, given, budget, structure)
    try:
        # Overflow and NaN at trial points are handled, not warned of. User code keeps its settings.
        with (
            worker_map(extra.workers, "option 'workers'", call.budget, processes) as spread,
            np.errstate(all="ignore"),
        ):
            solution = call.solve(stencil_mapper(spread, call.budget), INFINITE_BOUND)
    except UserStop as carrier:
        raise carrier.unwrap() from None
    except (TypeError, IndexError) as error:
        if is_caused_by_tracing(error):
            raise TracedError("a value that the functions use") from error
        raise
    finally:
        call.close()
    solution.details["as_published"] = options.as_published
    if budget is not None:
        budget.spend(solution.nfev)
    if options.verbose:
        print_summary(as_result(solution))
    return solution


class _Call:
    def __init__(
        self, task: Task, given: Arguments, shared: Budget | None, structure: Structure | None
    ) -> None:
        self._given = given._replace(constraints=listed(given.constraints))
        if task.method is None and not self._given.constraints:  # SciPy would allow as many.
            n = len(read_start(given.x0)) * (given.bounds is None)
            limit = max(UNCONSTRAINED_MAXITER, MAXITER_PER_VARIABLE * n)
            task = task.changed(default_maxiter=limit)
        self._task, self._structure, self.budget = task, structure, Budget(task.options, shared)
        self._tally = Tally(spares=structure.spares if structure else None)
        self._context = copy_context()
        self._callback = None if task.callback is None else Callback(task.callback)
        self._bar = Bar(task.extra.progress, "minimize", "iterations")

    def close(self) -> None:
        self._tally.release()
        self._bar.close()

    def solve(self, mapper: Mapper, infinite_bound: float) -> Solution:
        given, extra, structure = self._given, self._task.extra, self._structure
        try:
            translation = Translation(
                given, extra, self._context, self.budget, infinite_bound, structure
            )
            failure = self._get_inside(translation)
            model = translation.model(mapper)
        except LimitError as error:
            return self._unread(str(error))
        has_bounds = given.bounds is not None
        is_automatic = bool(extra.autodiff) or self._task.is_differentiated
        self._recorder = Recorder(
            model, has_bounds, extra.sparse_jacobian, self._tally, is_automatic
        )
        if failure is not None:
            return self._recorder.unstarted(translation.x, self._task.method, *failure)
        if structure is not None:
            structure.lend(model)
        solution = self._run(model, translation.x)
        if structure is not None:
            structure.take_back(model)
        if solution.success and translation.violates_dropped_bound(solution.values):
            self._given = given._replace(bounds=translation.bounds)
            return self.solve(mapper, math.inf)
        if solution.status not in (Status.CALLBACK, Status.NOT_FINITE):
            self._finish(solution, model)
        return solution

    def _unread(self, limit: str) -> Solution:
        """Record a limit that was reached while the arguments were still being read."""
        x = read_start(self._given.x0)
        box, nothing = Box.around(x, x - np.inf, x + np.inf), np.zeros((1, len(x)))
        objective = Function("fun", 1, nothing.dot, nothing)
        model = Model(objective, [], box, (x[:0], x[:0]), x[:0] > 0, self.budget)
        recorder = Recorder(model, False, None, self._tally)
        solution = recorder.unstarted(x, self._task.method, Status.LIMIT_REACHED, limit)
        solution.details["constr_violation"] = np.nan
        return solution

    def _finish(self, solution: Solution, model: Model) -> None:
        """Do the task's further work, and make a last call at the answer or very near it."""
        try:
            if self._task.finish is not None:
                self._task.finish(solution, model)
            x = solution.x
            is_there = model.latest is not None and model.latest.x.tobytes() == x.tobytes()
            if not is_there and solution.status is not Status.LIMIT_REACHED:
                scales = np.maximum(np.asarray(solution.scales), model.box.guess.modest(x))
                model.end_at(x, LAST_CALL_DISTANCE * scales)
        except KeyboardInterrupt as interrupt:
            attach_result(interrupt, self._task.view(solution))
            raise
        solution.nfev, solution.details["njev"] = model.objective.nfev, model.objective.njev

    def _get_inside(self, translation: Translation) -> tuple[Status, str] | None:
        """Move the start inside the `keep_feasible` constraints. If that fails, say why."""
        if (kept_alone := translation.keep_feasible_alone()) is None:
            return None
        try:
            outcome = move_inside(kept_alone, translation.x, self._task.options, self._tally)
        except NotFiniteError as error:
            return Status.NOT_FINITE, f"{error} at the starting point"
        translation.move_start(outcome.iterate.point.user.x)
        if kept_alone.is_inside(translation.x):
            return None
        if outcome.status in (Status.LIMIT_REACHED, Status.STALLED, Status.NOT_FINITE):
            return outcome.status, outcome.detail
        return Status.INFEASIBLE, NO_INTERIOR if outcome.status in SUCCESSES else ""

    def _run(self, model: Model, x: Array) -> Solution:
        task, recorder, run = self._task, self._recorder, None
        if (earlier := task.extra.warm_start) is not None:
            earlier = read_warm_start(earlier, model, self._given.x0)
        unstarted = partial(recorder.unstarted, x, task.method)
        try:
            run = MethodSequence(model, x, task.options, self._tally, self._observe, earlier)
            return recorder.final(x, run.solve(task.method), run.monitor, run.work)
        except NotFiniteError as error:
            return unstarted(Status.NOT_FINITE, f"{error} at the starting point")
        except LimitError as error:
            return unstarted(Status.LIMIT_REACHED, str(error))
        except KeyboardInterrupt as interrupt:
            solution = (
                recorder.final(x, Outcome(Status.CALLBACK, run.monitor.best), run.monitor, run.work)
                if run
                else unstarted(Status.CALLBACK)
            )
            attach_result(interrupt, task.view(replace(solution, message=INTERRUPTED)))
            raise

    def _observe(self, monitor: Monitor, iterate: Iterate) -> bool:
        record = monitor.history[-1]
        if self._task.options.verbose >= 2:
            print_iteration(record)
        text = f"objective={record.fun:.8g}, violation={record.constr_violation:.1e}"
        self._bar.advance(record.nit - self._bar.done, text)
        if self._callback is None or not monitor.nit:
            return False
        return self._callback.wants_to_stop(
            iterate.point.user.x, lambda: self._task.view(self._recorder.state(iterate, monitor))
        )


def attach_result(error: BaseException, result: OptimizeResult) -> None:
    """Put the work so far on the exception, in place of that of any inner call."""
    vars(error)["result"] = result
    if RESULT_NOTE not in getattr(error, "__notes__", ()):
        error.add_note(RESULT_NOTE)
