import numpy as np
import pytest
from numpy.testing import assert_array_equal

from problems import HS71_X, Recorder, assert_solved, hs71, hs71_objective, nearest
from scipy_ipm import Status, minimize


def test_one_call_after_each_step_with_fresh_state(solve):
    states = []
    result = solve(
        **hs71(), callback=lambda *, intermediate_result: states.append(intermediate_result)
    )
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    assert [state.fun for state in states] == [hs71_objective(state.x) for state in states]
    assert_array_equal(states[-1].v[0], result.v[0])


def test_number_of_arguments_follows_the_signature():
    seen = {}
    minimize(**hs71(), callback=lambda x: seen.update(one=x.shape))
    minimize(**hs71(), callback=lambda x, state: seen.update(two=state.x.shape))
    minimize(**hs71(), callback=lambda *args: seen.update(star=len(args)))
    minimize(**hs71(), callback=lambda x, extra=None: seen.update(optional=extra))
    assert seen == {"one": (4,), "two": (4,), "star": 2, "optional": None}
    path = []
    assert minimize(**hs71(), callback=path.append).nit == len(path)


@pytest.mark.parametrize(
    ("callback", "status"),
    [
        (lambda x, state: True, Status.CALLBACK),
        (lambda intermediate_result: True, Status.CALLBACK),
        (lambda x: True, Status.CONVERGED),
    ],
)
def test_a_true_value_stops_except_in_the_plain_form(callback, status):
    assert minimize(**hs71(), callback=callback).status == status


def test_stop_iteration_returns_the_point_shown_with_no_more_evaluations(solve):
    fun, shown = Recorder(hs71_objective), []

    def callback(x):
        shown.append((x, len(fun.points)))
        if len(shown) == 2:
            raise StopIteration

    result = solve(**hs71(0) | {"fun": fun}, callback=callback)
    assert (result.status, result.nit, result.nfev) == (3, 2, shown[-1][1])
    assert len(fun.points) == result.nfev
    assert result.message == "`callback` raised `StopIteration`."
    assert_array_equal(result.x, shown[-1][0])


def test_a_callback_may_scribble_and_call_minimize(solve):
    def callback(x, state):
        assert_solved(solve(**nearest(x)), x)
        for array in (x, state.x, state.grad, *state.v, *state.constr_jac, *state.constr):
            array[:] = np.nan

    result = solve(**hs71(), callback=callback)
    assert_solved(result, HS71_X)
    assert_array_equal(result.x, solve(**hs71()).x)
