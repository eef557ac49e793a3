"""Which methods run when the caller names none."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds

from problems import HS71_X, METHODS, assert_solved, hs71
from scipy_ipm import Status, _methods, minimize


@pytest.fixture
def loqo_gives_up(monkeypatch):
    """It takes two steps from the start, and none after a restart."""

    started = []

    def failing(start, work):
        steps = 0 if any(work.curvature is seen for seen in started) else 2
        started.append(work.curvature)
        return islice(_methods.loqo(start, work), steps + 1)

    monkeypatch.setitem(_methods.METHODS, "loqo", failing)


@pytest.mark.parametrize("derivatives", [0, 1, 2])
def test_loqo_goes_first(derivatives):
    assert minimize(**hs71(derivatives)).methods == ["loqo"]


def test_nitro_goes_first_with_a_large_operator():
    result = minimize(
        lambda x: np.sum((x - 2) ** 2),
        np.zeros(500),
        jac=lambda x: 2 * (x - 2),
        hessp=lambda x, p: 2 * p,
        bounds=Bounds(-1, 1),
    )
    assert_solved(result, np.ones(500))
    assert result.methods == ["nitro"]


def test_counts_history_and_callbacks_run_on_across_the_hand_over(loqo_gives_up):
    seen = []
    result = minimize(**hs71(), callback=lambda x, state: seen.append((state.nit, state.method)))
    assert_solved(result, HS71_X)
    assert (result.methods, result.method) == (["loqo", "nitro"], "nitro")
    history = result.history
    assert_array_equal(history["nit"], np.arange(result.nit + 1))
    assert seen == list(zip(history["nit"][1:], history["method"][1:], strict=True))
    assert (history["method"][1], history["method"][-1]) == ("loqo", "nitro")
    assert np.all(np.diff(history["nfev"]) >= 0)


def test_one_budget_serves_both(loqo_gives_up):
    budget = minimize(**hs71()).nit - 2
    result = minimize(**hs71(), options={"maxiter": budget})
    assert (result.status, result.nit) == (Status.LIMIT_REACHED, budget)
    assert result.methods == ["loqo", "nitro"]


def test_a_named_method_runs_alone(loqo_gives_up):
    result = minimize(**hs71(), method="loqo")
    assert (result.methods, result.status) == (["loqo"], Status.STALLED)


@pytest.mark.parametrize("name", METHODS)
def test_the_methods_take_different_paths(name):
    def path(method):
        keywords = hs71() | {"x0": [5, 1, 1, 2]}
        return minimize(**keywords, method=method).history["fun"].tolist()

    assert all(path(name) != path(other) for other in METHODS if other != name)
