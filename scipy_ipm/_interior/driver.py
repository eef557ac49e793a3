"""Running one method, and acting on each verdict until one ends the run."""

from collections.abc import Iterator

from .._linalg.linear_solver import FactorizationError
from .iterate import Iterate
from .monitor import Monitor
from .restoration import restore
from .start import recentred, restart
from .termination import Outcome, Recovery, Request, Termination, Verdict
from .warm_start import predict
from .workspace import Method, Workspace


class Driver:
    def __init__(
        self, method: Method, work: Workspace, monitor: Monitor, termination: Termination
    ) -> None:
        self._method, self._work = method, work
        self._monitor, self._termination = monitor, termination

    def run(self, start: Iterate) -> Outcome:
        recoveries = {
            Recovery.MEASURE_NOISE: self._measure_noise,
            Recovery.RESTORE_FEASIBILITY: self._restore_feasibility,
            Recovery.RESTART: self._restart,
        }
        verdict = self._follow(start)
        while isinstance(verdict, Request):
            verdict = recoveries[verdict.recovery](verdict.iterate)
        return verdict

    def _follow(self, iterate: Iterate) -> Verdict:
        """Take the method's steps until there is a verdict."""
        monitor, termination = self._monitor, self._termination
        iterates: Iterator[Iterate] = self._method(iterate, self._work)
        monitor.latest = iterate
        try:
            if (verdict := termination.at_start(next(iterates))) is not None:
                return verdict
            if iterate.is_warm and (predicted := predict(iterate, self._work)):
                iterates = self._method(predicted, self._work)  # Its start counts as a step.
            for following in iterates:
                monitor.record(following)
                if (verdict := termination.after_step(iterate, following)) is not None:
                    return verdict
                iterate = following
        except FactorizationError:
            pass
        return termination.without_progress(iterate)

    def _measure_noise(self, iterate: Iterate) -> Verdict:
        problem, point = iterate.problem.with_noise_measured(iterate.point)
        again = Iterate(problem, point or iterate.point, iterate.y, iterate.z, iterate.mu)
        return self._follow(again) if point else self._termination.noise_ruled_out(again)

    def _restore_feasibility(self, stalled: Iterate) -> Verdict:
        problem = stalled.problem.relaxed(self._work.options.gtol)
        point = recentred(problem, stalled.point)
        self._termination.begin_restoration(point.infeasibility)
        for iterate in restore(problem, point, self._work):
            self._monitor.record(iterate)
            if (verdict := self._termination.after_restoration_step(iterate)) is not None:
                return verdict
        return self._termination.at_least_violation(iterate)

    def _restart(self, iterate: Iterate) -> Verdict:
        problem, point = iterate.problem, iterate.point
        if not iterate.is_restoring:
            problem = problem.relaxed(self._work.options.gtol)
            point = recentred(problem, point)
        return self._follow(restart(problem, point, self._work))
