"""Judging an answer by the problem's own functions, whatever the solver says of it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import lsq_linear

FEASIBLE, STATIONARY, SAME_OBJECTIVE, ACTIVE = 1e-5, 1e-4, 1e-5, 1e-5
STEEPEST_CONSTRAINT = 1e4
LARGEST_FOR_SADDLES = 400  # Variables. The search is by dense eigenvalues.
NEARLY_ACTIVE = 1e-4  # That search keeps to each bound or constraint that is relatively this near.
DEPENDENT = 1e-10  # A singular value of their unit normals that counts as zero.
SADDLE_STEPS = (0.1, 0.03, 0.01)  # Relative to the variables' scales.


class Quality(NamedTuple):
    objective: float = np.inf
    violation: float = np.inf
    kkt: float = np.inf
    fall: float = 0.0
    """How much lower it gets both ways, along a direction that keeps the active set."""

    def is_at(self, best: float | None) -> bool:
        if best is None or self.violation > FEASIBLE:
            return False
        return self.objective <= best + SAME_OBJECTIVE * max(1, abs(best))

    def is_solution(self, best: float | None) -> bool:
        """Feasible, and either a first-order point or as low as the best value known."""
        return self.violation <= FEASIBLE and (self.kkt <= STATIONARY or self.is_at(best))

    def is_saddle(self, best: float | None) -> bool:
        """Or a maximum. A point at the best value known is neither."""
        return self.fall > SAME_OBJECTIVE * max(1, abs(self.objective)) and not self.is_at(best)


def measure(p: Any, x: np.ndarray, y: np.ndarray | None) -> Quality:
    """`p` is a `Problem`. Without `y`, the multipliers are fitted."""
    f, constr, gradient, jacobian = p.f(x)[0], p.constraints(x), p.grad(x), p.jacobian(x)
    if not np.isfinite(np.r_[f, constr, x]).all():
        return Quality()
    slopes = np.fmax(1, abs(jacobian).max(axis=1).toarray().ravel()) if p.m else 1
    constr_excess = np.maximum(p.cl - constr, constr - p.cu) / np.minimum(
        slopes, STEEPEST_CONSTRAINT
    )
    bound_excess = np.maximum(p.xl - x, x - p.xu) / np.maximum(1, np.abs(x))
    violation = float(np.r_[constr_excess, bound_excess, 0].max())
    if violation > FEASIBLE or not np.isfinite(np.r_[gradient, jacobian.data]).all():
        return Quality(float(f), violation)
    if y is None:
        y = _fitted_multipliers(p, np.r_[constr, x], gradient, jacobian)
    residual = gradient + jacobian.T @ y
    errors = np.r_[
        _complementarity(-residual, x, p.xl, p.xu), _complementarity(y, constr, p.cl, p.cu)
    ]
    kkt = float(errors.max() / max(1, np.abs(gradient).max()))
    may_be_saddle = kkt <= STATIONARY and p.n <= LARGEST_FOR_SADDLES
    return Quality(float(f), violation, kkt, _fall(p, x, y, jacobian) if may_be_saddle else 0.0)


def _fall(p: Any, x: np.ndarray, y: np.ndarray, jacobian: Any) -> float:
    """Of the Lagrangian, along its lowest curvature. Values decide, since eigenvalues are noisy."""
    values, lower, upper = np.r_[p.constraints(x), x], np.r_[p.cl, p.xl], np.r_[p.cu, p.xu]
    is_active = np.minimum(values - lower, upper - values) < NEARLY_ACTIVE * np.maximum(
        1, np.abs(values)
    )
    y, scales = np.where(is_active[: p.m], y, 0), np.maximum(1, np.abs(x))
    normals = np.vstack([jacobian.toarray(), np.eye(p.n)])[is_active] * scales
    tangents, hessian = scales[:, None] * _tangents(normals), p.hessian(x, y)
    if not tangents.size or not np.isfinite(hessian).all():
        return 0.0
    curvatures, directions = np.linalg.eigh(tangents.T @ hessian @ tangents)
    if curvatures[0] >= 0:
        return 0.0

    def lagrangian(point: np.ndarray) -> float:
        moved = np.r_[p.constraints(point), point]
        is_infeasible = ((moved < lower) | (moved > upper))[~is_active].any()
        return np.inf if is_infeasible else p.f(point)[0] + y @ moved[: p.m]

    steps = np.outer(SADDLE_STEPS, tangents @ directions[:, 0])
    higher_sides = np.array([np.maximum(lagrangian(x + s), lagrangian(x - s)) for s in steps])
    return float(np.fmax.reduce(lagrangian(x) - higher_sides, initial=0.0))


def _tangents(normals: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(normals, axis=1)
    units = normals[norms > 0] / norms[norms > 0, None]
    return null_space(units, DEPENDENT) if len(units) else np.eye(normals.shape[1])


def _complementarity(multiplier: Any, value: Any, lower: Any, upper: Any) -> np.ndarray:
    """Each multiplier times the distance, up to 1, from the bound that its sign points to."""
    return np.abs(multiplier) * np.clip(
        np.where(multiplier > 0, upper - value, value - lower), 0, 1
    )


def _fitted_multipliers(p: Any, values: np.ndarray, gradient: Any, jacobian: Any) -> np.ndarray:
    at_lower, at_upper = values - np.r_[p.cl, p.xl] < ACTIVE, np.r_[p.cu, p.xu] - values < ACTIVE
    is_active, y = at_lower | at_upper, np.zeros(p.m + p.n)
    if is_active.any():
        normals = np.vstack([jacobian.toarray(), np.eye(p.n)])[is_active]
        signs = np.where(at_lower, -np.inf, 0)[is_active], np.where(at_upper, np.inf, 0)[is_active]
        y[is_active] = lsq_linear(normals.T, -gradient, signs, method="bvls").x
    return y[: p.m]
