"""One run on a model: find the start, then let one method or several work on one budget."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._curvature.gauss_newton import GaussNewtonHessian
from .._curvature.lagrangian_hessian import LagrangianHessian
from .._interior.iterate import Iterate
from .._interior.sqp import FAIR_START, GOOD_START, SMALL_SIZE, SQPStep, sqp_step_from_start
from .._interior.start import cold_start, recentred, restart, with_funnel
from .._interior.tolerances import Level, Tolerances
from .._interior.warm_start import WarmStart, resumed, warm_start
from .._interior.workspace import Workspace
from .._linalg.linear_solver import FactorizationError, LinearSolver, Tally
from .._methods import PROJECTED, first_method, method_named, next_method
from .._methods.projected import with_bound_multipliers
from .._numbers import Array
from .._options import Options
from .._problem.budget import LimitError
from .._problem.function import NotFiniteError
from .._problem.model import Model
from .._problem.roughness import Cause
from .._problem.sparsity import detect_patterns, grow_patterns
from .._scaling.initial import scale_at_start
from .._scaling.tiny import take_tiny_for_zero
from .._statuses import SUCCESSES, Status
from .._stopping.certify import unmet_condition
from .._stopping.outcome import DEGENERATE, Condition, Evidence, Outcome
from .at_stall import restore_feasibility
from .controller import control
from .divergence import Divergence
from .monitor import Monitor, Stopped
from .state import RunState
from .steps import steps_from

SOFT_PENALTY = 10.0


class MethodSequence:
    """Raises `NotFiniteError` if the problem is undefined at x."""

    def __init__(
        self,
        model: Model,
        x: Array,
        options: Options,
        tally: Tally,
        observe: Callable[[Monitor, Iterate], bool],
        earlier: WarmStart | None = None,
    ) -> None:
        self._model, self._options = model, options
        if earlier is None or earlier.scales is None:
            take_tiny_for_zero(model, x)
        model.find_constraints_reading_objective(x)
        detect_patterns(model, x)
        self._initial = scale_at_start(model, x, earlier.scales if earlier else None)
        problem, point, size = self._initial
        kind = GaussNewtonHessian if point.user.fit else LagrangianHessian
        curvature = kind(model, options, problem.scaling, size)
        problem = with_funnel(problem, point, options)
        first = Iterate(problem, point, np.zeros(problem.m), np.zeros(problem.bounds.count), 0.0)
        self._first, self._tolerances = first, Tolerances(options, first)
        solver = LinearSolver(options.linear_solver, tally)
        self.work = Workspace(options, solver, curvature, self._tolerances)
        self.monitor = Monitor(first, observe)
        self._warm = resumed(problem, point, earlier, self.work) if earlier else None

    def solve(self, method: str | None) -> Outcome:
        """Run the named method alone, or the default's choices in turn."""
        first, monitor = self._first, self.monitor
        try:
            if not first.problem.n and self._tolerances.is_feasible(
                first.problem, first.point, Level.TIGHT
            ):
                monitor.enter(method or "loqo", first)  # Every variable is fixed.
                return Outcome(Status.CONVERGED, first, "", Evidence(0.0, "exact"))
            name = method or first_method(self._warm or first, self.work, bool(self._warm))
            outcomes = self._in_turn(name, self._start(name, not method), may_hand_over=not method)
            while (start := self._with_grown_patterns(outcomes[-1])) is not None:
                outcomes = self._in_turn(name, start, may_hand_over=not method)
        except Stopped:
            return Outcome(Status.CALLBACK, monitor.latest)
        except NotFiniteError as error:
            return Outcome(Status.NOT_FINITE, monitor.best, str(error))
        except LimitError as error:
            return Outcome(Status.LIMIT_REACHED, monitor.best, str(error))
        except FactorizationError:
            return Outcome(Status.STALLED, monitor.best)
        return self._conclusion(outcomes)

    def _conclusion(self, outcomes: list[Outcome]) -> Outcome:
        """What to report once one or more methods have run."""
        last, best = outcomes[-1], self.monitor.best
        if last.status in (Status.UNBOUNDED, *SUCCESSES):
            return last
        if any(known.is_within_noise(best.point) for known in (best.problem, last.iterate.problem)):
            return Outcome(Status.STALLED, best, Cause.NOISE)
        if self._tolerances.is_feasible(best.problem, best.point):
            is_elsewhere = last.detail in (DEGENERATE, Condition.FEASIBILITY)
            cause = unmet_condition(best, self.work) if is_elsewhere else last.detail
            return Outcome(Status.STALLED, best, cause)
        claims = [outcome for outcome in outcomes if outcome.status is Status.INFEASIBLE]
        return min(
            claims or outcomes, key=lambda end: self._first.problem.violation(end.iterate.point)
        )

    def _in_turn(self, name: str, start: Iterate | SQPStep, may_hand_over: bool) -> list[Outcome]:
        outcomes = [self._follow(name, start, gives_way=may_hand_over)]
        first, tried = self._first, self.monitor.methods
        while may_hand_over and (following := next_method(first, outcomes[-1], tried)):
            last = outcomes[-1]
            if last.status is Status.INFEASIBLE and not self._options.confirms_infeasibility:
                break
            gives_way = last.detail == DEGENERATE  # nitro can still follow pdpb.
            outcomes.append(self._follow(following, self._start_after(last), gives_way))
        return outcomes

    def _with_grown_patterns(self, outcome: Outcome) -> Iterate | None:
        """Where to go on from, if the outcome rests on a detected pattern that missed an entry."""
        status, iterate = outcome[:2]
        # A missed entry of a Hessian can slow a run, but cannot make its success false.
        if not grow_patterns(
            self._model, iterate.point.user.x, of_hessians=status not in SUCCESSES
        ):
            return None
        if (point := iterate.problem.point_at(iterate.point.w)) is None:
            raise NotFiniteError("a derivative")
        return restart(iterate.problem, recentred(iterate.problem, point), self.work)

    def _start(self, name: str, is_default: bool) -> Iterate | SQPStep:
        first, work = self._first, self.work
        if name == PROJECTED:
            return with_bound_multipliers(first.problem, first.point)
        if self._options.as_published:
            return cold_start(self._initial, work)
        try:
            if self._warm is not None:
                return warm_start(self._warm, work)
            # Each step costs a gradient, and with a small dense model SQP steps need the fewest.
            is_small = work.curvature.pairs is not None and first.problem.n <= SMALL_SIZE
            longest = FAIR_START if is_default and is_small else GOOD_START
            step = sqp_step_from_start(first, work, longest)
        except FactorizationError:
            step = None
        return step or cold_start(self._initial, work)

    def _start_after(self, outcome: Outcome) -> Iterate:
        """The projected stage's progress is kept."""
        if self.monitor.methods[-1] == PROJECTED:
            best = self.monitor.best
            return restart(best.problem, recentred(best.problem, best.point), self.work)
        options = self._options
        if outcome.detail == DEGENERATE and "pdpb" not in self.monitor.methods:
            options = dataclasses.replace(options, initial_constr_penalty=SOFT_PENALTY)
        self.work = dataclasses.replace(self.work, options=options)
        # The same start would lead to the same local minimum of the violation.
        is_stuck = outcome.status is Status.INFEASIBLE or outcome.detail == Condition.FEASIBILITY
        return cold_start(self._initial, self.work, is_central=is_stuck)

    def _follow(self, name: str, start: Iterate | SQPStep, gives_way: bool = False) -> Outcome:
        self.monitor.enter(name, start if isinstance(start, Iterate) else start.iterate)
        as_published = self._options.as_published
        method = method_named(name, as_published)
        is_assisted = name != PROJECTED and not as_published
        run = RunState(
            method, self.work, self.monitor, Divergence(self._first), is_assisted, gives_way
        )
        restored = None
        if self._options.restores_first and isinstance(start, Iterate) and not self.monitor.nit:
            restored = restore_feasibility(run, start)
        return control(run, restored or steps_from(run, start))


def move_inside(model: Model, x: Array, options: Options, tally: Tally) -> Outcome:
    """Algorithm 3.1's first phase: a run on the `keep_feasible` constraints, until they hold.

    The model has no objective. The caller must check the point at which it ends.
    """
    is_kept = model.keep_feasible
    lower = np.where(is_kept, model.constr_lower, -np.inf)
    upper = np.where(is_kept, model.constr_upper, np.inf)
    bounds, none_kept = (lower, upper), np.zeros_like(is_kept)
    kept_alone = Model(
        model.objective, model.constraints, model.box, bounds, none_kept, model.budget
    )

    def is_inside(monitor: Monitor, iterate: Iterate) -> bool:
        values = iterate.point.user.constr
        return bool(((lower < values) & (values < upper))[is_kept].all())

    # With no objective any feasible point would pass, even one on a bound.
    run = MethodSequence(
        kept_alone,
        x,
        dataclasses.replace(options, gtol=0.0, ftol=None, as_published=False),
        tally,
        is_inside,
    )
    outcome = run.solve("loqo")
    model.budget.spend_iterations(run.monitor.nit)
    return outcome
