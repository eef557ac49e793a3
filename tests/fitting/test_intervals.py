"""`intervals` against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from problems import Recorder
from scipy_ipm import intervals, least_squares, minimize

Z = stats.norm.ppf(0.975)
DESIGN = np.vander(np.linspace(0, 1, 12), 3)
SEEN = DESIGN @ [1, -2, 3] + 0.1 * np.random.default_rng(0).normal(size=12)


def normal(*estimates):
    return {"fun": lambda x: np.sum((x - estimates) ** 2) / 2, "x0": np.full(len(estimates), 0.1)}


def intervals_of(problem, **keywords):
    return intervals(minimize(**problem), **problem, **keywords)


@pytest.mark.parametrize("unit", [1, 1e-7, 1e7])
@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_linear_fit_has_the_textbook_intervals(is_absolute, unit):
    fit = {"fun": lambda b, seen: DESIGN @ b / unit - seen, "x0": np.full(3, unit), "args": (SEEN,)}
    best, (squares,), *_ = np.linalg.lstsq(DESIGN, SEEN)
    errors = np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
    half = errors * (
        stats.norm.ppf(0.95) if is_absolute else stats.t.ppf(0.95, 9) * (squares / 9) ** 0.5
    )
    found = intervals(least_squares(**fit), **fit, level=0.9, absolute_sigma=is_absolute)
    assert_allclose((found / unit - best[:, None]) / half[:, None], [[-1, 1]] * 3, rtol=1e-3)


def test_a_small_count_has_an_uneven_interval():
    def loss(rate):
        return rate - 2 * np.log(rate)

    ends = [optimize.brentq(lambda r: loss(r) - loss(2) - Z**2 / 2, 2, end) for end in (0.01, 20)]
    found = intervals_of({"fun": lambda x: loss(x[0]), "x0": [1], "bounds": [(0, None)]})
    assert_allclose(found, [ends], atol=1e-3)


@pytest.mark.parametrize(
    "inequality",
    [
        {"bounds": Bounds([0, -np.inf], np.inf)},
        {"constraints": LinearConstraint([1, 0], 0)},
        {"constraints": NonlinearConstraint(lambda x: np.exp(x[0]), 1, np.inf, keep_feasible=True)},
    ],
    ids=["bound", "linear", "feasible"],
)
@pytest.mark.parametrize("estimate", [-0.5, 0.5])
def test_an_estimate_on_or_near_its_bound(estimate, inequality):
    upper = estimate + np.hypot(Z, min(estimate, 0))
    found = intervals_of(normal(estimate, 3) | inequality)
    assert_allclose(found, [[0, upper], [3 - Z, 3 + Z]], atol=1e-3)


def test_a_disc_inside_the_confidence_region_sets_every_end():
    found = intervals_of(
        normal(0.2, 0) | {"constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x}}
    )
    assert_allclose(found, [[-1, 1], [-1, 1]], atol=1e-4)


def test_equalities_and_chosen_variables():
    problem = normal(4, 7, 1, 1) | {
        "constraints": LinearConstraint([[1, 1, 0, 0], [0, 0, 1, 0]], [10, 2], [10, 2]),
        "bounds": [(None, None)] * 3 + [(5, 5)],
    }
    expected = [[2, 2], [3.5 - Z / 2**0.5, 3.5 + Z / 2**0.5], [5, 5]]
    assert_allclose(intervals_of(problem, variables=[2, 0, -1]), expected, atol=1e-3)


def test_the_bounds_of_a_fit_are_read_as_its_own():
    fit = {"fun": lambda x: x - [0.5, 9], "x0": [1, 1], "bounds": ([0, 0], [5, 10])}
    found = intervals(least_squares(**fit), **fit, absolute_sigma=True)
    assert_allclose(found, [[0, 0.5 + Z], [9 - Z, 10]], atol=1e-3)


def test_a_side_that_the_data_leave_open():
    with pytest.warns(OptimizeWarning, match=r"no limit to x\[0\]"):
        found = intervals_of({"fun": lambda x: (3 * np.tanh(x[0]) - 2) ** 2 / 2, "x0": [0.5]})
    assert_allclose(found, [[np.arctanh((2 - Z) / 3), np.inf]], atol=1e-3)


def test_an_end_that_cannot_be_found_is_nan():
    problem = {"fun": lambda x: x[0] ** 2 / 2 if x[0] < 1 else np.nan, "x0": [0.5]}
    with pytest.warns(OptimizeWarning, match=r"failed.*x\[0\]"):
        assert_allclose(intervals_of(problem), [[-Z, np.nan]], atol=1e-3)


def test_a_lower_minimum_is_pointed_out():
    with pytest.warns(OptimizeWarning, match="lower minimum"):
        intervals_of({"fun": lambda x: x[0] ** 2 / 2 - 3 * np.exp(-4 * (x[0] - 2) ** 2), "x0": [0]})


def test_it_keeps_to_maxfun():
    problem = normal(1, 2, 3)
    result, fun = minimize(**problem), Recorder(problem["fun"])
    with pytest.raises(RuntimeError, match="maxfun"):
        intervals(result, fun, problem["x0"], options={"maxfun": 100})
    assert len(fun.points) <= 105


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level": 95}, "level"),
        ({"variables": [2]}, "variables"),
        ({"variables": [0.5]}, "variables"),
        (normal(1, 3) | {"fun": lambda x: x @ x + 1}, "does not solve this problem"),
        (normal(1, 3), "does not solve this problem"),
        ({"constraints": LinearConstraint([1, 1], 0)}, "does not solve this problem"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        intervals(minimize(**normal(1, 2)), **normal(1, 2) | change)


@pytest.mark.parametrize(("loss", "message"), [("cauchy", "robust"), ("linear", "absolute_sigma")])
def test_fits_that_have_no_likelihood(loss, message):
    fit = {"fun": lambda x: x**2 + 1, "x0": [1.0]}
    with pytest.raises(ValueError, match=message):
        intervals(least_squares(**fit, loss=loss), **fit)
