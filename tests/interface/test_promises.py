"""The order of calls, what `hess_inv` may call, and what survives a limit or Ctrl-C."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from problems import Recorder, assert_solved
from scipy_ipm import compat, minimize

WEIGHTS = np.array([1.0, 4.0, 25.0])


def bowl(x):
    return WEIGHTS @ np.cosh(x - 1)


def slope(x):
    return WEIGHTS * np.sinh(x - 1)


@pytest.mark.parametrize("is_strict", [False, True])
@pytest.mark.parametrize(
    "extra", [{"jac": lambda x: [1, 2]}, {"options": {"detect_sparsity": True}}]
)
def test_a_row_that_is_differenced_alone_may_read_from_the_objective(extra, is_strict):
    last = {}

    def fun(x):
        last.update(x=x, room=5 - x @ x)
        return x[0] + 2 * x[1]

    def room(x):
        assert not is_strict or (x == last["x"]).all()
        return last["room"]

    result = minimize(fun, [0.5, 0.2], constraints={"type": "ineq", "fun": room}, **extra)
    assert_solved(result, [-1, -2], atol=1e-4)


def test_a_row_that_stands_alone_costs_no_calls_of_the_objective():
    n, total = 30, {"type": "eq", "fun": lambda x: x.sum() - 1}
    result = minimize(lambda x: x @ x, np.arange(n) / n, jac=lambda x: 2 * x, constraints=total)
    assert_solved(result, np.full(n, 1 / n), atol=1e-5)
    assert result.nfev < n


def test_the_verdicts_measurement_serves_hess_inv():
    fun = Recorder(bowl)
    result = minimize(fun, np.ones(3))
    assert_allclose(result.hess_inv.todense(), np.diag(1 / WEIGHTS), rtol=0.02, atol=1e-3)
    assert len(fun.points) == result.nfev


@pytest.mark.parametrize("jac", [None, slope])
def test_hess_inv_is_measured_where_the_verdict_did_not_cover_it(jac):
    result = minimize(bowl, [3.0, -1.0, 0.0], jac=jac, bounds=[(2, 9), (-9, 9), (-9, 9)])
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda _: result.hess_inv.todense(), range(2)):
            assert_allclose(found, np.diag(1 / WEIGHTS / np.cosh([1, 0, 0])), rtol=0.01, atol=1e-4)


def test_a_fixed_variable_has_no_variance_even_in_a_pickle():
    result = minimize(bowl, [3.0, 0.0, 0.0], bounds=[(None, None), (0, 0), (None, None)])
    for operator in (result.hess_inv, pickle.loads(pickle.dumps(result.hess_inv))):
        assert_allclose(operator.todense().diagonal(), [1, 0, 0.04], rtol=0.02)


def test_pickling_survives_an_objective_that_no_longer_works():
    model = {"fun": bowl}
    result = minimize(lambda x: model["fun"](x), [3.0, 0.0, 0.0], bounds=[(2, 9), (-9, 9), (-9, 9)])
    model.clear()
    with pytest.raises(RuntimeError, match=r"hess_inv.*KeyError"):
        pickle.loads(pickle.dumps(result)).hess_inv.todense()


def test_nothing_is_called_for_hess_inv_after_a_limit():
    fun = Recorder(bowl)
    result = minimize(fun, [3.0, 0.0, 0.0], options={"maxiter": 2})
    pickle.dumps(result)
    assert len(fun.points) == result.nfev


def test_a_limit_in_the_first_gradient_keeps_the_start():
    result = minimize(bowl, [3.0, 0.0, 0.0], options={"maxfun": 2})
    assert result.history["fun"].tolist() == [bowl(result.x)]


def test_ctrl_c_in_the_last_call_keeps_the_result():
    call = {"x0": [3.0, 0.0, 0.0], "method": "SLSQP"}
    left = iter(range(compat.minimize(bowl, **call).nfev - 1))

    def interrupted(x):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return bowl(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        compat.minimize(interrupted, **call)
    assert_allclose(caught.value.result.x, 1, atol=1e-2)
