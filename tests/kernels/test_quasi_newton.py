import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from scipy_ipm._curvature.quasi_newton import DenseBFGS, DenseSR1, LimitedBFGS

SEEDS = st.integers(0, 2**32 - 1)
N = 6


def formed(approximation):
    return np.array([approximation.hessian() @ unit for unit in np.eye(N)])


def with_eigenvalues(rng, values):
    rotation = np.linalg.qr(rng.normal(size=(N, N)))[0]
    return rotation * values @ rotation.T


@pytest.mark.parametrize("make", [DenseBFGS, DenseSR1, lambda n: LimitedBFGS(n, 3)])
@given(seed=SEEDS)
def test_secant_equation(make, seed):
    rng, approximation = np.random.default_rng(seed), make(N)
    hessian = with_eigenvalues(rng, np.linspace(2, 3, N))
    for count, step in enumerate(rng.normal(size=(5, N))):
        approximation.update(step, hessian @ step)
        if count:  # The first pair may only set the size.
            assert_allclose(approximation.hessian() @ step, hessian @ step, atol=1e-7)


@pytest.mark.parametrize("make", [DenseBFGS, lambda n: LimitedBFGS(n, 3)])
@given(seed=SEEDS)
def test_bfgs_stays_positive_definite_on_a_saddle(make, seed):
    rng, approximation = np.random.default_rng(seed), make(N)
    hessian = with_eigenvalues(rng, np.linspace(-3, 2, N))
    for step in rng.normal(size=(8, N)):
        approximation.update(step, hessian @ step)
        assert np.linalg.eigvalsh(formed(approximation))[0] > 0


@given(SEEDS)
def test_sr1_recovers_an_indefinite_quadratic(seed):
    rng, approximation = np.random.default_rng(seed), DenseSR1(N)
    hessian = with_eigenvalues(rng, np.linspace(-3, 2, N))
    for step in rng.normal(size=(N + 1, N)):
        approximation.update(step, hessian @ step)
    assert_allclose(formed(approximation), hessian, atol=1e-5)


@given(SEEDS)
def test_compact_form_equals_the_recursion_over_the_last_pairs(seed):
    rng, approximation = np.random.default_rng(seed), LimitedBFGS(N, 3)
    hessian, steps = with_eigenvalues(rng, np.linspace(2, 3, N)), rng.normal(size=(7, N))
    for step in steps:
        approximation.update(step, hessian @ step)
    matrix = np.eye(N) * (steps[-1] @ hessian @ steps[-1]) / (steps[-1] @ steps[-1])
    for s in steps[-3:]:
        y, image = hessian @ s, matrix @ s
        matrix = matrix + np.outer(y, y) / (y @ s) - np.outer(image, image) / (image @ s)
    assert_allclose(formed(approximation), matrix, atol=1e-9)
    assert approximation.hessian().low_rank.basis.shape == (6, N)


@pytest.mark.parametrize("curvature", [-1e-6, 0.0])
def test_limited_memory_softens_where_the_curvature_is_not_positive(curvature):
    """Otherwise the steps would stay as short as the first multiple of I made them."""
    approximation, step = LimitedBFGS(N, 3), np.ones(N)
    for _ in range(8):
        approximation.update(step, curvature * step)
    eigenvalues = np.linalg.eigvalsh(formed(approximation))
    assert 0 < eigenvalues[0] <= eigenvalues[-1] < 1e-5
