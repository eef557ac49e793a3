"""A success is a minimum to second order, whatever lengths were guessed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

from problems import (
    HS71_X,
    Recorder,
    assert_solved,
    ball,
    hs71,
    linear,
    nearest,
    without_derivatives,
)
from scipy_ipm import Status, compat, minimize, report

EACH_LEVEL = pytest.mark.parametrize("derivatives", [0, 1, 2])
SEEDS = st.integers(0, 2**32 - 1)


def quadratic(matrix, x0):
    return {
        "fun": lambda x: x @ (matrix @ x) / 2,
        "x0": x0,
        "jac": lambda x: matrix @ x,
        "hess": lambda x: matrix,
    }


def indefinite(seed, n):
    """Its eigenvalues are well apart, and the least is negative."""
    rng = np.random.default_rng(seed)
    values = np.arange(n) - rng.integers(1, n) + rng.uniform(0.2, 0.8, n)
    vectors = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return vectors * values @ vectors.T, values, vectors


@given(SEEDS, st.integers(2, 6), st.integers(0, 2))
def test_a_quadratic_on_a_box_leaves_its_saddle(solve, seed, n, derivatives):
    matrix = indefinite(seed, n)[0]
    call = without_derivatives(quadratic(matrix, np.zeros(n)), derivatives)
    result = solve(**call, bounds=Bounds(-1, 1))
    assert result.success
    slope, is_free = matrix @ result.x, np.abs(result.x) < 1 - 1e-5
    assert_allclose(slope[is_free], 0, atol=1e-4)
    assert (slope * result.x < 1e-4).all()
    assert (np.linalg.eigvalsh(matrix[np.ix_(is_free, is_free)]) > -1e-6).all()


@given(SEEDS, st.integers(2, 6), st.integers(0, 2))
def test_a_quadratic_on_a_sphere_ends_at_its_least_eigenvalue(solve, seed, n, derivatives):
    """Every eigenvector is stationary, and only the first is a local minimum."""
    matrix, values, vectors = indefinite(seed, n)
    call = quadratic(matrix, vectors[:, 1 + seed % (n - 1)]) | {"constraints": [ball(1, 1)]}
    result = solve(**without_derivatives(call, derivatives))
    assert result.success
    assert result.fun == pytest.approx(values[0] / 2, abs=1e-6)


@EACH_LEVEL
def test_the_top_of_a_circle_is_left_by_a_step_of_its_own_kind(solve, derivatives):
    call = linear([1, 1], [0.5**0.5] * 2) | {"constraints": [ball(1, 1)]}
    result = solve(**without_derivatives(call, derivatives))
    assert_solved(result, [-(0.5**0.5)] * 2, atol=1e-5)
    assert "negative curvature" in result.history["step_kind"]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n", [4, 150])
def test_dependent_rows_hide_no_saddle(form, n):
    matrix = form(np.diag(np.r_[np.ones(n - 1), -1.0]))
    rows = np.zeros((3, n))
    rows[:, :3] = [[0.1, 0.2, 0.0], [0.0, 0.7, 0.3], [0.1, 0.9, 0.3]]
    constraints = LinearConstraint(form(rows), 0, 0)
    result = minimize(
        **quadratic(matrix, np.zeros(n)), bounds=Bounds(-1, 1), constraints=constraints
    )
    assert result.success
    assert result.fun == pytest.approx(-0.5)


def test_many_variables_get_a_bounded_number_of_probes():
    weights = np.r_[np.geomspace(1, 5, 599), -2]
    result = minimize(
        lambda x: (weights @ x**2 + np.sum(x**4), 2 * weights * x + 4 * x**3),
        np.zeros(600),
        jac=True,
    )
    assert result.success
    assert result.fun == pytest.approx(-1)
    assert result.nfev < 150
    assert result.curvature_check in ("probed", "measured")


def test_flat_is_not_negative(solve):
    result = solve(lambda x: (x[0] * x[1] - 2) ** 2 + 1, [1.0, 1.0])
    assert result.success
    assert result.x.prod() == pytest.approx(2, abs=1e-5)
    assert "negative curvature" not in result.history["step_kind"]


def test_a_corner_where_only_the_bounds_block_the_way_down(solve):
    result = solve(lambda x: x[0] * x[1], [0.0, 0.0], bounds=Bounds(0, 1))
    assert result.success
    assert result.fun == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("has_gradient", [False, True])
def test_probes_keep_the_promises_and_are_counted(has_gradient):
    fun = Recorder(lambda x: x[0] * x[1] + x[2])
    jac = (lambda x: [x[1], x[0], 1]) if has_gradient else None
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    result = minimize(fun, np.zeros(3), jac=jac, bounds=Bounds([-2, -2, 0], 2), constraints=disc)
    assert result.success
    assert result.fun == pytest.approx(-0.5, abs=1e-6)
    assert result.nfev == len(fun.points)
    assert all(x @ x < 1 and x[2] >= 0 for x in fun.points)


@given(st.floats(-9, 9), st.integers(0, 2), st.sampled_from([1.0, 1e-7]))
def test_no_x_scale_changes_the_verdict(decades, derivatives, unit):
    call = {
        "fun": lambda x: unit * np.sum((x - [1, 2]) ** 2),
        "x0": [0.3, 0.0],
        "jac": lambda x: 2 * unit * (x - [1, 2]),
        "hess": lambda x: 2 * unit * np.eye(2),
        "constraints": [ball(-np.inf, 1)],
    }
    result = minimize(**without_derivatives(call, derivatives), options={"x_scale": 10**decades})
    assert_solved(result, np.array([1, 2]) / 5**0.5, atol=1e-3)


@EACH_LEVEL
@pytest.mark.parametrize("start", [1e8, 1e12])
def test_a_very_far_start(derivatives, start):
    call = nearest([3, 4], x0=[start, start]) | {"constraints": [ball(-np.inf, 1)]}
    assert_solved(minimize(**without_derivatives(call, derivatives)), [0.6, 0.8], atol=1e-4)


@given(SEEDS)
def test_no_success_is_above_a_feasible_point_that_was_evaluated(seed):
    rng = np.random.default_rng(seed)
    waves = rng.normal(0, 6, (4, 2))
    fun = Recorder(lambda x: np.cos(waves @ x).sum())
    result = minimize(fun, rng.random(2), bounds=Bounds(0, 1))
    assert result.success
    assert result.fun <= min(np.cos(waves @ x).sum() for x in fun.points) + 1e-5


def test_a_start_exactly_at_a_minimum_of_value_zero():
    result = minimize(rosen, [1.0, 1.0])
    assert_solved(result, [1, 1], atol=1e-7)
    assert result.nfev < 40


@pytest.mark.parametrize("start", [2.0, 5.0, 9.0])
def test_a_tail_within_bounds_is_not_unbounded(start):
    result = minimize(lambda x: -np.exp(-((x[0] - 20) ** 2)), [start], bounds=[(0, 25)])
    assert result.status != Status.UNBOUNDED
    assert result.fun <= -np.exp(-((start - 20) ** 2))


def test_a_constant_does_not_loosen_slsqps_ftol():
    def fit(constant):
        return compat.minimize(
            lambda x: constant + np.sum(np.cosh(x - [1, 2])), [0, 0], method="SLSQP"
        )

    assert_allclose(fit(1e6).x, [1, 2], atol=3e-3)


@pytest.mark.parametrize(("derivatives", "check"), [(0, "measured"), (1, "measured"), (2, "exact")])
def test_the_result_says_what_was_checked_and_what_is_left(derivatives, check):
    result = minimize(**hs71(derivatives))
    assert result.curvature_check == check
    assert 0 <= result.remaining_gain < 1e-6
    assert_solved(result, HS71_X, atol=1e-4)
    assert "predicted reduction" in " ".join(str(report(result)).split())


def test_the_remaining_gain_is_about_right():
    result = minimize(lambda x: 1 + np.sum((x - 1) ** 4), [3.0, 4.0], options={"ftol": 1e-4})
    assert result.success
    assert result.remaining_gain / 10 < result.fun - 1 < 10 * result.remaining_gain


@pytest.mark.parametrize("count", [5, 6])
def test_points_that_start_together_leave_a_saddle_among_dependent_rows(count):
    """Spread points over a sphere, by the least bound on their inner products."""
    pairs = np.triu_indices(count, 1)

    def products(x):
        points = x[:-1].reshape(count, 3)
        return points @ points.T

    rows = [
        {"type": "eq", "fun": lambda x: np.diag(products(x)) - 1},
        {"type": "ineq", "fun": lambda x: x[-1] - products(x)[pairs]},
    ]
    result = minimize(lambda x: x[-1], np.ones(3 * count + 1), constraints=rows)
    assert result.success
    assert result.fun == pytest.approx(0.0, abs=1e-5)  # Five or six corners of an octahedron.
