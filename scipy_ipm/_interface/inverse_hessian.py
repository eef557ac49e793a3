"""The result's `hess_inv`, from which people take standard errors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from .._curvature.curvature import Curvature
from .._curvature.local_hessian import measure_hessian
from .._interior.iterate import Iterate
from .._linalg.matrices import is_finite
from .._numbers import Array
from .._problem.model import Model

LARGEST_MEASURED = 200  # Free variables, when there is a gradient.
LARGEST_DIFFERENCED = 30  # The same when there is none, which takes n² evaluations.
LEAST_EIGENVALUE = 1e-14  # Relative to the largest, once the diagonal is scaled to 1.
SAME_VALUE = 1e-6


class InverseHessian(LbfgsInvHessProduct):  # type: ignore[misc]
    """An operator with `todense`, as L-BFGS-B returns. It is worked out when it is first used.

    A pickle holds SciPy's own class, and so needs neither the user's functions nor this one.
    """

    def __init__(self, n: int, find_pairs: Callable[[], tuple[Array, Array]]) -> None:
        LinearOperator.__init__(self, np.float64, (n, n))
        self._find_pairs = find_pairs

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "_find_pairs" not in vars(self):
            raise AttributeError(name)
        with np.errstate(all="ignore"):
            super().__init__(*self._find_pairs())
        del self._find_pairs
        return getattr(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return LbfgsInvHessProduct, (self.sk, self.yk)


def inverse_hessian(model: Model, iterate: Iterate, curvature: Curvature) -> InverseHessian:
    """Few variables get a Hessian measured at the solution, and many the steps that were taken."""
    sample, free = iterate.point.user, model.free
    n, estimate = len(sample.x), partial(_pairs_from_run, curvature.pairs(), free, len(sample.x))
    largest = LARGEST_MEASURED if model.objective.differences is None else LARGEST_DIFFERENCED
    if len(free) > largest:
        return InverseHessian(n, estimate)

    def measured() -> tuple[Array, Array]:
        # The function may have changed since, as when a loop has moved on to other data.
        again = model.objective.uncounted(sample.x).item()
        if abs(again - sample.fun) > SAME_VALUE * abs(sample.fun) + 10 * model.errors(sample).item(
            0
        ):
            return estimate()
        hessian = measure_hessian(model, sample)
        return _conjugate_pairs(hessian, free, n) if is_finite(hessian) else estimate()

    return InverseHessian(n, measured)


def _pairs_from_run(
    find: Callable[[], tuple[Array, Array] | Array], free: Array, n: int
) -> tuple[Array, Array]:
    known = find()
    if isinstance(known, np.ndarray):
        return _conjugate_pairs(known, free, n)
    steps, changes = np.zeros((2, len(known[0]), n))
    steps[:, free], changes[:, free] = known
    return steps, changes


def _conjugate_pairs(hessian: Array, free: Array, n: int) -> tuple[Array, Array]:
    """Steps and changes from which BFGS makes exactly the inverse, if that is positive definite.

    Otherwise it is the inverse of the matrix with its eigenvalues made positive.
    """
    diagonal = np.abs(hessian.diagonal())
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    values = np.maximum(np.abs(values), LEAST_EIGENVALUE * (np.abs(values).max(initial=0.0) or 1.0))
    steps, changes = np.zeros((2, len(free), n))
    steps[:, free], changes[:, free] = vectors.T * scale, values[:, None] * vectors.T / scale
    return steps, changes
