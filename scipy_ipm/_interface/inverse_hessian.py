"""The result's `hess_inv`, from which people take standard errors."""

import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from .._curvature.at_solution import conjugate_pairs, measure_hessian
from .._interior.workspace import Workspace
from .._linalg.matrices import is_finite, to_dense
from .._numbers import ROUNDING_MARGIN, Array
from .._status import Status
from .._stopping.outcomes import Outcome

Pairs: TypeAlias = tuple[Array, Array]

LARGEST_MEASURED = 200  # Free variables, when there is a gradient.
LARGEST_DIFFERENCED = 30  # The same when there is none, which takes n² evaluations.
SAME_VALUE = 1e-6
# A pair whose step is this short, and change this long, leaves a variable no variance at all.
RIGID = 2.0**-600
MOST_RIGID_ENTRIES = 10**7


class InverseHessian(LbfgsInvHessProduct):  # type: ignore[misc]
    """An operator with `todense`, as L-BFGS-B returns. It is worked out when it is first used.

    `estimate` calls none of the user's functions. `measure` does, and may fail. A pickle holds
    SciPy's own class, and so needs neither the user's functions nor this one.
    """

    def __init__(
        self,
        n: int,
        estimate: Callable[[], Pairs],
        measure: Callable[[], Pairs | None] | None = None,
    ) -> None:
        LinearOperator.__init__(self, np.float64, (n, n))
        self._sources: tuple[Any, Any] | None = estimate, measure
        self._lock = threading.RLock()

    def __getattr__(self, name: str) -> Any:
        if name not in ("sk", "yk", "rho", "n_corrs") or "_lock" not in vars(self):
            raise AttributeError(name)
        with self._lock, np.errstate(all="ignore"):
            if self._sources is not None:
                estimate, measure = self._sources
                try:
                    pairs = measure() if measure else None
                except Exception:  # The user's model may be closed by now.
                    pairs = None
                super().__init__(*(pairs or estimate()))
                self._sources = None
        return vars(self)[name]

    def at_hand(self) -> Array:
        """As an array, from what is known without another call."""
        sources = self._sources
        with np.errstate(all="ignore"):
            return (self if sources is None else LbfgsInvHessProduct(*sources[0]())).todense()

    def __reduce__(self) -> tuple[Any, ...]:
        return LbfgsInvHessProduct, (self.sk, self.yk)


def inverse_hessian(outcome: Outcome, work: Workspace) -> InverseHessian:
    """From the verdict's measurement if that was whole. Otherwise few variables get their own."""
    problem, point, curvature = outcome.iterate.problem, outcome.iterate.point, work.curvature
    model, sample, units = problem.model, point.user, problem.scaling
    n, size, latest = len(sample.x), work.tolerances.size(outcome.iterate), curvature.latest
    whole = outcome.evidence.hessian if outcome.evidence else None
    learnt = curvature.pairs()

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
        known = learnt() if whole is None else units.user_hessian(whole())
        if isinstance(known, tuple) and latest.matrix is not None and problem.n <= LARGEST_MEASURED:
            known = units.user_hessian(to_dense(latest.matrix))
        if isinstance(known, np.ndarray):
            known = conjugate_pairs(known if is_finite(known) else np.eye(problem.n))
        return spread(known)

    def measure() -> Pairs | None:
        # The function may have changed since, as when a loop has moved on to other data.
        again = model.objective.uncounted(sample.x).item()
        allowed = SAME_VALUE * abs(sample.fun) + ROUNDING_MARGIN * model.errors(sample).item(0)
        if abs(again - sample.fun) > allowed:
            return None
        model.budget.lift()
        diagonal = np.abs(latest.diagonal()) + np.zeros(problem.n)
        hessian = measure_hessian(problem, point, diagonal, size)
        return None if hessian is None else spread(conjugate_pairs(units.user_hessian(hessian)))

    largest = LARGEST_DIFFERENCED if problem.has_differences else LARGEST_MEASURED
    was_stopped = outcome.status in (Status.CALLBACK, Status.LIMIT_REACHED)
    may_measure = whole is None and 0 < problem.n <= largest and not was_stopped
    return InverseHessian(n, estimate, measure if may_measure else None)
