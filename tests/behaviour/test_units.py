"""Neither the verdict nor the answer depends on units, and the user's start is respected."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, NonlinearConstraint

from problems import (
    HS71_X,
    Recorder,
    assert_solved,
    hs71,
    hs71_gradient,
    hs71_hessian,
    hs71_jacobian,
    hs71_objective,
    hs71_row_hessian,
    hs71_rows,
)
from scipy_ipm import Status, minimize


def units(count, decades):
    powers = st.lists(st.floats(-decades, decades), min_size=count, max_size=count)
    return powers.map(lambda drawn: 10.0 ** np.array(drawn))


def hs71_in(of_x, of_rows, of_f, derivatives):
    both = np.outer(of_x, of_x)
    objective = [
        ("jac", lambda u: hs71_gradient(u * of_x) * of_x / of_f),
        ("hess", lambda u: hs71_hessian(u * of_x) * both / of_f),
    ]
    rows = [
        ("jac", lambda u: hs71_jacobian(u * of_x) * of_x / of_rows[:, None]),
        ("hess", lambda u, v: hs71_row_hessian(u * of_x, v / of_rows) * both),
    ]
    limits = np.array([[25, 40], [np.inf, 40]]) / of_rows
    return dict(
        objective[:derivatives],
        fun=lambda u: hs71_objective(u * of_x) / of_f,
        x0=np.array([1, 5, 5, 1]) / of_x,
        bounds=Bounds(1 / of_x, 5 / of_x),
        constraints=NonlinearConstraint(
            lambda u: hs71_rows(u * of_x) / of_rows, *limits, **dict(rows[:derivatives])
        ),
    )


@given(units(4, 8), units(2, 6), units(1, 8), st.integers(0, 2))
def test_the_answer_is_the_same_in_any_units(solve, of_x, of_rows, of_f, derivatives):
    result = solve(**hs71_in(of_x, of_rows, of_f[0], derivatives))
    assert_solved(result, HS71_X / of_x, atol=0, rtol=1e-4)


@given(units(2, 6), units(2, 6))
def test_infeasible_in_any_units(solve, of_x, of_rows):
    def rows(u):
        x = u * of_x
        return np.array([1 - x @ x, x.sum() - 3]) / of_rows

    result = solve(lambda u: u @ of_x, [0.5, 0.7] / of_x, constraints={"type": "ineq", "fun": rows})
    assert result.status == Status.INFEASIBLE


@given(units(2, 6), units(1, 8))
def test_unbounded_in_any_units(of_x, of_f):
    def fun(u):
        x = u * of_x
        return ((x[0] - 1) ** 2 - x[1]) / of_f[0]

    assert minimize(fun, [3, 2] / of_x, bounds=Bounds(0, np.inf)).status == Status.UNBOUNDED


@given(st.integers(0, 10_000))
def test_no_result_is_above_a_feasible_start(solve, seed):
    rng = np.random.default_rng(seed)
    waves, x0 = rng.normal(0, 30, (4, 2)), rng.choice([1e-4, 0.3, 0.6], 2) * rng.random(2)

    def fun(x):
        return np.cos(waves @ x).sum()

    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    assert solve(fun, x0, bounds=Bounds(0, 1), constraints=disc).fun <= fun(x0) + 1e-7


def test_a_good_guess_near_a_bound_stays_on_its_peak(solve):
    def dip(x):
        return -np.exp(-(((x[0] - 101.02) / 0.05) ** 2))

    assert_solved(solve(dip, [101.0], bounds=[(100, 900)]), [101.02], atol=1e-5)


def test_an_optimal_start_takes_a_few_evaluations(solve):
    result = solve(**hs71(1) | {"x0": minimize(**hs71()).x})
    assert_solved(result, HS71_X)
    assert result.nfev <= 5


@pytest.mark.parametrize(
    ("row", "limit", "x0", "edge"),
    [(lambda x: np.exp(x @ x), np.e, 4.0, 0.5**0.5), (lambda x: np.sum(x**8), 1, 1e4, 0.5**0.125)],
)
def test_a_row_that_is_steep_at_the_start(solve, row, limit, x0, edge):
    result = solve(
        lambda x: -x.sum(), [x0, x0], constraints=NonlinearConstraint(row, -np.inf, limit)
    )
    assert_solved(result, [edge, edge], atol=1e-4)


def test_x_scale_gives_the_size_of_a_variable_that_starts_at_zero(solve):
    fun = Recorder(lambda x: np.cosh(x[0] / 1e-9 - 2) + np.cosh(x[1] / 1e7 + 1))
    result = solve(fun, [0, 0], options={"x_scale": [1e-9, 1e7]})
    assert_solved(result, [2e-9, -1e7], atol=0, rtol=1e-4)
    assert max(abs(x[0]) for x in fun.points) < 1e-7


@pytest.mark.parametrize("bad", [0, -1, [1, 2, 3], np.nan, "big"])
def test_a_bad_x_scale_is_named(bad):
    with pytest.raises((ValueError, TypeError), match="x_scale"):
        minimize(lambda x: x @ x, [1, 2], options={"x_scale": bad})


def test_a_plateau_is_not_a_minimum(solve):
    result = solve(lambda x: -np.exp(-((x[0] - 12) ** 2)), [5.0])
    assert_solved(result, [12], atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_rows_that_are_flat_at_a_start_of_zero(seed):
    target = np.random.default_rng(seed).uniform(1, 4, 15)
    links = {"type": "ineq", "fun": lambda x: 2 - x[1:] ** 2 - x[:-1] ** 2}
    call = {"fun": lambda x: np.sum((x - target) ** 2), "constraints": links}
    result = minimize(**call, x0=np.zeros(15))
    assert_solved(result, minimize(**call, x0=np.full(15, 0.9)).x, atol=1e-4)
    assert result.nit <= 25


def test_a_start_on_a_plateau_is_no_minimum(solve):
    """The dip is too far away to change the value at the start, or over a difference step."""
    result = solve(lambda x: 1 - np.exp(-((x[0] - 19) ** 2)), [10.0])
    assert_solved(result, [19], atol=1e-4)
