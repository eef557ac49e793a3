"""Choosing the barrier parameter μ afresh at each iteration, with a monotone safety net."""

from collections import deque

from .._numbers import largest
from .correctors import SHORT_STEP, Predictor, centred_step
from .iterate import Iterate, Step
from .newton import Newton
from .workspace import Workspace

LARGEST_GROWTH = 1e6  # Of μ, from its first value.
RECENTRING = 2.0  # Times the mean of d z: μ after a step
BLOCKED_STEP, INFEASIBLE = 0.3, 1e-7  # that is this short, with at least this violation.
REMEMBERED_ERRORS = 4
PROGRESS = 0.9999
SUBPROBLEM_TOLERANCE = 10.0  # Times μ.


class Barrier:
    """μ is free while the optimality error keeps falling. When that stops, μ is held, and lowered
    only as each barrier problem is solved, until the error has beaten its recent values again.
    """

    def __init__(self, start: Iterate, work: Workspace) -> None:
        options = work.options
        self.mu, self.is_free = start.mu, True
        self._tolerances, self._smallest = work.tolerances, work.tolerances.smallest_mu(start)
        self._largest = LARGEST_GROWTH * max(start.gap, start.mu, 1e-3)
        self._errors: deque[float] = deque(maxlen=REMEMBERED_ERRORS)
        tolerance = options.initial_barrier_tolerance
        self._tolerance = (
            tolerance / options.initial_barrier_parameter if tolerance else SUBPROBLEM_TOLERANCE
        )

    @property
    def tolerance(self) -> float:
        return self._tolerance * self.mu

    def choose(self, newton: Newton) -> Step | None:
        """Set μ for this iteration, and return the corrected step towards it if there is one."""
        iterate, errors = newton.iterate, self._errors
        self._smallest = self._tolerances.smallest_mu(iterate)
        error = iterate.dual_error + iterate.primal_error + iterate.gap
        if len(errors) != errors.maxlen or error <= PROGRESS * max(errors):
            errors.append(error)
            self.is_free = True
        elif self.is_free:
            self._set(0.8 * iterate.gap)
            self.is_free = False
        if not self.is_free or not len(iterate.z):
            self.lower_if_solved(iterate)
            is_blocked = len(iterate.z) and iterate.room < SHORT_STEP
            return centred_step(newton, self.mu) if is_blocked else None
        predictor = Predictor(newton)
        self._set(predictor.mu())
        return predictor.corrected(self.mu)

    def fix(self, iterate: Iterate, mu: float) -> None:
        """Hold μ at a value that a method's own rule has chosen."""
        self.is_free, self._smallest = False, self._tolerances.smallest_mu(iterate)
        self._set(mu)

    def lower_if_solved(self, iterate: Iterate) -> None:
        """Lower μ superlinearly, after Byrd, Liu and Nocedal. After a short step, raise it instead.

        Such a step shows that the iterate has left the central path. With a small μ the steps
        could then only creep along the bounds, changing a few of them at a time.
        """
        self._smallest = self._tolerances.smallest_mu(iterate)
        if not len(iterate.z):
            self.mu = self._smallest
        elif iterate.room < BLOCKED_STEP and iterate.primal_error > INFEASIBLE:
            self._set(max(self.mu, RECENTRING * iterate.gap))
        else:
            size = max(1.0, (largest(iterate.y) + largest(iterate.z)) / 1e3)
            while self.mu > self._smallest and iterate.error(self.mu) <= self.tolerance * size:
                self._set(self.mu * min(0.2, self.mu**0.5))

    def _set(self, mu: float) -> None:
        self.mu = max(self._smallest, min(mu, self._largest))
