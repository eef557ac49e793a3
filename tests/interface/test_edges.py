"""No crash, no lost run and no misread input."""

import functools
import multiprocessing
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from threading import Lock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, rosen

from problems import HS71_X, assert_solved, hs71, nearest
from scipy_ipm import Status, minimize


def raising(error, after):
    values = []

    def fun(x):
        if len(values) == after:
            raise error
        values.append(rosen(x))
        return values[-1]

    return fun


def test_an_interrupt_carries_the_best_point_and_the_run_can_resume(solve):
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(raising(KeyboardInterrupt, after=40), [-1.2, 1])
    best = caught.value.result
    assert not best.success
    assert best.fun == rosen(best.x) < rosen([-1.2, 1])
    assert "result" in caught.value.__notes__[0]
    assert_solved(solve(rosen, best.x, options={"warm_start": best}), [1, 1], atol=1e-4)


@pytest.mark.parametrize("after", [0, 1, 20])
def test_stop_iteration_from_a_function_propagates(solve, after):
    with pytest.raises(StopIteration, match="no more data"):
        solve(raising(StopIteration("no more data"), after), [-1.2, 1])


def test_maxfun_holds_within_one_gradient():
    result = minimize(lambda x: x @ x, np.ones(2000), options={"maxfun": 50})
    assert result.status == Status.LIMIT_REACHED
    assert result.nfev < 500


def test_max_time_holds_within_one_gradient():
    result = minimize(
        lambda x: time.sleep(1e-3) or x @ x, np.ones(2000), options={"max_time": 0.01}
    )
    assert result.status == Status.LIMIT_REACHED
    assert result.nfev < 500


def test_a_boolean_constraint_is_refused():
    with pytest.raises((TypeError, ValueError), match="constraints"):
        minimize(**nearest([1, 2]), constraints={"type": "ineq", "fun": lambda x: x[0] <= 0.5})


def test_a_masked_value_is_not_read_as_a_number():
    assert minimize(lambda x: np.ma.log(x - 5).sum(), [1.0]).status == Status.NOT_FINITE


def test_a_huge_equality_is_no_missing_limit():
    row = LinearConstraint([[1, 1]], 4e19, 4e19)
    result = minimize(lambda x: np.sum((x / 1e19) ** 2), [1e19, 1e19], constraints=row)
    assert_solved(result, [2e19, 2e19], atol=0, rtol=1e-5)


@pytest.mark.parametrize("pair", [list, tuple, lambda both: np.array(both, dtype=object)])
def test_any_pair_serves_for_value_and_gradient(pair):
    assert_solved(minimize(lambda x: pair([x @ x + 0j, 2 * x]), [1, 2], jac=True), [0, 0])


def test_callbacks_with_decorators_and_defaults():
    states, log = [], []

    def with_state(x, state=None):
        states.append(state.nit)

    decorated = functools.wraps(with_state)(lambda *args, **named: with_state(*args, **named))
    for callback in (with_state, decorated, lambda x, log=log: log.append(x)):
        nit = minimize(**hs71(), callback=callback).nit
    assert states == 2 * list(range(1, nit + 1))
    assert len(log) == nit


def test_a_pool_takes_closures_and_the_error_state():
    call = hs71(0)
    exact = call["fun"]
    call["fun"] = lambda x: exact(x) if np.geterr()["under"] == "raise" else np.nan
    with np.errstate(under="raise"):
        assert_array_equal(minimize(**call, options={"workers": 2}).x, minimize(**call).x)


def test_a_spawned_pool_takes_lambdas():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_solved(minimize(lambda x: (x[0] - 2) ** 2, [0], options={"workers": pool.map}), [2])


def test_what_a_pool_cannot_be_sent_is_named():
    lock = Lock()
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(ValueError, match="workers"),
    ):
        minimize(lambda x: x @ x + lock.locked(), [1, 2], options={"workers": pool.map})


WITHOUT_FERAL = """
import sys
sys.modules["feral"] = None
import numpy as np, scipy.sparse, scipy_ipm
call = dict(fun=lambda x: x @ x, x0=np.ones(300), jac=lambda x: 2 * x, bounds=[(0.5, 2)])
call["hess"] = lambda x: 2 * scipy.sparse.eye_array(300)
assert scipy_ipm.minimize(**call).success
scipy_ipm.minimize(**call, options={"linear_solver": "feral"})
"""


def test_it_solves_without_feral_and_says_what_is_missing():
    run = subprocess.run([sys.executable, "-c", WITHOUT_FERAL], capture_output=True, text=True)
    assert "feral-solver" in run.stderr.splitlines()[-1]
    assert "AssertionError" not in run.stderr


def test_progress_shows_a_bar(capsys):
    pytest.importorskip("tqdm")
    result = minimize(**hs71(), options={"progress": True})
    assert_solved(result, HS71_X)
    assert str(result.nit) in capsys.readouterr().err


NUMBERS = st.sampled_from([0, 1, -2.5, 1e-300, 1e25, np.nan, np.inf, -np.inf, True, 2j, "1", None])
ODD = st.recursive(NUMBERS, lambda inner: st.lists(inner, max_size=3), max_leaves=5)
PLACES = {
    "x0": lambda odd: {"x0": odd},
    "bounds": lambda odd: {"bounds": odd},
    "fun": lambda odd: {"fun": lambda x: odd, "jac": None, "hess": None},
    "jac": lambda odd: {"jac": lambda x: odd},
    "hess": lambda odd: {"hess": lambda x: odd},
    "constraints": lambda odd: {"constraints": {"type": "ineq", "fun": lambda x: odd}},
    "tol": lambda odd: {"tol": odd},
    "maxiter": lambda odd: {"options": {"maxiter": odd}},
    "x_scale": lambda odd: {"options": {"x_scale": odd}},
}


@settings(max_examples=60)
@pytest.mark.parametrize("name", PLACES)
@given(odd=ODD)
def test_odd_input_gives_a_true_result_or_an_error_that_names_it(name, odd):
    call = {
        "fun": lambda x: np.sum((x - 1) ** 2),
        "x0": [3.0, 4.0],
        "jac": lambda x: 2 * (x - 1),
        "hess": lambda x: 2 * np.eye(len(x)),
    }
    try:
        with np.errstate(all="ignore"):
            result = minimize(**call | PLACES[name](odd))
    except (TypeError, ValueError) as error:
        assert name in str(error)
        return
    assert result.message
    if result.success:
        assert np.isfinite([*result.x, result.fun]).all()
        if name not in ("fun", "jac", "tol"):
            limits = (
                Bounds(result.constr_lb[-1], result.constr_ub[-1])
                if result.has_bounds
                else Bounds()
            )
            assert result.x == pytest.approx(
                np.clip(np.ones_like(result.x), limits.lb, limits.ub), abs=1e-4
            )
