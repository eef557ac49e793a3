from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds

from problems import Recorder, ball, banded, hs71, hs71_hessian, nearest, planted
from scipy_ipm import check_derivatives

SEEDS = st.integers(0, 2**32 - 1)
SCALES = st.sampled_from([1e-8, 1.0, 1e8])


def found(check):
    return [(mistake.name, mistake.position) for mistake in check.mistakes]


def spoilt(function, position, error=0.01):
    def wrong(*arguments):
        values = np.array(function(*arguments), dtype=float)
        values[position] += error * (1 + abs(values[position]))
        return values

    return wrong


@given(SEEDS, SCALES, SCALES, st.sampled_from([np.asarray, sparse.csr_array]))
def test_correct_derivatives_pass(seed, objective_scale, row_scale, form):
    check = check_derivatives(**planted(seed, objective_scale, row_scale, form).keywords)
    assert check
    assert check.checked == ["constraints[0].jac", "constraints[0].hess", "jac", "hess"]


@pytest.mark.parametrize("error", [0.01, np.nan])
@pytest.mark.parametrize(("name", "position"), [("jac", (2,)), ("hess", (3, 1))])
def test_names_a_wrong_entry_of_the_objective(name, position, error):
    keywords = hs71()
    keywords[name] = spoilt(keywords[name], position, error)
    check = check_derivatives(**keywords)
    assert not check
    assert found(check) == [(name, position)]
    assert f"{name}{list(position)}" in str(check)


@pytest.mark.parametrize(("name", "position"), [("jac", (1, 3)), ("hess", (0, 2))])
def test_names_a_wrong_entry_of_a_constraint(name, position):
    right = getattr(hs71()["constraints"][0], name)
    check = check_derivatives(**hs71(**{name: spoilt(right, position, 0.1)}))
    assert found(check) == [(f"constraints[0].{name}", position)]


def test_reports_both_values():
    check = check_derivatives(
        lambda x, a: np.sin(a * x[0]), [0.5], (3,), jac=lambda x, a: np.cos(a * x)
    )
    (mistake,) = check.mistakes
    assert (mistake.given, mistake.estimated) == pytest.approx((np.cos(1.5), 3 * np.cos(1.5)))


def test_other_ways_to_give_derivatives():
    row = {"type": "eq", "fun": lambda x: x[0] * x[1], "jac": lambda x: [x[1], x[1]]}
    check = check_derivatives(lambda x: (x @ x, 2 * x), [1, 2], jac=True, constraints=row)
    assert found(check) == [("constraints[0].jac", (0, 1))]
    lower_triangle = {"hess": None, "hessp": lambda x, p: np.tril(hs71_hessian(x)) @ p}
    assert ("hessp", (0, 3)) in found(check_derivatives(**hs71() | lower_triangle))


def test_a_mistake_that_vanishes_at_the_start():
    assert not check_derivatives(lambda x: x @ x, np.zeros(2), jac=lambda x: x)


def test_single_precision_raises_no_false_alarm():
    def fun(x):
        return np.exp(x.astype(np.float32)).sum()

    assert check_derivatives(fun, [0.3, 1.7], jac=np.exp)
    assert not check_derivatives(fun, [0.3, 1.7], jac=lambda x: 1.2 * np.exp(x))


def test_one_entry_among_many_in_few_evaluations():
    keywords, calls = banded(20_000).keywords, count()
    fun = keywords["fun"]
    keywords["fun"] = lambda x: (next(calls), fun(x))[1]
    keywords["jac"] = spoilt(keywords["jac"], 12_345, 0.5)
    assert found(check_derivatives(**keywords)) == [("jac", (12_345,))]
    assert next(calls) < 2000


def test_stays_inside_bounds_and_kept_rows():
    keywords = nearest([3, 4, 5], [9, -9, 0.2])
    keywords["fun"] = fun = Recorder(keywords["fun"])
    bounds, disc = Bounds([0, 0, 0.2], [1, 1, 0.2]), ball(-np.inf, 0.5, keep_feasible=True)
    assert check_derivatives(**keywords, bounds=bounds, constraints=disc)
    points = np.array(fun.points)
    assert np.all((bounds.lb <= points) & (points <= bounds.ub))
    assert np.sum(points**2, axis=1).max() <= 0.5


def test_says_so_when_there_is_nothing_to_check():
    assert str(check_derivatives(**hs71(0))).startswith("No derivative was checked")
