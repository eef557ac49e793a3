"""Kinks, complementarity, noise and single precision."""

import zlib

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from problems import assert_solved
from rough_problems import COMPLEMENTARY, KINKED
from scipy_ipm import minimize


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make", KINKED)
def test_an_optimum_on_a_kink_is_reached_and_named(make, seed):
    call, least = make(seed)
    result = minimize(**call)
    assert result.fun == pytest.approx(least, rel=1e-5, abs=1e-6)
    assert result.success or "kink" in result.message
    assert result.nfev <= 400 * len(result.x)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make", COMPLEMENTARY)
def test_complementarity(make, seed):
    call, least = make(seed)
    result = minimize(**call)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-4)


def jitter(x):
    return np.cos(zlib.crc32(x.tobytes()))


@pytest.mark.parametrize("level", [1e-11, 1e-9, 1e-7])
def test_noise_ends_soon_as_a_success(solve, level):
    result = solve(lambda x: rosen(x) + 1 + level * jitter(x), [-1.2, 1.0])
    assert_solved(result, [1, 1], atol=100 * level**0.5)
    assert result.nfev < 1500


def test_noise_that_falls_with_the_objective_is_measured_again():
    result = minimize(lambda x: (rosen(x) + 1e-3) * (1 + 1e-8 * jitter(x)), [-30.0, 20.0])
    assert_solved(result, [1, 1], atol=1e-3)


def test_single_precision_with_a_gradient(solve):
    def both(x):
        return rosen(x.astype(np.float32)) + np.float32(1), rosen_der(x.astype(np.float32))

    result = solve(both, [-1.2, 1.0], jac=True)
    assert_solved(result, [1, 1], atol=1e-2)
    assert result.nfev < 150
