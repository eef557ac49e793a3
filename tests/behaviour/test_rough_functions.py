"""Kinks, complementarity, noise and single precision."""

import zlib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import rosen, rosen_der

from problems import assert_solved
from rough_problems import COMPLEMENTARY, KINKED, battery
from scipy_ipm import Status, minimize


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make", KINKED)
def test_an_optimum_on_a_kink_is_reached_and_named(make, seed):
    call, least = make(seed)
    result = minimize(**call)
    assert result.fun == pytest.approx(least, rel=1e-5, abs=1e-6)
    assert "kink" in result.message
    assert result.nfev <= 800 * len(result.x)  # The count swings with the last digits.


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make", COMPLEMENTARY)
def test_complementarity(make, seed):
    call, least = make(seed)
    result = minimize(**call)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-4)


def jitter(x):
    return np.cos(zlib.crc32(x.tobytes()))


@pytest.mark.parametrize("level", [1e-11, 1e-9, 1e-7])
def test_noise_ends_soon_as_a_success(solve, level):
    result = solve(lambda x: rosen(x) + 1 + level * jitter(x), [-1.2, 1.0])
    assert_solved(result, [1, 1], atol=100 * level**0.5)
    assert result.nfev < 1500


def test_noise_that_falls_with_the_objective_is_measured_again():
    result = minimize(lambda x: (rosen(x) + 1e-3) * (1 + 1e-8 * jitter(x)), [-30.0, 20.0])
    assert_solved(result, [1, 1], atol=1e-3)


def test_single_precision_with_a_gradient(solve):
    def both(x):
        return rosen(x.astype(np.float32)) + np.float32(1), rosen_der(x.astype(np.float32))

    result = solve(both, [-1.2, 1.0], jac=True)
    assert_solved(result, [1, 1], atol=1e-2)
    assert result.nfev < 250


def test_noise_at_the_start_alone_excuses_nothing_later():
    """As from an inner iteration that is poor at first, and warm-started afterwards."""
    start = np.array([-1.2, 1.0])

    def fun(x):
        return rosen(x) + (np.abs(x - start).max() < 0.05) * 3 * jitter(x)

    assert_solved(minimize(fun, start, jac=rosen_der, options={"ftol": 1e-9}), [1, 1], atol=1e-3)


def test_noise_is_noticed_early():
    result = minimize(lambda x: np.sum((x - [1, 2, 3]) ** 2) + 1e-9 * jitter(x), [4.0, 4.0, 4.0])
    assert_solved(result, [1, 2, 3], atol=1e-4)
    assert result.nit <= 15


def test_a_zero_optimum_under_noise_is_a_success():
    rows = {"type": "ineq", "fun": lambda x: x[1] - x[0] ** 2 + 1e-9 * jitter(x)}
    result = minimize(lambda x: x[1] + 1e-9 * jitter(-x), [1.0, 0.0], constraints=rows)
    assert_solved(result, [0, 0], atol=1e-3)


@pytest.mark.parametrize("start", [5.0, 5.5, 6.0, 7.0, 8.0])
def test_a_row_whose_noise_hides_its_slope_is_still_met(start):
    weights = np.arange(1.0, 7.0)  # The nearest point of the plane is this vector itself.
    plane = {"type": "eq", "fun": lambda x: weights @ x - 91 + 0.1 * jitter(x)}
    result = minimize(lambda x: x @ x, np.full(6, start), bounds=[(0, 25)] * 6, constraints=plane)
    assert result.status is not Status.INFEASIBLE
    assert weights @ result.x == pytest.approx(91, abs=0.5)
    assert result.fun == pytest.approx(91, rel=0.03)


def test_a_longer_battery_schedule():
    for seed in (0, 1, 2, 3, 4, 11):  # The last has multipliers at its start that mimic a solution.
        call, least = battery(seed, hours=12)
        assert minimize(**call).fun == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("decimals", [4, 6, 9])
def test_values_that_are_rounded(decimals):
    result = minimize(lambda x: round(np.sum(np.cosh(x - [1, 2])), decimals), [3.0, -1.0])
    assert_solved(result, [1, 2], atol=30 * 10 ** (-decimals / 2))
    assert result.nfev < 600


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_an_adaptive_integrator_ends_soon(rtol):
    times = np.linspace(0, 10, 21)

    def path(p):
        def flow(t, y):
            return [y[1], -p[0] * np.sin(y[0]) - p[1] * y[1]]

        return solve_ivp(flow, (0, 10), [2, 0], t_eval=times, rtol=rtol).y[0]

    seen = path([2.0, 0.3]) + 0.02 * np.cos(7 * times)
    result = minimize(lambda p: np.sum((path(p) - seen) ** 2), [1.9, 0.4])
    assert result.x == pytest.approx([2, 0.3], abs=0.03)
    assert result.fun <= np.sum((path([2.0, 0.3]) - seen) ** 2)
    assert result.nfev < 1000


def walled(x):
    return 1e10 if x.sum() >= 2 else np.sum((x - [0.5, 1.0]) ** 2)


def test_a_wall_beside_the_start_does_no_harm():
    result = minimize(walled, [1.0, 1 - 1e-9])
    assert_solved(result, [0.5, 1], atol=1e-5)
    assert result.nfev < 100


def test_a_wall_that_stops_the_run_is_named():
    result = minimize(lambda x: 1e10 if x.sum() >= 2 else np.sum((x - [3, 1]) ** 2), [0.0, 0.5])
    assert not result.success
    assert "domain boundary" in result.message
    assert result.fun == result.history["fun"].min()
    assert result.nfev < 2000


def test_the_truncation_of_a_given_step_counts_as_error():
    options = {"eps": 1e-2, "ftol": 1e-14}
    result = minimize(lambda x: np.sum(np.exp(x) - 2 * x), [2.0, -1.0], options=options)
    assert_solved(result, np.log([2, 2]), atol=1e-2)
    assert result.nfev < 400


def test_an_unsquared_distance_that_reaches_zero():
    result = minimize(lambda x: np.hypot(x[0] * x[1] - 1, x[2] + x[0] - 3), [2.0, 2.0, 2.0])
    assert result.success
    assert result.fun < 1e-6
    assert result.nfev < 1000


def test_the_rounding_of_a_huge_row_at_the_start_excuses_no_violation_later():
    row = {"type": "ineq", "fun": lambda x: 1 - np.sum(x**8)}
    result = minimize(lambda x: np.sum((x - 3) ** 2), np.full(2, 1e4), constraints=row)
    assert result.success
    assert result.x == pytest.approx(0.5**0.125, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_objective_with_a_noisy_row(seed):
    weights = np.arange(1.0, 5.0)
    row = {"type": "eq", "fun": lambda x: weights @ x - 30 + 1e-2 * jitter(x + seed)}
    result = minimize(lambda x: x @ x, np.full(4, 3.0), constraints=row)
    assert result.status != Status.INFEASIBLE
    assert result.fun == pytest.approx(30, rel=1e-2)
    assert result.constr_violation < 0.1
