"""The Hessian for the result's `hess_inv` and `hess_approx`: the run's own, or a measured one."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._curvature.lagrangian_hessian import LagrangianHessian
from .._curvature.probes import RELATIVE_ERROR, LagrangianProbe, Measurement, by_values
from .._curvature.quasi_newton import Dense, LimitedBFGS
from .._linalg.matrices import is_finite
from .._numbers import Array
from .._problem.model import Model
from .._problem.point import Point
from .._problem.roughness import diagnose
from .._problem.slack_form import SlackProblem

PASSES = 4
LARGEST_PADDED = 2000  # Variables, with the fixed ones, for which a full matrix is returned.
LEAST_EIGENVALUE = 1e-14  # Relative to the largest, once the diagonal is scaled to 1.


def dense_approximation(curvature: LagrangianHessian, model: Model) -> Array | None:
    """The run's, if it has one, in the user's variables and units."""
    n, approximation = len(model.box.lower), curvature.approximation
    if not isinstance(approximation, Dense) or n > max(len(model.free), LARGEST_PADDED):
        return None
    matrix = curvature.scaling.user_hessian(approximation.matrix)
    if n == len(model.free):
        return matrix
    full = np.zeros((n, n))
    full[np.ix_(model.free, model.free)] = matrix
    return full


def run_approximation(
    curvature: LagrangianHessian, n: int
) -> Callable[[], tuple[Array, Array] | Array]:
    """Gives it in the user's units: a matrix, or steps and changes in the gradient."""
    scaling, updated = curvature.scaling, None if curvature.is_new else curvature.approximation
    if isinstance(updated, Dense):
        return partial(scaling.user_hessian, updated.matrix)
    source = updated if isinstance(updated, LimitedBFGS) else curvature.inverse

    def pairs() -> tuple[Array, Array]:
        steps, changes = np.zeros((2, 0, n)) if source is None else source.pairs()
        return scaling.user_variables(steps), scaling.user_gradient(changes)

    return pairs


def measure_hessian(
    problem: SlackProblem, point: Point, diagonal: Array, size: float
) -> Array | None:
    """Scaled. `diagonal` is an estimate, and `size` that of the objective."""
    model, n, x = problem.model, problem.n, point.user.x
    if callable(model.objective.hessian):
        given, columns = model.objective.hessian(x, np.ones(1)), np.zeros((n, len(x)))
        columns[np.arange(n), model.free] = 1.0
        hessian = problem.scaling.hessian(
            np.array([(given @ unit)[model.free] for unit in columns])
        )
    else:
        no_multipliers, none_active = np.zeros(0), np.zeros(n, dtype=bool)
        lagrangian = LagrangianProbe(problem, point, no_multipliers, none_active, size)
        root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        steps = np.diag(1 / root)
        if problem.has_differences:
            for count in range(PASSES):  # Each along the directions that the last one found.
                if (found := by_values(lagrangian, steps)) is None:
                    return None
                hessian = whole_hessian(found)
                if found.is_resolved or not found.curvatures.all():
                    break
                if not count:  # Terms that cancel, as they then do, leave more than rounding.
                    noisy = diagnose(model, point.user, problem.calibration, is_brief=True)
                    problem = problem.recalibrated(noisy.calibration)
                    lagrangian = LagrangianProbe(problem, point, no_multipliers, none_active, size)
                steps = found.directions / np.sqrt(np.abs(found.curvatures))[:, None]
        else:
            products = [lagrangian.product(step) for step in steps]
            if any(product is None for product in products):
                return None
            hessian = np.array(products) * root[:, None]
    return np.asarray(hessian) if is_finite(hessian) else None


def whole_hessian(found: Measurement) -> Array:
    """From a measurement along as many directions as there are variables."""
    images = np.linalg.inv(found.directions).T
    return images.T * found.curvatures @ images


def is_well_conditioned(found: Measurement) -> bool:
    """Otherwise terms may cancel, and leave more noise than the measurement allowed for."""
    values = _scaled_eigenpairs(whole_hessian(found))[0]
    return bool(values[0] > RELATIVE_ERROR * values[-1])


def conjugate_pairs(hessian: Array) -> tuple[Array, Array]:
    """Steps and changes from which BFGS makes exactly the inverse, if that is positive definite.

    Otherwise it is the inverse of the matrix with its eigenvalues made positive.
    """
    values, vectors, scale = _scaled_eigenpairs(hessian)
    values = np.maximum(np.abs(values), LEAST_EIGENVALUE * (np.abs(values).max(initial=0.0) or 1.0))
    return vectors.T * scale, values[:, None] * vectors.T / scale


def _scaled_eigenpairs(hessian: Array) -> tuple[Array, Array, Array]:
    """With the diagonal scaled to 1, and the factors that do so."""
    diagonal = np.abs(hessian.diagonal())
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * scale * scale[:, None])
    return values, vectors, scale
