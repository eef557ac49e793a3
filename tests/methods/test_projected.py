"""The default's first stage for many variables with bounds and a gradient."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, lsq_linear

from problems import Recorder, assert_solved
from scipy_ipm import minimize
from scipy_ipm._curvature.quasi_newton import InverseBFGS


def bounded_fit(n):
    rng = np.random.default_rng(n)
    design, seen = rng.normal(size=(2 * n, n)), rng.normal(0, 9, 2 * n)
    fun = Recorder(lambda x: (np.sum((design @ x - seen) ** 2), 2 * (design @ x - seen) @ design))
    call = {"fun": fun, "x0": np.full(n, 0.5), "jac": True, "bounds": Bounds(0, 1)}
    return call, lsq_linear(design, seen, (0, 1), method="bvls").x


@pytest.mark.parametrize("n", [40, 200])
def test_it_needs_no_factorisation_and_stays_strictly_inside(n):
    call, x = bounded_fit(n)
    result = minimize(**call)
    assert_solved(result, x, atol=1e-5)
    assert (result.methods, result.nfact) == (["projected-lbfgs"], 0)
    assert 0 < result.x.min() < result.x.max() < 1
    assert all(0 <= x.min() <= x.max() <= 1 for x in call["fun"].points)
    assert set(result.history["step_kind"]) == {"start", "projected"}


def test_a_named_method_does_without_it():
    call, x = bounded_fit(40)
    result = minimize(**call, method="loqo")
    assert_solved(result, x, atol=1e-5)
    assert result.methods == ["loqo"]


def test_the_inverse_meets_the_last_secant_equation_and_is_positive():
    rng = np.random.default_rng(0)
    root, inverse = rng.normal(size=(12, 8)), InverseBFGS(8, 3)
    for step in rng.normal(size=(7, 8)):
        inverse.update(step, change := root.T @ root @ step)
        assert_allclose(inverse.times(change, 1.0), step, atol=1e-9)
    matrix = np.array([inverse.times(unit, 1.0) for unit in np.eye(8)])
    assert_allclose(matrix, matrix.T, atol=1e-10)
    assert np.linalg.eigvalsh(matrix).min() > 0
