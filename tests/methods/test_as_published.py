"""The papers' own algorithms."""

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint

from problems import HS71_X, METHODS, Recorder, assert_solved, hs71, nearest
from scipy_ipm import minimize

PUBLISHED = {"as_published": True}
OWN_STEPS = {
    "loqo": {"newton", "shifted"},
    "nitro": {"trust region"},
    "ipm-tr": {"newton", "trust region"},
    "pdpb": {"newton", "negative curvature"},
}


@pytest.mark.parametrize("name", METHODS)
def test_only_the_papers_steps_are_taken_and_the_bounds_hold(name):
    fun = Recorder(hs71()["fun"])
    result = minimize(**hs71() | {"fun": fun}, method=name, options=PUBLISHED)
    assert_solved(result, HS71_X)
    assert set(result.history["step_kind"][1:]) <= OWN_STEPS[name]
    assert all(1 <= x.min() <= x.max() <= 5 for x in fun.points)


@pytest.mark.parametrize("name", METHODS)
def test_feasible_mode_holds(name):
    fun = Recorder(nearest([3, 4])["fun"])
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x, keep_feasible=True)
    result = minimize(
        **nearest([3, 4]) | {"fun": fun}, constraints=disc, method=name, options=PUBLISHED
    )
    assert_solved(result, [0.6, 0.8], atol=1e-5)
    assert all(x @ x <= 1 for x in fun.points)


def test_it_needs_a_named_method():
    with pytest.raises(ValueError, match="as_published"):
        minimize(**hs71(), options=PUBLISHED)


def test_nitro_lowers_mu_by_powers_of_five():
    mu = minimize(**hs71(), method="nitro", options=PUBLISHED).history["barrier_parameter"]
    powers = np.log(mu[0] / mu) / np.log(5)
    assert powers == pytest.approx(powers.round())


def test_ipm_tr_ends_superlinearly():
    mu = minimize(**hs71(), method="ipm-tr", options=PUBLISHED).history["complementarity"]
    assert (mu[-3:] / mu[-4:-1]).min() < 0.02


def test_pdpb_leaves_a_saddle_by_negative_curvature():
    result = minimize(
        lambda x: x[0] ** 2 - x[1] ** 2,
        [0.5, 0],
        jac=lambda x: 2 * x * [1, -1],
        hess=lambda x: np.diag([2.0, -2]),
        bounds=Bounds(-1, 1),
        method="pdpb",
        options=PUBLISHED,
    )
    assert np.abs(result.x) == pytest.approx([0, 1], abs=1e-6)
    assert "negative curvature" in result.history["step_kind"]
