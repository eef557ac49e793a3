import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from problems import HS71_X, METHODS, assert_solved, hs71, nearest
from scipy_ipm import minimize

SWEEP = 20


def frontier(k, previous):
    """The least variance for a slowly rising return."""
    rng = np.random.default_rng(0)
    loadings, returns = rng.normal(size=(40, 5)) * 0.1, rng.uniform(0.02, 0.12, 40)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, 40))
    return {
        "fun": lambda w: w @ covariance @ w,
        "x0": np.full(40, 1 / 40) if previous is None else previous.x,
        "jac": lambda w: 2 * covariance @ w,
        "hess": lambda w: 2 * covariance,
        "bounds": Bounds(0, 0.2),
        "constraints": LinearConstraint([np.ones(40), returns], [1, 0.08 + 0.001 * k], [1, np.inf]),
    }


def horizon(k, previous):
    """A cart with limited force and speed. Each plan starts where the last one's first step led."""
    steps, dt = 40, 0.1
    ahead, now = sparse.eye_array(steps, steps + 1, k=1), sparse.eye_array(steps, steps + 1)
    dynamics = sparse.block_array([[ahead - now, -dt * now, None], [None, ahead - now, -dt * now]])
    weights = np.repeat([1.0, 0.1, 0.05], steps + 1)
    lower, upper = (
        -np.repeat([np.inf, 1.0, 1.0], steps + 1),
        np.repeat([np.inf, 1.0, 1.0], steps + 1),
    )
    state = [0, steps + 1]
    lower[state] = upper[state] = [2.0, 0.0] if previous is None else previous.x[[1, steps + 2]]
    return {
        "fun": lambda x: weights @ x**2 / 2,
        "x0": np.zeros(len(weights)) if previous is None else previous.x,
        "jac": lambda x: weights * x,
        "hess": lambda x: sparse.diags_array(weights),
        "bounds": Bounds(lower, upper),
        "constraints": LinearConstraint(dynamics, 0, 0),
    }


@pytest.mark.parametrize("family", [frontier, horizon])
def test_a_sweep_takes_at_most_half_the_iterations(solve, family):
    previous, cold_total, warm_total = solve(**family(0, None)), 0, 0
    for k in range(1, SWEEP + 1):
        keywords = family(k, previous)
        cold = solve(**keywords | {"x0": family(0, None)["x0"]})
        previous = solve(**keywords, options={"warm_start": previous})
        assert_solved(previous, cold.x, atol=1e-3)
        cold_total, warm_total = cold_total + cold.nit, warm_total + previous.nit
    assert warm_total <= cold_total / 2


@pytest.mark.parametrize("source", METHODS)
def test_a_solution_from_any_method_is_not_pushed_away(solve, source):
    earlier = pickle.loads(pickle.dumps(minimize(**hs71(), method=source)))
    result = solve(**hs71() | {"x0": earlier.x}, options={"warm_start": earlier})
    assert_solved(result, earlier.x, atol=1e-7)
    assert result.nit <= 1


def test_resumes_an_interrupted_run(solve):
    whole, part = solve(**hs71()), solve(**hs71(), callback=lambda x, state: state.nit == 4)
    rest = solve(**hs71() | {"x0": part.x}, options={"warm_start": part})
    assert_solved(rest, HS71_X)
    assert rest.nit < whole.nit


def test_a_result_of_trust_constr_serves(solve):
    earlier = scipy.optimize.minimize(**hs71(), method="trust-constr")
    result = solve(**hs71() | {"x0": earlier.x}, options={"warm_start": earlier})
    assert_solved(result, HS71_X)
    assert result.nit <= 3


def test_a_changed_active_set(solve):
    earlier = solve(**nearest([2, 0.5]), bounds=Bounds(0, 1))
    result = solve(
        **nearest([0.5, -3], earlier.x), bounds=Bounds(0, 1), options={"warm_start": earlier}
    )
    assert_solved(result, [0.5, 0])
    assert_allclose(result.v[0], [0, -6], atol=1e-6)


@pytest.mark.parametrize(
    ("earlier", "pattern"),
    [
        (lambda: minimize(**nearest([1, 2])), "2 variables, not 4"),
        (lambda: minimize(**nearest([1, 2, 3, 4])), r"sizes \[\], not \[2\]"),
        (lambda: np.ones(4), "an earlier result"),
        (lambda: scipy.optimize.minimize(lambda x: x @ x, np.ones(4)), "an earlier result"),
    ],
)
def test_a_result_of_the_wrong_shape(earlier, pattern):
    with pytest.raises(ValueError, match=f"warm_start.*{pattern}"):
        minimize(**hs71(), options={"warm_start": earlier()})
