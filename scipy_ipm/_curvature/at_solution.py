"""The objective's whole Hessian at a solution, as conjugate steps and changes in the gradient."""

import numpy as np

from .._linalg.matrices import is_finite
from .._numbers import Array
from .._problem.point import Point
from .._problem.roughness import diagnose
from .._problem.slack_form import SlackProblem
from .probes import LagrangianProbe, by_values

PASSES = 4
LEAST_EIGENVALUE = 1e-14  # Relative to the largest, once the diagonal is scaled to 1.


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
                if found.is_resolved or not found.curvatures.all():
                    break
                if not count:  # Terms that cancel, as they then do, leave more than rounding.
                    noisy = diagnose(model, point.user, problem.calibration, is_brief=True)
                    problem = problem.recalibrated(noisy.calibration)
                    lagrangian = LagrangianProbe(problem, point, no_multipliers, none_active, size)
                steps = found.directions / np.sqrt(np.abs(found.curvatures))[:, None]
            images = np.linalg.inv(found.directions).T
            hessian = images.T * found.curvatures @ images
        else:
            products = [lagrangian.product(step) for step in steps]
            if any(product is None for product in products):
                return None
            hessian = np.array(products) * root[:, None]
    return np.asarray(hessian) if is_finite(hessian) else None


def conjugate_pairs(hessian: Array) -> tuple[Array, Array]:
    """Steps and changes from which BFGS makes exactly the inverse, if that is positive definite.

    Otherwise it is the inverse of the matrix with its eigenvalues made positive.
    """
    diagonal = np.abs(hessian.diagonal())
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * scale * scale[:, None])
    values = np.maximum(np.abs(values), LEAST_EIGENVALUE * (np.abs(values).max(initial=0.0) or 1.0))
    return vectors.T * scale, values[:, None] * vectors.T / scale
