"""One run on a model: find the start, then let one method or several work on one budget."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ._interior.driver import Driver, predict_from_start
from ._interior.active_set import Prediction, predict
from ._interior.iterate import Iterate
from ._interior.monitor import Monitor
from ._interior.optimality import Optimality
from ._interior.start import find_origin, first_iterate
from ._interior.termination import Outcome, Termination, conclusion
from ._interior.warm_start import WarmStart, lifted, warm_start
from ._interior.workspace import Workspace
from ._linalg.linear_solver import LinearSolver, Tally
from ._methods import METHODS, default_method
from ._numbers import Array
from ._options import Options
from ._problem.curvature import Curvature
from ._problem.function import Function, NotFiniteError
from ._problem.model import Model
from ._status import SUCCESSES, Status


class Run:
    """Raises `NotFiniteError` if the problem is undefined at x."""

    def __init__(
        self,
        model: Model,
        x: Array,
        options: Options,
        tally: Tally,
        observe: Callable[[Monitor, Iterate], bool],
    ) -> None:
        self._model, self._options = model, options
        self._origin = problem, point, curvature = find_origin(model, x)
        self.curvature = Curvature(model, options, problem.units, curvature)
        self._work = Workspace(options, LinearSolver(options.linear_solver, tally), self.curvature)
        first = Iterate(problem, point, np.zeros(problem.m), np.zeros(problem.bounds.count), 0.0)
        self.optimality = Optimality(model, self.curvature, options.gtol, first)
        self.monitor = Monitor(model.objective, observe)
        self.monitor.consider(first)

    def solve(self, method: str | None, earlier: WarmStart | None) -> Outcome:
        """With the named method alone, or the default's choices in turn."""
        problem, point, _ = self._origin
        try:
            start: Iterate | Prediction
            if earlier is None:
                start = predict_from_start(self.optimality.first, self._work) or self._cold_start
            else:
                warm = warm_start(problem, point, earlier, self._work)
                start = (None if problem.kept.size else predict(warm, self._work.hessian(warm), warm.z > point.distance, 10, self._work)) or lifted(warm, max(warm.mu, 1e-2 * min(warm.error(), 1.0) ** 2))
            outcomes = [self._follow(method, start)] if method else self._follow_default(start)
        except NotFiniteError as error:
            return Outcome(Status.NOT_FINITE, self.monitor.best, str(error))
        return conclusion(outcomes, self.monitor, self.optimality)

    @cached_property
    def _cold_start(self) -> Iterate:
        start = first_iterate(self._model, self._origin, self._work)
        self.curvature.restart(self._origin.curvature, self._origin.problem.units)
        return start

    def _follow(self, method: str, start: Iterate | Prediction) -> Outcome:
        self.monitor.enter(method, start if isinstance(start, Iterate) else start.iterate)
        termination = Termination(self._model, self.optimality, self.monitor, self._options)
        driver = Driver(METHODS[method], self._work, self.monitor, termination, self.optimality)
        return driver.run(start)

    def _follow_default(self, first: Iterate | Prediction) -> list[Outcome]:
        outcomes: dict[str, Outcome] = {}
        name, start = default_method(first if isinstance(first, Iterate) else first.iterate, self._work, [], None), first
        while name is not None:
            status, iterate, _ = outcomes[name] = self._follow(name, start)
            name = default_method(iterate, self._work, list(outcomes), status)
            start = iterate
            if name is not None and status not in SUCCESSES:
                start = self._cold_start
                self.curvature.restart()
        return list(outcomes.values())


def move_inside(model: Model, x: Array, options: Options, tally: Tally) -> tuple[Outcome, int]:
    """Algorithm 3.1's first phase: a run on the kept rows alone, until they hold strictly.

    Returns how that ended and its iterations. The caller must check the point.
    """
    nothing = np.zeros((1, len(x)))
    chosen = [k for k, block in enumerate(model.blocks) if model.kept[block].any()]
    rows = np.concatenate([np.arange(len(model.kept))[model.blocks[k]] for k in chosen])
    is_kept = model.kept[rows]
    lower = np.where(is_kept, model.row_lower[rows], -np.inf)
    upper = np.where(is_kept, model.row_upper[rows], np.inf)
    kept_alone = Model(
        Function("fun", 1, nothing.__matmul__, nothing),
        [model.constraints[k] for k in chosen],
        model.box,
        (lower, upper),
        np.zeros_like(is_kept),
    )

    def is_inside(monitor: Monitor, iterate: Iterate) -> bool:
        values = iterate.point.user.rows
        return bool(((lower < values) & (values < upper))[is_kept].all())

    # With no objective any feasible point would pass, even one on a limit.
    run = Run(kept_alone, x, dataclasses.replace(options, gtol=0.0), tally, is_inside)
    return run.solve("loqo", None), run.monitor.nit
