"""Modifying H where K = [H, J'; J, -D] has the wrong inertia, and finding negative curvature.

Section 4 of Forsgren and Gill (1998) for small dense systems, and Lanczos steps for the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numbers import Array, largest, length

PIVOT_THRESHOLD = 0.64  # Bunch and Kaufman's.
SMALLEST_EIGENVALUE = 1e-13
LEAST_MODIFIED = 1e-2  # Of the most negative eigenvalue's size, so that the step stays bounded.
LANCZOS_STEPS = 12


class LeastEigenvalue(NamedTuple):
    least: float
    """The least eigenvalue found."""
    forcing: Array
    """The right-hand side from which the modified K gives the direction (4.9)."""


class Modification(NamedTuple):
    addition: Array
    """Adding this to H makes H + J' D^-1 J positive definite: (4.5) and (4.6)."""
    curvature: LeastEigenvalue


def first_phase(matrix: Array, n: int) -> tuple[Array, Array]:
    """Eliminate all of D by D- and HD-+ pivots, so that no curvature of H is lost among them.

    Returns the variables that remain, and their Schur complement.
    """
    schur, remains = matrix.copy(), np.ones(n, dtype=bool)
    for j in range(n, len(matrix)):
        i = int(np.abs(schur[j, :n] * remains).argmax())
        h, a, d = schur[i, i], schur[i, j] * remains[i], schur[j, j]
        determinant = h * d - a * a
        if -d >= PIVOT_THRESHOLD * abs(a) or determinant >= -a * a / 2:
            schur -= schur[j, :, None] * (schur[j] / min(d, -1e-300))
        else:
            columns = schur[[i, j]]
            schur -= columns.T @ (np.array([[d, -a], [-a, h]]) / determinant @ columns)
            remains[i] = False
    remaining = np.flatnonzero(remains)
    return remaining, schur.take(remaining, 0).take(remaining, 1)


def modify_hessian(matrix: Array, n: int) -> Modification | None:
    """Convexify H, ending with an eigendecomposition. None if nothing needs to be modified."""
    scale = np.ones(len(matrix))
    scale[:n] = np.maximum(matrix.diagonal()[:n], 1.0) ** -0.5  # Stiff variables make bad pivots.
    remaining, schur = first_phase(matrix * scale * scale[:, None], n)
    if not remaining.size or not largest(schur.ravel()) < 1e150:
        return None
    values, vectors = np.linalg.eigh(schur)
    if not values[0] < -SMALLEST_EIGENVALUE * max(1.0, largest(values)):
        return None
    modified = np.maximum(np.abs(values), -values[0] * LEAST_MODIFIED)
    directions = np.zeros((n, len(remaining)))
    directions[remaining] = vectors / scale[remaining, None]
    forcing = directions[:, 0] * modified[0] * np.sqrt(-values[0])
    addition = (directions * (modified - values)) @ directions.T
    return Modification(addition, LeastEigenvalue(float(values[0]), forcing))


def probe_curvature(
    solve: Callable[[Array], Array], vector: Array, shift: float
) -> LeastEigenvalue:
    """The least eigenvalue of H + J' D^-1 J, and its forcing.

    Lanczos on the inverse, whose largest eigenvalue is 1 / (least eigenvalue + shift).
    `solve` applies that inverse, and `vector` is the first direction.
    """
    n = len(vector)
    basis: list[Array] = []
    images = []
    for _ in range(min(n, LANCZOS_STEPS)):
        size = length(vector)
        for known in basis * 2:  # Twice is enough for orthogonality.
            vector = vector - (vector @ known) * known
        if not length(vector) > 1e-10 * size:
            break
        basis.append(vector / length(vector))
        images.append(vector := solve(basis[-1]))
    projected = np.array(basis) @ np.array(images).T
    if not basis or not np.isfinite(projected).all():
        return LeastEigenvalue(0.0, np.zeros(n))
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    if not values[-1] > 0:
        return LeastEigenvalue(0.0, np.zeros(n))
    least = 1 / values[-1] - shift
    direction = vectors[:, -1] @ np.array(basis)
    return LeastEigenvalue(float(least), direction * np.sqrt(max(-least, 0.0)) / values[-1])
