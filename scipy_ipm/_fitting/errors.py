"""The covariance of a fit's estimates: the inverse of J'J along the active constraints."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import to_dense
from .._linalg.memory import require_memory
from .._numbers import EPS, ROUNDING_MARGIN, Array
from .._problem.budget import LimitError
from .._problem.model import Model
from .._solution.active_set import active_sides
from .._solution.local_model import LOOSE
from .._solution.record import Solution, names, own_matrix
from .linearised import Linearised, Operator
from .objective import ResidualDifferences, SumOfSquares

DEPENDENT = (
    1e-6  # A singular value of the active constraints' unit normals. They may be differenced.
)
INVOLVED = 1e-3  # A variable's share in a direction that the data leave open.
SHORTENINGS = 3
# A difference step, over the distance in which its column of the Jacobian changes by its own size:
TOO_LONG, WANTED = 1e-2, 1e-4
UNKNOWN = "Covariance of the parameters could not be estimated"


class ActiveSet(NamedTuple):
    """Arrays over the constraints and then the variables, or over the `members` among those."""

    members: Array
    normals: Array
    multipliers: Array
    is_inequality: Array
    sizes: list[int]
    """Of the constraints."""

    @classmethod
    def of(cls, result: Solution) -> "ActiveSet":
        is_equality = result.lower == result.upper
        members = np.flatnonzero((active_sides(result) != 0) | is_equality)
        normals = to_dense(own_matrix(result.normals()[members]))
        return cls(members, normals, result.v[members], ~is_equality[members], result.sizes)

    def tangents(self, scales: Array) -> Array:
        """Columns that span the directions along it, and are orthonormal in these scales."""
        normals = self.normals * scales
        if not normals.any():
            return np.diag(scales)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        _, values, vectors = np.linalg.svd(normals / np.where(lengths > 0, lengths, 1.0))
        basis = vectors[np.count_nonzero(values > DEPENDENT) :].T
        # A variable that is fixed gets no variance at all, not that of rounding.
        is_free = np.linalg.norm(basis, axis=1) > ROUNDING_MARGIN * len(scales) * EPS
        return np.asarray((scales * is_free)[:, None] * basis)


def free_directions(result: Solution) -> int:
    """The number that the active set leaves."""
    active = ActiveSet.of(result)
    return active.tangents(result.magnitudes).shape[1] if active.members.size else len(result.x)


class Covariance:
    """`doubt` is a sentence, if there is a reason to distrust the `matrix`."""

    matrix: Array

    def __init__(self, is_absolute: bool) -> None:
        self._is_absolute, self.doubt = is_absolute, ""

    def measure(self, result: Solution, model: Model) -> None:
        """A success gets the better Jacobian."""
        if not result.success:
            return
        objective = model.objective
        assert isinstance(result.fit, Linearised) and isinstance(objective, SumOfSquares)
        (m, n), active = result.fit.given.shape, ActiveSet.of(result)
        require_memory(max(m, n), n, "The covariance of `curve_fit`", "Use `least_squares`.")
        self.matrix = np.full((n, n), np.inf)
        self.doubt = f"{UNKNOWN}: the limit on calls or on time was reached first"
        with suppress(LimitError):
            for fit, error in _jacobians(result.fit, objective):
                result.fit = fit
                if self._invert(result, active, _weighted(fit), error):
                    return

    def _invert(
        self, result: Solution, active: ActiveSet, jacobian: Array, error: Array | None
    ) -> bool:
        """False if some singular value is within the Jacobian's error."""
        (m, n), lengths = jacobian.shape, np.linalg.norm(jacobian, axis=0)
        if not np.isfinite(lengths).all():
            self.doubt = f"{UNKNOWN}: the Jacobian is not finite"
            return True
        scales = np.where(lengths > 0, 1 / lengths, result.magnitudes)
        tangents = active.tangents(scales)
        spare = m - tangents.shape[1]
        if spare < 0 or not (spare or self._is_absolute):
            self.doubt = f"{UNKNOWN}: {m} points are too few for {m - spare} free parameters"
            return True
        _, values, vectors = np.linalg.svd(jacobian @ tangents, full_matrices=False)
        directions, noise = tangents @ vectors.T, EPS * max(m, n)
        if error is not None:
            noise += ROUNDING_MARGIN * np.linalg.norm(error @ directions, axis=0)
        if (is_open := ~(values > noise)).any():
            is_involved = np.abs(directions[:, is_open]).max(axis=1) > INVOLVED * scales
            self.doubt = f"{UNKNOWN}: the data do not determine {_named(is_involved)}"
            return False
        variance, root = 1.0 if self._is_absolute else 2 * result.fun / spare, directions / values
        is_loose = np.zeros(sum(active.sizes) + n, dtype=bool)
        is_loose[active.members] = _is_loose(active, jacobian, scales, root, variance)
        self.matrix = variance * (root @ root.T)
        self.doubt = LOOSE.format(_named(is_loose, active.sizes)) if is_loose.any() else ""
        return True


def _jacobians(
    fit: Linearised, objective: SumOfSquares
) -> Iterator[tuple[Linearised, Array | None]]:
    """The best that is known, with a bound on its error, and on demand with a closer bound."""
    differences = objective.differences
    if not isinstance(differences, ResidualDifferences) or differences.scheme == "cs":
        yield fit, None
        return
    evaluate, calibration, interior = differences.latest
    was_forward = differences.order(calibration) == 1
    calibration = calibration._replace(order=max(calibration.order, 2))
    for _ in range(SHORTENINGS):
        found = differences.estimate(evaluate, fit.x, fit.residuals, calibration, interior)
        if found.curvature is None or differences.has_given_steps or calibration.is_noisy:
            break
        # A typical scale may be far too long, as that of a narrow peak's position is.
        slopes, bends = np.linalg.norm([to_dense(found.jacobian), found.curvature], axis=1)
        if not (is_long := (found.steps * bends > TOO_LONG * slopes) & (slopes > 0)).any():
            break
        longest = np.where(
            is_long, np.fmax(WANTED * slopes / bends, WANTED * found.steps), found.steps
        )
        calibration = calibration._replace(longest=longest)
    better = objective.linearise(fit.x, fit.residuals, found.jacobian)
    if was_forward:
        yield better, _weighted(better) - _weighted(fit)
    differences.share = 0.5
    found = differences.estimate(evaluate, fit.x, fit.residuals, calibration, interior)
    yield (
        better,
        _weighted(better) - _weighted(objective.linearise(fit.x, fit.residuals, found.jacobian)),
    )


def _weighted(fit: Linearised) -> Array:
    """The Jacobian as an array, with the loss's factor on each row."""
    return fit.weighted.to_dense() if isinstance(fit.weighted, Operator) else to_dense(fit.weighted)


def _is_loose(
    active: ActiveSet, jacobian: Array, scales: Array, root: Array, variance: float
) -> Array:
    """Whether releasing an inequality would move it by less than its standard error.

    Moving its bound by one changes the residuals by some vector, once the free directions have
    adapted. The multiplier over that vector's length is the distance in units of the noise.
    """
    if not active.is_inequality.any():
        return active.is_inequality
    normals = active.normals * scales
    lengths = np.linalg.norm(normals, axis=1) + 1e-300
    moves = scales[:, None] * np.linalg.pinv(normals / lengths[:, None], DEPENDENT) / lengths
    changes, free = jacobian @ moves, jacobian @ root
    squares = ((changes - free @ (free.T @ changes)) ** 2).sum(axis=0)
    return np.asarray(active.is_inequality & (active.multipliers**2 < variance * squares))


def _named(marks: Array, sizes: list[int] | None = None) -> str:
    return names(marks, sizes or (), "popt")
