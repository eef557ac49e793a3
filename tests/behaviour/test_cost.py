"""What ordinary problems may cost in steps and evaluations. The limits leave room for rounding."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from problems import assert_solved
from scipy_ipm import minimize


def test_an_ill_conditioned_quadratic_takes_about_n_steps(solve):
    """Rounding can cost any one run a few more steps, or bring it to rest a little early.

    So each run must reach the least value, and the medians of the steps and of x's error count.
    """
    rng, n = np.random.default_rng(0), 8

    def steps_and_error():
        turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
        hessian, centre = turn * np.logspace(0, 5, n) @ turn.T, rng.normal(size=n)
        result = solve(
            lambda x: (x - centre) @ hessian @ (x - centre) / 2,
            centre + rng.normal(size=n),
            jac=lambda x: hessian @ (x - centre),
        )
        assert result.success
        assert result.fun < 1e-9
        return result.nit, np.abs(result.x - centre).max()

    steps, error = np.median([steps_and_error() for _ in range(7)], axis=0)
    assert steps <= 3 * n
    assert error < 1e-7


def test_curvature_that_the_steps_have_shown_is_not_probed():
    weights = np.linspace(1, 4, 6)
    result = minimize(lambda x: 1 + weights @ (x - 1) ** 2, np.full(6, 1.1))
    assert_solved(result, np.ones(6), atol=1e-5)
    assert result.curvature_check == "measured"
    assert result.nfev - result.history["nfev"][-1] < 6 * 9 / 2 / 2


def test_a_saddle_in_a_direction_that_no_step_took_is_still_found():
    weights = np.linspace(1, 4, 4)
    result = minimize(
        lambda x: weights @ (x[:4] - 1) ** 2 + (x[4] ** 2 - 1) ** 2,
        [1.1, 1.1, 1.1, 1.1, 0.0],
        jac=lambda x: np.append(2 * weights * (x[:4] - 1), 4 * x[4] * (x[4] ** 2 - 1)),
    )
    assert result.success
    assert_allclose(np.abs(result.x), 1, atol=1e-6)


def test_the_objective_may_rise_by_any_factor_on_the_way_to_feasibility():
    total = {"type": "eq", "fun": lambda x: x.sum() - 3e9, "jac": lambda x: np.ones(3)}
    result = minimize(lambda x: x @ x, np.ones(3), jac=lambda x: 2 * x, constraints=total)
    assert_solved(result, np.full(3, 1e9), atol=1.0)
    assert result.nfev <= 50


def test_curvature_beside_a_steep_logarithm_is_measured_where_the_answer_is():
    result = minimize(lambda x: x[0] / 1e-6 - np.log(x[0]), [0.5], bounds=[(0, None)])
    assert result.success
    assert_allclose(result.x, 1e-6, rtol=1e-3)


def test_a_second_method_starts_away_from_the_bound_that_trapped_the_first():
    """The violation has a local minimum by the lower bound, and none beyond 1."""
    hump = NonlinearConstraint(
        lambda x: x - 3 * x * np.exp(-4 * x * x),
        20,
        np.inf,
        jac=lambda x: sparse.diags_array(1 - 3 * (1 - 8 * x * x) * np.exp(-4 * x * x)),
    )
    result = minimize(np.sum, [0.2], jac=np.ones_like, bounds=[(0, 100)], constraints=hump)
    assert_solved(result, [20], atol=1e-6)
    assert set(result.history["method"]) == {"loqo", "nitro"}
