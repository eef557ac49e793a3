"""The result's `hess_inv`, from which people take standard errors."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from .._interior.workspace import Workspace
from .._linalg.matrices import is_finite, to_dense
from .._numbers import ROUNDING_MARGIN, Array
from .._problem.budget import LimitError
from .._problem.model import Sample
from .._problem.slack_form import SlackProblem
from .._statuses import Status
from .._stopping.outcome import Outcome
from .hessian_at_solution import (
    conjugate_pairs,
    is_well_conditioned,
    measure_hessian,
    run_approximation,
    whole_hessian,
)

Pairs: TypeAlias = tuple[Array, Array]

LARGEST_MEASURED = 200  # Free variables, when there is a gradient.
LARGEST_DIFFERENCED = 30  # The same when there is none, which takes n² evaluations.
ALWAYS_AFFORDABLE = 50  # Variables, up to which a result that needs an array has it measured.
SAME_VALUE = 1e-6
# A pair whose step is this short, and change this long, leaves a variable no variance at all.
RIGID = 2.0**-600
MOST_RIGID_ENTRIES = 10**7


class Measurement(NamedTuple):
    """A Hessian that is yet to be measured at the solution, by calls to the user's functions."""

    problem: SlackProblem
    sample: Sample
    pairs: Callable[[], Pairs | None]

    def after_the_call(self) -> Pairs | None:
        """None if the function has changed since, as when a loop has moved on to other data."""
        model, sample = self.problem.model, self.sample
        again = model.objective.uncounted(sample.x).item()
        allowed = SAME_VALUE * abs(sample.fun) + ROUNDING_MARGIN * self.problem.errors(sample).item(
            0
        )
        if abs(again - sample.fun) > allowed:
            return None
        model.budget.lift()
        return self.pairs()

    def within_the_call(self) -> Pairs | None:
        """Under its limits and in its counts. None if it would cost more than the run did."""
        model = self.problem.model
        with suppress(LimitError):
            if len(model.free) <= max(ALWAYS_AFFORDABLE, model.objective.njev):
                return self.pairs()
        return None


class InverseHessian(LbfgsInvHessProduct):  # type: ignore[misc]
    """An operator with `todense`, as L-BFGS-B returns. It is worked out when it is first used.

    `estimate` calls none of the user's functions. `measurement` does, and may fail. A pickle holds
    SciPy's own class, and so needs neither the user's functions nor this one.
    """

    def __init__(
        self,
        n: int,
        estimate: Callable[[], Pairs],
        measurement: Measurement | None = None,
    ) -> None:
        LinearOperator.__init__(self, np.float64, (n, n))
        self._sources: tuple[Any, Any] | None = estimate, measurement
        self._lock = threading.RLock()

    def __getattr__(self, name: str) -> Any:
        if name not in ("sk", "yk", "rho", "n_corrs") or "_lock" not in vars(self):
            raise AttributeError(name)
        with self._lock, np.errstate(all="ignore"):
            if self._sources is not None:
                estimate, measurement = self._sources
                try:
                    pairs = measurement.after_the_call() if measurement else None
                except Exception:  # The user's model may be closed by now.
                    pairs = None
                super().__init__(*(pairs or estimate()))
                self._sources = None
        return vars(self)[name]

    def as_array(self) -> Array:
        """An array cannot wait until it is read, so this is part of the call that gave it."""
        if self._sources is None:
            return self.todense()
        estimate, measurement = self._sources
        with np.errstate(all="ignore"):
            pairs = measurement.within_the_call() if measurement else None
            return LbfgsInvHessProduct(*(pairs or estimate())).todense()

    def __reduce__(self) -> tuple[Any, ...]:
        return LbfgsInvHessProduct, (self.sk, self.yk)


def inverse_hessian(outcome: Outcome, work: Workspace) -> InverseHessian:
    """From the stopping test's measurement if that was whole. Few variables get their own."""
    problem, point, curvature = outcome.iterate.problem, outcome.iterate.point, work.curvature
    model, sample, scaling = problem.model, point.user, problem.scaling
    n, size, latest = len(sample.x), work.tolerances.size(outcome.iterate), curvature.latest
    whole = outcome.evidence.measurement if outcome.evidence else None
    if whole is not None and (
        problem.m or len(whole.curvatures) < problem.n or not whole.is_resolved
    ):
        whole = None
    approximation = run_approximation(curvature, problem.n)

    def spread(pairs: Pairs) -> Pairs:
        is_fixed = model.box.lower == model.box.upper
        fixed = np.flatnonzero(is_fixed)[: MOST_RIGID_ENTRIES // n]
        count = len(pairs[0])
        steps, changes = np.zeros((2, count + len(fixed), n))
        steps[:count, model.free], changes[:count, model.free] = pairs
        rows = count + np.arange(len(fixed))
        steps[rows, fixed], changes[rows, fixed] = RIGID, 1 / RIGID
        return steps, changes

    def estimate() -> Pairs:
        known = approximation() if whole is None else scaling.user_hessian(whole_hessian(whole))
        if isinstance(known, tuple) and latest.matrix is not None and problem.n <= LARGEST_MEASURED:
            known = scaling.user_hessian(to_dense(latest.matrix))
        if isinstance(known, np.ndarray):
            known = conjugate_pairs(known if is_finite(known) else np.eye(problem.n))
        return spread(known)

    def measure() -> Pairs | None:
        diagonal = np.abs(latest.diagonal()) + np.zeros(problem.n)
        hessian = measure_hessian(problem, point, diagonal, size)
        return None if hessian is None else spread(conjugate_pairs(scaling.user_hessian(hessian)))

    largest = LARGEST_DIFFERENCED if problem.has_differences else LARGEST_MEASURED
    was_stopped = outcome.status in (Status.CALLBACK, Status.LIMIT_REACHED)
    may_measure = 0 < problem.n <= largest and not was_stopped
    if may_measure and whole is not None:
        may_measure = problem.has_differences and not is_well_conditioned(whole)
    return InverseHessian(
        n, estimate, Measurement(problem, sample, measure) if may_measure else None
    )
