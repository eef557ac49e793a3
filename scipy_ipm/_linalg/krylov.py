"""Solving a KKT system whose Hessian is known only by its products."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import nnls

from .._numbers import SHORT, Array, largest, length

CG_RESIDUAL = 1e-6  # On the preconditioned residual, relative to the first.
MAX_ITERATIONS = 1000
SMALLEST_CURVATURE = 1e-8
REFINEMENTS = 10
KEPT_CORRECTIONS = 3  # Each takes the memory of two solutions.


def generic_direction(size: int) -> Array:
    """A fixed vector with entries of size 0.5 to 1, unlikely to share a problem's symmetries."""
    return _short_direction()[:size].copy() if size <= SHORT else _direction(size)


def _direction(size: int) -> Array:
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, size)
    return noise + np.copysign(0.5, noise)


@cache
def _short_direction() -> Array:
    return _direction(SHORT)


def nonnegative_fit(matrix: Array, target: Array) -> Array:
    """The weights, none negative, that bring the columns closest to the target, or else NaN."""
    try:
        return nnls(matrix, target, maxiter=30 * matrix.shape[1])[0]
    except (RuntimeError, ValueError):
        return np.full(matrix.shape[1], np.nan)


def typical_curvature(operator: Callable[[Array], Array], size: int) -> float:
    """An estimate of the root mean square of the eigenvalues."""
    direction = generic_direction(size)
    return max(length(operator(direction)) / (length(direction) or 1.0), SMALLEST_CURVATURE)


def refine(
    solution: Array,
    residual: Array,
    weights: Array,
    solve: Callable[[Array], Array],
    multiply: Callable[[Array], Array],
) -> float:
    """Improve `solution` in place until its weighted residual is below 1; return that residual.

    Each correction is made orthogonal to the earlier ones (GCR). Plain refinement converges
    slowly along the few directions that regularisation has distorted; this removes them.
    """
    residual = residual * weights
    error = largest(residual)
    earlier: list[tuple[Array, Array]] = []
    for count in range(REFINEMENTS):
        correction = solve(residual / weights)
        image = multiply(correction) * weights
        for old_correction, old_image in earlier:
            overlap = image.dot(old_image)
            correction -= overlap * old_correction
            image -= overlap * old_image
        size = length(image)
        if not 0 < size < np.inf:
            break
        amount = residual.dot(image) / size**2
        solution += amount * correction
        residual -= amount * image
        before, error = error, largest(residual)
        if error <= 1 or (count >= 2 and error > 0.9 * before):
            break
        earlier.append((correction / size, image / size))
        del earlier[:-KEPT_CORRECTIONS]
    return error


def projected_solve(
    remainder: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    variables: int,
) -> tuple[Array, float, int]:
    """Solve (P + R) u = rhs, given solves with P and products with R, which acts on x alone.

    P has the constraint rows of the true matrix, so every iterate satisfies them, and this is
    CG on the Hessian condensed onto x. Returns u, the curvature at which it had to stop if that
    was not positive (otherwise 1), and the iteration count.
    """
    n = variables
    solution = precondition(rhs)
    residual = np.zeros(len(rhs))
    residual[:n] = -remainder(solution[:n])
    direction, image = np.zeros(len(rhs)), np.zeros(n)  # image = P direction
    fit, target = np.inf, 0.0
    for iteration in range(MAX_ITERATIONS):
        projected = precondition(residual)
        previous_fit, fit = fit, float(residual[:n] @ projected[:n])
        if not iteration:
            target = CG_RESIDUAL**2 * fit
        if not fit > target:
            solution += projected  # What is left lies along the rows, and belongs to y.
            break
        direction = projected + fit / previous_fit * direction
        image = residual[:n] + fit / previous_fit * image
        product = image + remainder(direction[:n])
        curvature = float(direction[:n] @ product)
        if not curvature > 0:
            return solution, curvature / float(direction[:n] @ direction[:n]), iteration
        solution += fit / curvature * direction
        residual[:n] -= fit / curvature * product
    return solution, 1.0, iteration
