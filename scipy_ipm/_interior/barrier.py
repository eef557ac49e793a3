"""Choosing the barrier parameter μ afresh at each iteration, with a monotone safety net."""

from collections import deque
from collections.abc import Callable

from .._numbers import largest, largest_finite, scaled
from .._options import Options
from .iterate import Iterate, Step, to_boundary
from .newton import Newton

BELOW_TOLERANCE = 100.0
SMALLEST_OBJECTIVE = 1e-4
REMEMBERED_ERRORS = 4
CORRECTORS = 4
LAG_SHARE = 0.03
PROGRESS = 0.9999
SUBPROBLEM_TOLERANCE = 10.0  # Times μ.


def smallest_mu(iterate: Iterate, options: Options) -> float:
    """Well below the tolerance, both in the user's units and beside the objective's size."""
    point = iterate.point
    own = max(abs(point.objective), SMALLEST_OBJECTIVE)
    user = iterate.problem.units.objective(1.0)
    return max(options.gtol * min(1.0, own, user), 1e-14) / BELOW_TOLERANCE


def centrality_rule(iterate: Iterate) -> float:
    """LOQO's μ: the further the least product d z lies below their mean, the more centring."""
    gap = iterate.gap
    xi = max(iterate.products.item(iterate.products.argmin()) / gap, 1e-3)
    return 0.1 * min(0.05 * (1 - xi) / xi, 2.0) ** 3 * gap


class Predictor:
    """The step for μ = 0. It shows how far μ can fall, and the second-order term of d z."""

    def __init__(self, newton: Newton) -> None:
        self._newton = newton
        self._d, self._z = d, z = newton.iterate.point.distance, newton.iterate.z
        self._step = step = newton.step(0.0, refined=False)
        primal, dual = to_boundary(d, step.distance, 1.0), to_boundary(z, step.z, 1.0)
        self._length = min(primal, dual)
        self._reached = float(
            (d + scaled(primal, step.distance)).dot(z + scaled(dual, step.z))
        ) / len(z)

    def mu(self) -> float:
        """Mehrotra's choice, kept from running far ahead of the other residuals."""
        iterate = self._newton.iterate
        gap, lag = iterate.gap, min(max(iterate.dual_error, iterate.primal_error), 1e100)
        restraint = min(0.1 * gap, LAG_SHARE * lag * min(1.0, lag) ** 0.5)
        return max(min(self._reached / gap, 1.0) ** 3 * gap, restraint)

    def corrected(self, mu: float) -> Step | None:
        """Mehrotra's corrector, repeated until its term settles or the step is cut shorter."""
        newton, best, length, shortest = self._newton, None, self._length, 0.9 * self._length
        term = scaled(length, self._step.distance) * self._step.z
        for _ in range(1 if newton.hessian.operator else CORRECTORS):
            step = newton.step(mu, term, refined=False)
            length = min(
                to_boundary(self._d, step.distance, 1.0), to_boundary(self._z, step.z, 1.0)
            )
            if length < shortest:
                break
            best, shortest = step, length
            used, term = term, scaled(length, step.distance) * step.z
            if largest_finite(term - used) < mu:
                break
        return (
            newton.step(mu, used)
            if best is not None and newton.factorization.needs_refinement
            else best
        )


class Barrier:
    """μ is free while the optimality error keeps falling. When that stops, μ is held, and lowered
    only as each barrier problem is solved, until the error has beaten its recent values again.
    """

    def __init__(self, start: Iterate, options: Options) -> None:
        self.mu, self.is_free = start.mu, True
        self._options, self._smallest = options, smallest_mu(start, options)
        self._largest = 1e3 * max(start.gap, start.mu, 1e-3)
        self._errors: deque[float] = deque(maxlen=REMEMBERED_ERRORS)
        tolerance = options.initial_barrier_tolerance
        self._tolerance = (
            tolerance / options.initial_barrier_parameter if tolerance else SUBPROBLEM_TOLERANCE
        )

    @property
    def tolerance(self) -> float:
        return self._tolerance * self.mu

    def choose(
        self, newton: Newton, least: Callable[[Iterate], float] | None = None
    ) -> Step | None:
        """Set μ for this iteration, and return the corrected step towards it if there is one."""
        iterate, errors = newton.iterate, self._errors
        self._smallest = smallest_mu(iterate, self._options)
        error = iterate.dual_error + iterate.primal_error + iterate.gap
        if len(errors) != errors.maxlen or error <= PROGRESS * max(errors):
            errors.append(error)
            self.is_free = True
        else:
            self.hold(iterate)
        if not self.is_free or not len(iterate.z):
            self.lower_if_solved(iterate)
            return None
        predictor = Predictor(newton)
        self.mu = min(
            max(predictor.mu(), least(iterate) if least else 0.0, self._smallest), self._largest
        )
        return predictor.corrected(self.mu)

    def hold(self, iterate: Iterate) -> None:
        if self.is_free:
            self.mu = min(max(0.8 * iterate.gap, self._smallest), self._largest)
        self.is_free = False

    def lower_if_solved(self, iterate: Iterate) -> None:
        """Superlinearly, after Byrd, Liu and Nocedal."""
        self._smallest = smallest_mu(iterate, self._options)
        if not len(iterate.z):
            self.mu = self._smallest
            return
        size = max(1.0, (largest(iterate.y) + largest(iterate.z)) / 1e3)
        while self.mu > self._smallest and iterate.error(self.mu) <= self.tolerance * size:
            self.mu = max(self._smallest, min(0.2 * self.mu, self.mu**1.5))
