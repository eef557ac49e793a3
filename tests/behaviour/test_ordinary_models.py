"""Small models with nothing odd about them: loops of re-solves, redundancy and large totals."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, linprog, rosen

from problems import Recorder, assert_solved, hs71, nearest, without_derivatives
from scipy_ipm import Status, compat, minimize

EACH_LEVEL = pytest.mark.parametrize("derivatives", [0, 1, 2])


def onto_simplex(target):
    """The nearest point whose entries are shares."""
    ordered = np.sort(target)[::-1]
    shifts = (np.cumsum(ordered) - 1) / np.arange(1, len(target) + 1)
    return np.maximum(target - shifts[ordered > shifts][-1], 0.0)


@pytest.mark.parametrize("is_warm", [False, True])
def test_shares_that_the_last_answer_left_on_a_bound_can_grow(is_warm):
    rng, result, iterations = np.random.default_rng(1), None, []
    target = rng.normal(0, 0.2, 30)
    for _ in range(12):
        target = target + rng.normal(0, 0.05, 30)
        result = minimize(
            lambda w, aim: 1e-4 * np.sum((w - aim) ** 2),
            np.full(30, 1 / 30) if result is None else result.x,
            (target,),
            jac=lambda w, aim: 2e-4 * (w - aim),
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(np.ones(30), 1, 1),
            options={"warm_start": result if is_warm else None},
        )
        assert_solved(result, onto_simplex(target), atol=1e-4)
        iterations.append(result.nit)
    assert np.median(iterations) <= 8


def test_a_warm_start_brings_its_scales():
    def fun(x):
        return np.cosh(x[0] / 1e-6) + np.cosh(x[1] - 2)

    first = minimize(fun, [1e-6, 1.0])
    again = minimize(fun, [0.0, 1.9], options={"warm_start": first})
    assert_array_equal(again.x_scale, first.x_scale)
    assert first.x_scale[0] == pytest.approx(1e-6)
    assert_solved(again, [0, 2], atol=1e-4)


def test_a_hessian_that_is_undefined_only_at_the_start(solve):
    def hessian(x):
        return np.full((2, 2), np.nan) if not x.any() else 2 * np.eye(2)

    assert_solved(solve(**nearest([1, 2], x0=[0, 0]) | {"hess": hessian}), [1, 2])


def test_a_gradient_that_is_undefined_on_the_way_is_named():
    def gradient(x):
        return 2 * (x - 3) if x[0] < 1 else np.full(1, np.nan)

    result = minimize(lambda x: (x[0] - 3) ** 2, [0.5], jac=gradient)
    assert result.status is Status.STALLED
    assert "derivative is NaN" in result.message


@pytest.mark.parametrize("run", [minimize, compat.minimize])
@pytest.mark.parametrize("seed", range(10))
def test_a_redundant_equality_with_no_jacobian(run, seed):
    rng = np.random.default_rng(seed)
    cost, flows = rng.integers(1, 10, 4) * 1.0, rng.integers(5, 50, (2, 2))
    sums = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    totals = sums @ flows.ravel()
    balance = {"type": "eq", "fun": lambda x: sums @ x - totals}
    result = run(lambda x: cost @ x, np.ones(4), bounds=Bounds(0, np.inf), constraints=balance)
    assert result.success
    assert result.fun == pytest.approx(linprog(cost, A_eq=sums, b_eq=totals).fun, rel=1e-6)


@EACH_LEVEL
def test_an_inflection_is_no_minimum(solve, derivatives):
    call = {
        "fun": lambda x: (x[0] - 1) ** 3 + (x[1] - 2) ** 2,
        "x0": [2.5, 0.5],
        "jac": lambda x: np.array([3 * (x[0] - 1) ** 2, 2 * (x[1] - 2)]),
        "hess": lambda x: np.diag([6 * (x[0] - 1), 2]),
    }
    result = solve(**without_derivatives(call, derivatives), bounds=Bounds(-1, 4))
    assert_solved(result, [-1, 2], atol=1e-4)


@pytest.mark.parametrize("total", [1e7, 1e9, 1e12])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_large_total_is_not_infeasible(total, start):
    budget = {"type": "eq", "fun": lambda x: x.sum() - total}
    result = minimize(lambda x: x**2 @ [1, 3], [start, start], constraints=budget)
    assert_solved(result, [0.75 * total, 0.25 * total], atol=0, rtol=1e-4)


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_steep_logarithm_is_no_kink(has_gradient):
    counts = np.array([3e6, 400.0, 4.0])
    result = minimize(
        lambda p: -counts @ np.log(p),
        np.full(3, 1 / 3),
        jac=(lambda p: -counts / p) if has_gradient else None,
        bounds=Bounds(0, 1),
        constraints={"type": "eq", "fun": lambda p: p.sum() - 1},
    )
    assert_solved(result, counts / counts.sum(), atol=0, rtol=0.02)
    assert "kink" not in result.message


def test_the_last_point_of_a_stopped_run_is_not_its_best():
    """The start is feasible, and the next few iterates are not."""
    circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    call = {"fun": lambda x: x[0] + 2 * x[1], "x0": [1.0, 1.0], "constraints": circle}
    seen = []
    stopped = minimize(**call, callback=seen.append, options={"maxiter": 4})
    assert_array_equal(stopped.last_x, seen[-1])
    assert_allclose(stopped.x, [1, 1])
    rest = minimize(**call | {"x0": stopped.last_x}, options={"warm_start": stopped})
    assert_solved(rest, -np.array([1, 2]) * 0.4**0.5, atol=1e-5)
    assert rest.nit <= minimize(**call).nit - 2


def test_an_interrupt_leaves_the_last_point():
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(**hs71(), callback=callback)
    assert_array_equal(caught.value.result.last_x, seen[-1])


def test_a_finished_run_has_its_answer_for_a_last_point():
    result = minimize(**hs71())
    assert_array_equal(result.last_x, result.x)


def test_rounding_of_a_few_hundred_ulps_keeps_forward_differences():
    def simulated(x):
        return (rosen(x) + 1) * (1 + 3e-14 * np.sin(1e15 * x.sum()))

    plain, rounded = Recorder(lambda x: rosen(x) + 1), Recorder(simulated)
    for fun in (plain, rounded):
        assert_solved(minimize(fun, [-1.2, 1.0, 0.8]), [1, 1, 1], atol=1e-3)
    assert len(rounded.points) <= 1.3 * len(plain.points)


def test_a_start_that_is_zero_but_for_rounding_gives_no_scale_under_slight_noise():
    def cost(x):
        return np.sum((x - [1, 2, 3]) ** 2) + 1e-12 * np.sin(zlib.crc32(x.tobytes()))

    result = minimize(cost, [np.sin(np.pi), 1, 1])
    assert_solved(result, [1, 2, 3], atol=1e-4)
    assert result.x_scale[0] > 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_redundant_equalities_with_no_jacobian_keep_modest_multipliers(solve, seed):
    rng = np.random.default_rng(seed)
    rows, target = rng.normal(size=(2, 5)), rng.normal(size=5)
    rows = np.vstack([rows, [0.7, -1.3] @ rows])
    totals = rows @ np.ones(5)
    equalities = {"type": "eq", "fun": lambda x: rows @ x - totals}
    result = solve(lambda x: np.cosh(x - target).sum(), np.zeros(5), constraints=equalities)
    assert result.success
    assert_allclose(result.v[0] @ rows, -np.sinh(result.x - target), atol=1e-4)
    assert np.abs(result.v[0]).max() < 100


def test_balances_that_hold_at_a_start_of_zeros_give_no_tiny_scales():
    """Goods pass down a chain with losses. The start is moved just off its bounds."""
    n = 12
    balances = np.eye(n) - 0.9 * np.eye(n, k=-1)
    supply = 1e4 * np.eye(n)[0]
    call = {"fun": np.sum, "x0": np.zeros(n), "jac": np.ones_like, "bounds": Bounds(0, np.inf)}
    call["constraints"] = LinearConstraint(balances, supply, supply)
    assert minimize(**call, options={"maxiter": 0}).x_scale.min() >= 1
    assert_allclose(minimize(**call).x, 1e4 * 0.9 ** np.arange(n))


@pytest.mark.parametrize(("power", "methods"), [(1, ["loqo"]), (2, ["loqo", "nitro"])])
def test_only_nonlinear_constraints_get_a_second_opinion_on_infeasibility(power, methods):
    negative = {"type": "eq", "fun": lambda x: x**power + 1}
    result = minimize(lambda x: x @ x, [1.0, 2.0], bounds=Bounds(0, 5), constraints=negative)
    assert result.status is Status.INFEASIBLE
    assert list(result.methods) == methods


def test_a_linear_equality_holds_to_rounding():
    fixed = {"type": "eq", "fun": lambda x: x + 75, "jac": lambda x: [[1.0]]}
    result = minimize(np.sum, [1.0], jac=np.ones_like, bounds=[(-1e3, 1e3)], constraints=fixed)
    assert result.constr_violation < 1e-12
