import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from problems import first_iterate, planted, residual_jacobian
from scipy_ipm._interior.iterate import to_boundary
from scipy_ipm._interior.newton import LARGEST_IGNORED, Newton, barrier_gradient

SEEDS = st.integers(0, 2**32 - 1)


@given(SEEDS)
def test_step_solves_the_full_linearised_conditions(seed):
    """With no elimination: one equation for each variable, slack, row and bound."""
    iterate, work = first_iterate(**planted(seed).keywords)
    problem = iterate.problem
    point, bounds, mu = iterate.point, problem.bounds, 0.03
    newton = Newton.shifted(iterate, work.hessian(iterate), work.solver)
    step, rows = newton.step(mu), residual_jacobian(problem, point)
    normals = np.eye(len(point.w))[bounds.index] * bounds.sign[:, None]
    hessian = np.pad(
        newton.hessian.matrix + newton.factorization.shift * np.eye(problem.n), (0, problem.slacks)
    )
    force = (iterate.y + step.y) @ rows - (iterate.z + step.z - mu * bounds.damping) @ normals
    atol = 1e-8 * max(1.0, np.abs(step.y).max(initial=0))
    assert_allclose(point.gradient + hessian @ step.w + force, 0, atol=atol)
    assert_allclose(point.residual + rows @ step.w, 0, atol=atol + LARGEST_IGNORED)
    products = point.distance * (iterate.z + step.z) + iterate.z * (normals @ step.w)
    assert_allclose(products, mu, atol=atol)


@given(SEEDS)
def test_barrier_gradient_against_differences(seed):
    iterate, _ = first_iterate(**planted(seed).keywords)
    problem = iterate.problem
    w, mu, h = iterate.point.w, 0.2, 1e-6
    direction = np.random.default_rng(seed).normal(size=len(w))
    ahead, behind = (problem.point_at(w + t * direction).barrier_objective(mu) for t in (h, -h))
    slope = barrier_gradient(problem, iterate.point, mu) @ direction
    assert slope == pytest.approx((ahead - behind) / (2 * h), rel=1e-5, abs=1e-6)


@given(SEEDS)
def test_step_to_the_boundary_is_the_longest_allowed(seed):
    rng = np.random.default_rng(seed)
    values, changes = rng.uniform(0.1, 3, 4), rng.normal(size=4)
    alpha = to_boundary(values, changes, 0.9)
    least_share = ((values + alpha * changes) / values).min()
    assert least_share == pytest.approx(0.1) or (alpha == 1 and least_share > 0.1)
