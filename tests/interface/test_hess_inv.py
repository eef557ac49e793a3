"""`hess_inv` is right at any size, or raises an error that names the cause."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LbfgsInvHessProduct

from problems import Recorder
from scipy_ipm import compat, minimize


def coupled(n):
    """The keywords of a problem, and the inverse of its Hessian at its minimum of 0."""
    rows = np.random.default_rng(n).normal(size=(2 * n, n)) + 0.5
    return {
        "fun": lambda x: np.cosh(rows @ x).sum(),
        "x0": np.full(n, 0.1 / n),
        "jac": lambda x: np.sinh(rows @ x) @ rows,
    }, np.linalg.inv(rows.T @ rows)


def assert_same_errors(found, expected):
    assert_allclose(found.diagonal(), expected.diagonal(), rtol=0.01)


@pytest.mark.parametrize(("n", "has_gradient"), [(70, True), (230, True), (35, False)])
def test_it_is_measured_at_any_size(n, has_gradient):
    problem, expected = coupled(n)
    problem |= {} if has_gradient else {"jac": None}
    assert_same_errors(minimize(**problem).hess_inv.todense(), expected)
    assert_same_errors(compat.minimize(**problem).hess_inv, expected)


def test_a_costly_array_is_measured_only_when_it_is_used():
    problem, expected = coupled(230)
    jac = Recorder(problem["jac"])
    result = compat.minimize(**problem | {"jac": jac})
    assert "230x230" in repr(result) and len(jac.points) == result.njev < 200
    unread = pickle.loads(pickle.dumps(result))
    with pytest.raises(RuntimeError, match=r"hess_inv.*pickled"):
        np.diag(unread.hess_inv)
    matrix = result.hess_inv
    for found in (2 * matrix / 2, matrix[:, :], matrix.T, matrix @ np.eye(230), np.array(matrix)):
        assert_same_errors(found, expected)
    assert_same_errors(pickle.loads(pickle.dumps(result)).hess_inv, expected)


def test_that_of_a_stopped_run_belongs_to_its_point():
    result = minimize(lambda x: np.cosh(x).sum(), [3, 4], options={"maxiter": 1})
    assert_same_errors(result.hess_inv.todense(), np.diag(1 / np.cosh(result.x)))


@pytest.mark.parametrize("level", [0, 1])
def test_it_is_refused_after_the_data_have_changed(level):
    weights = np.linspace(1, 9, 40)
    result = minimize(
        lambda x: weights @ (x**2 + level), np.ones(40), jac=lambda x: 2 * weights * x
    )
    weights *= 2
    with pytest.raises(RuntimeError, match=r"hess_inv.*data"):
        result.hess_inv.todense()
    weights /= 2
    assert_same_errors(result.hess_inv.todense(), np.diag(0.5 / weights))


def test_or_if_memory_cannot_hold_it(monkeypatch):
    monkeypatch.setattr("scipy_ipm._linalg.memory.available_memory", lambda: 2.0**24)
    result = minimize(lambda x: x @ x, np.ones(3000), jac=lambda x: 2 * x)
    with pytest.raises(RuntimeError, match=r"hess_inv.*memory"):
        result.hess_inv @ np.ones(3000)


@pytest.mark.parametrize("jac", [None, lambda x: 2 * np.array([x[0], *[x[1] + x[2] - 1] * 2])])
def test_a_flat_direction_spoils_only_its_own_entries(jac):
    result = minimize(lambda x: x[0] ** 2 + (x[1] + x[2] - 1) ** 2, [1, 2, 3], jac=jac)
    assert_allclose((result.hess_inv @ np.eye(3)).diagonal(), [0.5, np.inf, np.inf], rtol=1e-3)


def test_its_pairs_give_scipys_operator_the_same_matrix():
    problem, expected = coupled(4)
    ours = minimize(**problem).hess_inv
    assert_same_errors(LbfgsInvHessProduct(ours.sk, ours.yk).todense(), expected)
