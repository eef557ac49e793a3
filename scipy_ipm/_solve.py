"""One solve from start to end: translate, run the methods, build the result."""

import math
from contextvars import Context, copy_context
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._autodiff.arguments import with_autodiff
from ._diagnostics.log import print_iteration, print_summary
from ._diagnostics.progress import IterationBar
from ._interface.arguments import Arguments, OwnObjective, Translation
from ._interface.bounds import INFINITE_BOUND, read_start
from ._interface.callback import Callback
from ._interface.constraints import listed
from ._interface.functions import UserStop
from ._interface.messages import INTERRUPTED, NO_INTERIOR, RESULT_NOTE
from ._interface.on_bounds import move_onto_bounds
from ._interface.options import InterfaceOptions
from ._interface.result import Results, unread
from ._interface.structure import Structure
from ._interface.tracers import TracedError, is_caused_by_tracing
from ._interface.warm_start import read_warm_start
from ._interior.iterate import Iterate
from ._linalg.linear_solver import Tally
from ._options import Options
from ._problem.budget import Budget, LimitError
from ._problem.function import NotFiniteError
from ._problem.model import Model
from ._problem.stencil import Mapper
from ._run.monitor import Monitor
from ._run.sequence import MethodSequence, move_inside
from ._statuses import SUCCESSES, Status
from ._stopping.outcome import Outcome
from ._workers.processes import KeptProcesses
from ._workers.stencils import stencil_mapper
from ._workers.workers import worker_map

UNCONSTRAINED_MAXITER = 15000
MAXITER_PER_VARIABLE = 200
BESIDE = 1e-5  # A last call this near to the answer, as for a difference, will do.


class Kept:
    """What one solve of a problem leaves for the next. It serves one solve at a time."""

    def __init__(self) -> None:
        self.structure, self.processes = Structure(), KeptProcesses()

    def forget(self) -> None:
        """All but the workers."""
        self.structure = Structure()


def solve(
    method: str | None,
    given: Arguments,
    callback: Any,
    options: Options,
    extra: InterfaceOptions,
    on_bounds: bool = False,
    kept: Kept | None = None,
) -> OptimizeResult:
    """With `on_bounds`, a variable that ends at a bound is put exactly on it."""
    if options.as_published and (method is None or extra.warm_start is not None):
        raise ValueError("option 'as_published' needs a named method, and no 'warm_start'")
    given = with_autodiff(given, extra, options.max_time)
    structure, processes = (kept.structure, kept.processes) if kept else (None, None)
    call = _Call(method, given, callback, options, extra, on_bounds, structure)
    stop = None
    try:
        # Overflow and NaN at trial points are handled, not warned of. User code keeps its settings.
        with (
            worker_map(extra.workers, "option 'workers'", call.budget, processes) as spread,
            np.errstate(all="ignore"),
        ):
            result = call.solve(stencil_mapper(spread, call.budget), INFINITE_BOUND)
    except UserStop as carrier:
        stop = carrier.args[0]
    except (TypeError, IndexError) as error:
        if is_caused_by_tracing(error):
            raise TracedError("a value that the functions use") from error
        raise
    finally:
        call.close()
    if stop is not None:
        try:
            raise stop
        finally:
            del stop  # Its traceback holds this frame, which would make a cycle.
    if options.verbose:
        print_summary(result)
    return result


class _Call:
    def __init__(
        self,
        method: str | None,
        given: Arguments,
        callback: Any,
        options: Options,
        extra: InterfaceOptions,
        on_bounds: bool,
        structure: Structure | None,
    ) -> None:
        self._method, self._options, self._extra = method, options, extra
        self._on_bounds, self._structure = on_bounds, structure
        self._given = given._replace(constraints=listed(given.constraints))
        if method is None and not self._given.constraints:  # SciPy would have allowed as many.
            limit = max(
                UNCONSTRAINED_MAXITER,
                MAXITER_PER_VARIABLE * len(read_start(given.x0)) * (given.bounds is None),
            )
            self._options = options = replace(options, default_maxiter=limit)
        self.budget = Budget(options)
        self._tally = Tally(spares=structure.spares if structure else None)
        self._context: Context = copy_context()
        self._callback = None if callback is None else Callback(callback)
        self._bar = IterationBar() if extra.progress else None

    def close(self) -> None:
        self._tally.release()
        if self._bar is not None:
            self._bar.close()

    def solve(self, mapper: Mapper, infinite_bound: float) -> OptimizeResult:
        try:
            translation = Translation(
                self._given,
                self._extra,
                self._context,
                self.budget,
                infinite_bound,
                self._structure,
            )
            failure = self._get_inside(translation)
            model = translation.model(mapper)
        except LimitError as error:
            return unread(self._given.x0, self._method, str(error), self.budget)
        has_bounds = self._given.bounds is not None
        self._results = Results(
            model, has_bounds, self._extra.sparse_jacobian, self.budget.started, self._tally
        )
        if failure is not None:
            return self._results.unstarted(translation.x, self._method, *failure)
        if self._structure is not None:
            self._structure.lend(model)
        result = self._run(translation)
        if self._structure is not None:
            self._structure.take_back(model)
        if result.success and translation.violates_dropped_bound(result.x, result.constr):
            self._given = self._given._replace(bounds=translation.bounds)
            return self.solve(mapper, math.inf)
        if result.status not in (Status.CALLBACK, Status.NOT_FINITE):
            self._finish(result, model)
        return result

    def _finish(self, result: OptimizeResult, model: Model) -> None:
        is_there = model.latest is not None and model.latest.x.tobytes() == result.x.tobytes()
        own = self._given.fun if isinstance(self._given.fun, OwnObjective) else None
        if is_there and not (self._on_bounds or own):  # The usual case, made quick.
            return
        try:
            if own:
                own.finish(result)
            if self._on_bounds:
                move_onto_bounds(result, model, self._options.gtol)
            if self._on_bounds or result.status is not Status.LIMIT_REACHED:
                beside = BESIDE * np.maximum(result.x_scale, model.box.guess.modest(result.x))
                model.end_at(result.x, None if self._on_bounds else beside)
        except KeyboardInterrupt as interrupt:
            attach_result(interrupt, result)
            raise
        finally:
            result.nfev = model.objective.nfev

    def _get_inside(self, translation: Translation) -> tuple[Status, str] | None:
        """Move the start inside the `keep_feasible` constraints. If that fails, say why."""
        if (kept_alone := translation.keep_feasible_alone()) is None:
            return None
        try:
            status, iterate, detail, _ = move_inside(
                kept_alone, translation.x, self._options, self._tally
            )
        except NotFiniteError as error:
            return Status.NOT_FINITE, f"{error} at the starting point"
        translation.move_start(iterate.point.user.x)
        if kept_alone.is_inside(translation.x):
            return None
        if status in (Status.LIMIT_REACHED, Status.STALLED, Status.NOT_FINITE):
            return status, detail
        return Status.INFEASIBLE, NO_INTERIOR if status in SUCCESSES else ""

    def _run(self, translation: Translation) -> OptimizeResult:
        results, x, earlier = self._results, translation.x, self._extra.warm_start
        earlier = (
            None if earlier is None else read_warm_start(earlier, results.model, self._given.x0)
        )
        run = None
        try:
            run = MethodSequence(
                results.model, x, self._options, self._tally, self._observe, earlier
            )
            return results.final(run.solve(self._method), run.monitor, run.work)
        except NotFiniteError as error:
            return results.unstarted(
                x, self._method, Status.NOT_FINITE, f"{error} at the starting point"
            )
        except LimitError as error:
            return results.unstarted(x, self._method, Status.LIMIT_REACHED, str(error))
        except KeyboardInterrupt as interrupt:
            if run is None:
                result = results.unstarted(x, self._method, Status.CALLBACK)
            else:
                result = results.final(
                    Outcome(Status.CALLBACK, run.monitor.best), run.monitor, run.work
                )
            result.message = INTERRUPTED
            attach_result(interrupt, result)
            raise

    def _observe(self, monitor: Monitor, iterate: Iterate) -> bool:
        if self._options.verbose >= 2:
            print_iteration(monitor.history[-1])
        if self._bar is not None:
            self._bar.show(monitor.history[-1])
        if self._callback is None or not monitor.nit:
            return False
        return self._callback.wants_to_stop(
            iterate.point.user.x, lambda: self._results.state(iterate, monitor)
        )


def attach_result(error: BaseException, result: OptimizeResult) -> None:
    """An outer call replaces the result of an inner one."""
    vars(error)["result"] = result
    if RESULT_NOTE not in getattr(error, "__notes__", ()):
        error.add_note(RESULT_NOTE)
