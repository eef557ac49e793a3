"""A verdict belongs to the point: neither a poor start nor a tiny one may change it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

from scipy_ipm import Status, least_squares, minimize

METHODS = ("loqo", "nitro", "ipm-tr", "pdpb")
TIMES = np.linspace(0, 3, 25)
WIGGLE = np.sin(37.0 * np.arange(25) ** 2)


@pytest.mark.parametrize("tiny", [3e-7, 1e-12, -1e-17, 1e-200])
def test_a_tiny_start_is_a_start_of_zero(tiny):
    plane = LinearConstraint([1, 2, 2], 9, 18)
    result = minimize(lambda x: x @ x, np.full(3, tiny), constraints=plane)
    assert result.success
    assert_allclose(result.x, [1, 2, 2], 1e-6)


def test_a_tiny_start_still_chooses_the_branch():
    for tiny in (-1e-9, 1e-9):
        result = minimize(lambda x: (x[0] ** 2 - 1) ** 2, [tiny], jac=lambda x: 4 * x * (x**2 - 1))
        assert_allclose(result.x, np.sign(tiny))


def test_a_tiny_start_on_which_a_function_bends_is_believed_beside_one_that_is_not():
    seen = []

    def fun(x):
        seen.append(x[0])
        return np.log(x[0] / 3e-12) ** 2 + (x[1] - 2) ** 2

    result = minimize(fun, [1e-12, 1e-12], bounds=[(0, None), (None, None)])
    assert_allclose(result.x, [3e-12, 2], 1e-4)
    assert max(seen) < 1e-9


def test_a_small_start_says_nothing_if_the_constraints_are_out_of_its_reach():
    start = 1e-5 * (1 + WIGGLE**2)
    chain = LinearConstraint(np.eye(25) - np.eye(25, k=-1), 0.1, 0.1)
    result = minimize(lambda x: x @ x, start, constraints=chain)
    assert result.success
    assert result.x_scale.min() > 0.01


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("bounds", [None, Bounds(0, np.inf)])
def test_zero_is_no_minimum_of_a_products_violation(n, bounds):
    product = NonlinearConstraint(np.prod, 2**n, 2**n)
    result = minimize(lambda x: x @ x, np.zeros(n), bounds=bounds, constraints=product)
    assert result.success
    assert_allclose(np.abs(result.x), 2, 1e-4)


def test_a_rate_far_below_its_start_is_found():
    result = minimize(lambda x: 4e9 * x[0] - 2 * np.log(x[0]), [0.3], bounds=[(0, 1)])
    assert result.success
    assert_allclose(result.x, 5e-10, 1e-3)


@pytest.mark.filterwarnings("ignore:overflow encountered in exp")
@pytest.mark.parametrize("unit", [1e-15, 1e-9, 1e13])
def test_a_fit_from_ones_is_the_same_in_any_unit(unit):
    data = 4 * np.exp(-0.7 * TIMES) + 0.02 * WIGGLE

    def fit(unit):
        return least_squares(lambda p: p[0] * np.exp(-p[1] * TIMES) - unit * data, [1, 1])

    result = fit(unit)
    assert result.success
    assert_allclose(result.x / [unit, 1], fit(1.0).x, 1e-4)


def test_a_huge_first_cost_does_not_make_the_last_count_as_zero():
    u = TIMES / 3
    data, powers = u**3 - u + 0.01 * WIGGLE, np.vander(300 + 500 * u, 5)
    result = least_squares(lambda p: powers @ p - data, np.ones(5))
    assert result.success
    assert_allclose(2 * result.cost, np.polyfit(u, data, 4, full=True)[1], 1e-4)


@pytest.mark.parametrize("start", [3.0, 1e3])
def test_solving_again_from_a_success_gains_nothing(start):
    first = minimize(lambda x: 1e-9 * (1 + rosen(x)), [start, -start])
    again = minimize(lambda x: 1e-9 * (1 + rosen(x)), first.x)
    assert first.success
    assert first.fun - again.fun <= 1e-7 * first.fun


def test_a_saddle_that_symmetry_hides_among_many_variables_is_left():
    weights = np.geomspace(1, 300, 57)

    def fun(x):
        return np.cos(x[:3]).sum() + weights @ (x[3:] - 2) ** 2

    def jac(x):
        return np.r_[-np.sin(x[:3]), 2 * weights * (x[3:] - 2)]

    assert minimize(fun, np.zeros(60), jac=jac).fun == pytest.approx(-3)


@pytest.mark.parametrize("ends", [(0.6, 0.2 + 0.4), (0.2 + 0.4, 0.6)])
def test_ends_that_are_equal_but_for_rounding_make_an_equality(ends):
    result = minimize(lambda x: x @ x, [1, 2], constraints=LinearConstraint([1, 1], *ends))
    assert_allclose(result.x, 0.3, 1e-6)


@pytest.mark.parametrize("width", [5e-16, 1e-100])
def test_a_range_of_rounding_fixes_a_variable(width):
    centre = 1.0 if width > 1e-20 else 0.0
    result = minimize(rosen, [3, 3], bounds=[(centre, centre + width), (None, None)])
    assert result.success
    assert_allclose(result.x, centre, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_vertex_with_no_interior_is_a_success_as_published(method):
    rows = LinearConstraint([[1, 2], [3, -1]], [-np.inf, 1.5], [2.5, np.inf])
    result = minimize(
        lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2,
        [4, -2],
        method=method,
        bounds=[(None, 11 / 14), (None, None)],
        constraints=rows,
        options={"as_published": True},
    )
    assert result.success
    assert_allclose(result.x, [11 / 14, 6 / 7], 1e-5)


def test_a_stall_names_its_condition_and_blames_only_a_given_derivative():
    result = minimize(lambda x: x @ x, [1, 2], jac=lambda x: 3 - x)
    assert (result.status, result.cause) == (Status.STALLED, "decrement")
    assert "check_derivatives" in result.message
    ring = NonlinearConstraint(lambda x: x @ x, -2, -1)
    result = minimize(lambda x: x.sum(), [1, 2], jac=np.ones_like, constraints=ring)
    assert result.status is Status.INFEASIBLE
    assert "derivative" not in result.message


def test_a_weakly_active_constraint_at_a_minimum_of_zero_is_accepted():
    rows = NonlinearConstraint(
        lambda x: [x[1], x @ x / 2 - 0.3 * x.sum()],
        [0, -np.inf],
        [1, 2],
        lambda x: np.array([[0, 1], x - 0.3]),
        lambda x, v: v[1] * np.eye(2),
    )
    derivatives = {"jac": lambda x: 0.1 * x, "hessp": lambda x, p: 0.1 * p}
    result = minimize(
        lambda x: 0.05 * x @ x,
        [0, 0],
        (),
        "nitro",
        bounds=[(-1, 1)] * 2,
        constraints=rows,
        **derivatives,
    )
    assert result.success
    assert_allclose(result.x, 0, atol=1e-6)


@pytest.mark.parametrize("unit", [1, 1e6, 1e8])
def test_an_exact_minimax_fit_succeeds_in_large_units(unit):
    powers, ones = np.vander(np.linspace(0, 1, 9), 3), np.ones((9, 1))
    truth = unit * np.array([1.3, -2.1, 0.7])
    rows = LinearConstraint(
        np.block([[powers, ones], [-powers, ones]]), np.r_[powers @ truth, -powers @ truth]
    )
    result = minimize(lambda x: x[3], np.ones(4), jac=lambda x: np.eye(4)[3], constraints=rows)
    assert result.success
    assert_allclose(result.x[:3], truth, 1e-8)
