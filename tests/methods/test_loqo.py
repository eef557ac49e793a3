"""The example of Wächter and Biegler, on which a plain interior method jams near x = -1."""

from importlib import import_module

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint

from problems import assert_solved, linear
from scipy_ipm import minimize

loqo_module = import_module("scipy_ipm._methods.loqo")


def with_equalities():
    """(14)."""
    rows = NonlinearConstraint(
        lambda x: [x[0] ** 2 - x[1], x[0] - x[2]],
        1,
        1,
        jac=lambda x: [[2 * x[0], -1, 0], [1, 0, -1]],
        hess=lambda x, v: np.diag([2 * v[0], 0, 0]),
    )
    return linear([1, 0, 0], [-2, 3, 1]) | {"bounds": Bounds([-np.inf, 0, 0]), "constraints": rows}


def with_inequalities():
    """(15)."""
    rows = NonlinearConstraint(
        lambda x: [x[0] ** 2, x[0]],
        1,
        np.inf,
        jac=lambda x: [[2 * x[0]], [1]],
        hess=lambda x, v: [[2 * v[0]]],
    )
    return linear([1], [-2]) | {"constraints": rows}


@pytest.mark.parametrize(("form", "x"), [(with_equalities, [1, 0, 0]), (with_inequalities, [1])])
def test_reaches_the_solution(solve, form, x):
    assert_solved(solve(**form()), x)


def test_restoration_frees_the_jam():
    result = minimize(**with_equalities(), method="loqo")
    assert_solved(result, [1, 0, 0])
    assert "restoration" in result.history["step_kind"]
    assert result.nit < 30


@pytest.mark.parametrize("start", [-2, -1.5, -5])
def test_as_published_it_jams_without_the_shift_and_not_with_it(monkeypatch, start):
    call = with_inequalities() | {
        "x0": [start],
        "method": "loqo",
        "options": {"as_published": True, "maxiter": 32},
    }
    freed = minimize(**call)
    assert_solved(freed, [1])
    assert "shifted" in freed.history["step_kind"]
    assert freed.nit <= 1.5 * 21  # The paper's count.
    monkeypatch.setattr(loqo_module, "shift_slacks", lambda problem, before, trial: trial)
    assert not minimize(**call).success
