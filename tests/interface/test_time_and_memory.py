"""`max_time` holds in every phase, and a call keeps none of the user's data alive."""

import gc
import time
import weakref
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from scipy_ipm import Status, compat, covariance, minimize, multistart

N = 80


class Clock:
    """Time passes only in the functions that it wraps, by a second in each call."""

    now = 0.0

    def slow(self, function):
        def call(*arguments):
            self.now += 1
            return function(*arguments)

        return call


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    return clock


def bowl(x, centre=1.0):
    return np.cosh(x - centre).sum()


def slope(x, centre=1.0):
    return np.sinh(x - centre)


def product(x, p, centre=1.0):
    return np.cosh(x - centre) * p


def eager_map(function, items):
    return [function(item) for item in items]


SLOW_PARTS = {
    "pattern": lambda slow: (
        {"jac": slow(slope)},
        {"finite_diff_hess_sparsity": np.ones((N, N))},
    ),
    "detection": lambda slow: ({"jac": slow(slope)}, {"detect_sparsity": True}),
    "differenced_hessian": lambda slow: ({"jac": slow(slope), "hess": "3-point"}, {}),
    "products": lambda slow: ({"jac": slope, "hessp": slow(product)}, {}),
    "operator": lambda slow: (
        {
            "jac": slope,
            "hess": lambda x: LinearOperator((N, N), slow(lambda p: product(x, p)), dtype=float),
        },
        {},
    ),
    "constraint_hessian": lambda slow: (
        {"jac": slope, "constraints": NonlinearConstraint(bowl, 90, 99, slow(slope), "2-point")},
        {},
    ),
    "workers": lambda slow: ({"fun": slow(bowl)}, {"workers": eager_map}),
}


@pytest.mark.parametrize("name", SLOW_PARTS)
def test_max_time_is_overrun_by_one_call_at_most(clock, name):
    keywords, options = SLOW_PARTS[name](clock.slow)
    result = minimize(
        **{"fun": bowl} | keywords, x0=np.zeros(N), options=options | {"max_time": 20}
    )
    assert result.status is Status.LIMIT_REACHED
    assert "max_time" in result.message
    assert 20 <= clock.now <= 21


def test_no_hessian_is_begun_after_the_deadline(clock):
    hess = clock.slow(lambda x: np.diag(np.cosh(x - 1)))
    result = minimize(bowl, [0, 0], jac=clock.slow(slope), hess=hess, options={"max_time": 0.5})
    assert (result.status, result.njev, result.nhev, clock.now) == (Status.LIMIT_REACHED, 1, 0, 1)


def test_a_distant_deadline_changes_nothing_for_workers():
    timed = minimize(bowl, np.zeros(9), options={"workers": eager_map, "max_time": 1e6})
    assert_array_equal(timed.x, minimize(bowl, np.zeros(9)).x)


def raising(kind):
    def fun(x, centre):
        if x[0] > 0.5:
            raise kind
        return bowl(x, centre)

    return fun


HALF = {"type": "ineq", "fun": lambda x: 0.5 - x[0]}
OWN_STEP = NonlinearConstraint(lambda x: 1.0, 0, 2, finite_diff_rel_step=1e-6)
CALLS = {
    **{
        name: (minimize, {"method": name, "constraints": HALF})
        for name in ("loqo", "nitro", "ipm-tr", "pdpb")
    },
    "unconstrained": (minimize, {}),
    "limit": (minimize, {"options": {"maxfun": 7, "max_time": 600}}),
    "products": (minimize, {"jac": slope, "hessp": product, "x0": np.zeros(150)}),
    "projected": (minimize, {"jac": slope, "bounds": Bounds(-1, 0.5), "x0": np.zeros(400)}),
    "keep_feasible": (
        minimize,
        {"constraints": NonlinearConstraint(lambda x: x @ x, -1, 0.5, keep_feasible=True)},
    ),
    "constraint_that_may_read_the_objective": (minimize, {"constraints": OWN_STEP}),
    "workers": (minimize, {"options": {"workers": map}}),
    "stop": (minimize, {"fun": raising(StopIteration)}),
    "compat": (compat.minimize, {"jac": slope}),
    "multistart": (multistart, {"starts": [[0, 0], [2, 2]], "workers": map}),
    "multistart_error": (multistart, {"starts": [[0, 0]], "fun": raising(ZeroDivisionError)}),
    "multistart_stop": (multistart, {"starts": [[0, 0]], "fun": raising(StopIteration)}),
    "covariance": (lambda **call: covariance(minimize(**call), **call), {}),
}


@pytest.mark.parametrize("name", CALLS)
def test_args_are_released_without_the_garbage_collector(name):
    solver, keywords = CALLS[name]
    data = np.ones(1)
    reference = weakref.ref(data)
    gc.disable()
    try:
        with suppress(StopIteration, ZeroDivisionError):
            solver(**{"fun": bowl, "x0": [0.0, 0.0]} | keywords, args=(data,))
        del data
        assert reference() is None
    finally:
        gc.enable()
