"""Lengths come from the functions, and not from how far a variable is from its zero."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, NonlinearConstraint

from problems import Recorder, assert_solved, without_derivatives
from scipy_ipm import minimize

OFFSETS = st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3).map(np.array)


def moved(zero, constant):
    """With no bounds, whose width would give the lengths away."""
    target = np.array([1.0, 2.0, -0.5])
    disc = NonlinearConstraint(
        lambda u: (u - zero) @ (u - zero),
        -np.inf,
        4,
        lambda u: 2 * (u - zero),
        lambda u, v: 2 * v[0] * np.eye(3),
    )
    return {
        "fun": lambda u: constant + np.hypot(1, u - zero - target).sum(),
        "x0": zero + np.array([0.4, 0.3, 0.6]),
        "jac": lambda u: (u - zero - target) / np.hypot(1, u - zero - target),
        "hess": lambda u: np.diag(np.hypot(1, u - zero - target) ** -3),
        "constraints": [disc],
    }


@given(OFFSETS, st.sampled_from([0.0, 1e4, -1e4]), st.integers(0, 2))
def test_moving_a_zero_changes_neither_verdict_nor_answer(zero, constant, derivatives):
    plain = minimize(**moved(np.zeros(3), 0.0))
    result = minimize(**without_derivatives(moved(zero, constant), derivatives))
    assert_solved(result, zero + plain.x, atol=2e-4, rtol=0)


@pytest.mark.parametrize(("centre", "width"), [(2.46e6, 0.3), (1.7e9, 40.0), (656.3, 0.01)])
def test_a_narrow_peak_far_from_zero(centre, width):
    fun = Recorder(lambda x: -1 / (1 + ((x[0] - centre) / width) ** 2))
    result = minimize(fun, [centre + 0.4 * width])
    assert_solved(result, [centre], atol=1e-3 * width, rtol=0)
    assert result.nfev < 120
    assert_allclose(result.hess_inv.todense(), width**2 / 2, rtol=0.02)


def test_a_start_that_happens_to_be_small_is_no_unit():
    """Any point of a line will do, and the nearest is 0.01 away in each variable."""
    start = np.array([2e-5, 0.8])
    result = minimize(lambda x: (np.sin(x.sum()) - np.sin(0.82)) ** 2, start, bounds=Bounds(-3, 3))
    assert result.success
    assert_allclose(result.x - start, 0.01, atol=2e-3)


def test_a_well_scaled_problem_pays_one_probe_for_its_lengths():
    result = minimize(lambda x: np.sum(np.cosh(x - 1)), [2.0, 3.0, 0.5])
    assert result.history["nfev"][0] == 1 + 3 + 1


def test_hess_inv_is_measured_again_where_terms_cancel():
    """The stopping test's own measurement is lost in noise for about one data set in ten."""
    years = np.arange(2001, 2026.0)
    design = np.vander(years, 3)
    expected = np.linalg.norm(np.linalg.inv(np.linalg.qr(design)[1]), axis=1)
    for seed in range(30):
        seen = np.sqrt(years - 2000) + np.random.default_rng(seed).normal(size=len(years))
        result = minimize(lambda b, y: np.sum((design @ b - y) ** 2) / 2, np.zeros(3), (seen,))
        assert np.sqrt(result.hess_inv.todense().diagonal()) == pytest.approx(expected, rel=0.4)
