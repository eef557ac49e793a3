"""`covariance`, `sensitivity`, `intervals` and `check_derivatives` take the arguments of a fit."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, OptimizeWarning

from problems import Recorder
from scipy_ipm import (
    check_derivatives,
    covariance,
    curve_fit,
    intervals,
    least_squares,
    minimize,
    sensitivity,
)

T = np.linspace(0, 3, 25)
SEEN = 2 * np.exp(-T) + 0.1 * np.random.default_rng(0).normal(size=25)


def misfit(p, seen=SEEN):
    return p[0] * np.exp(-p[1] * T) - seen


def slopes(p, seen=SEEN):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])


FITS = pytest.mark.parametrize(
    "more",
    [
        {},
        {"jac": slopes, "bounds": ([0, 0], [9, 5]), "method": "dogbox", "ftol": 1e-10},
        {"jac": lambda p: sparse.csr_array(slopes(p)), "bounds": (0, np.inf), "x_scale": "jac"},
    ],
)


@FITS
@pytest.mark.parametrize("is_absolute", [True, False])
def test_covariance(more, is_absolute):
    fit = {"fun": misfit, "x0": [1, 2]} | more
    expected = optimize.curve_fit(lambda t, *p: misfit(p, 0), T, SEEN, [1, 2], None, is_absolute)[1]
    found = covariance(least_squares(**fit), **fit, absolute_sigma=is_absolute)
    assert_allclose(found, expected, rtol=1e-4)


@FITS
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_sensitivity_includes_the_curvature_of_the_residuals(more, loss):
    def fit(p):
        given = {"fun": lambda x: misfit(x) - p[0] * T, "x0": [1, 2], "loss": loss, "f_scale": 0.2}
        return given | more

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": slopes}
    ahead, behind = (optimize.least_squares(**fit([p]) | tight).x for p in (0.101, 0.099))
    found = sensitivity(least_squares(**fit([0.1])), fit, [0.1])
    assert_allclose(found.x[:, 0], (ahead - behind) / 0.002, rtol=1e-3)


def test_a_fit_in_jax():
    jnp = pytest.importorskip("jax.numpy")

    def fit(p):
        given = {"fun": lambda x: jnp.exp(x) - p[0], "x0": [0.5]}
        return given | {"options": {"autodiff": "jax"}}

    result = least_squares(**fit([2.0]))
    assert_allclose(sensitivity(result, fit, [2.0]).x, 0.5, rtol=1e-5)
    assert_allclose(covariance(result, **fit([2.0])), 0.25, rtol=1e-6)
    assert check_derivatives(**fit([2.0]), loss="linear")


@pytest.mark.parametrize("bounds", [None, (0, 9), ([0, 0], [5, 9]), ([0.5, 1.5], [3, 4])])
def test_check_derivatives(bounds):
    fun = Recorder(misfit)
    fit = {"fun": fun, "x0": [1, 2], "bounds": bounds}
    assert check_derivatives(**fit, jac=slopes).checked == ["jac"]
    wrong = check_derivatives(**fit, jac=lambda p: slopes(p) + np.eye(25, 2, -24))
    assert [mistake.position for mistake in wrong.mistakes] == [(24, 0)]
    assert (
        bounds is None
        or ((bounds[0] <= np.array(fun.points)) & (fun.points <= np.array(bounds[1]))).all()
    )


@pytest.mark.parametrize("ask", [covariance, intervals])
def test_other_data_and_stray_arguments_are_refused(ask):
    result = least_squares(misfit, [1, 2])
    with pytest.raises(ValueError, match="does not solve this problem"):
        ask(result, misfit, [1, 2], kwargs={"seen": 2 * SEEN})
    with pytest.raises(TypeError, match="'los'"):
        ask(result, misfit, [1, 2], los="linear")
    with pytest.raises(TypeError, match="'loss'"):
        ask(minimize(lambda x: x @ x, [1]), lambda x: x @ x, [1], loss="linear")


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, np.inf)])
def test_the_interval_of_an_estimate_that_runs_away(bounds):
    fit = {"fun": lambda p: [1 / (abs(p[0]) + 1e-9) + 0.1], "x0": [1], "bounds": bounds}
    result = least_squares(**fit)
    assert result.x > 1e3
    with pytest.warns(OptimizeWarning):
        ends = intervals(result, **fit, absolute_sigma=True)
    assert_allclose(ends[0, 0], 1 / (np.hypot(1.959964, 0.1) - 0.1), rtol=1e-3)


def test_the_intervals_of_exact_data_are_points():
    fit = {"fun": misfit, "x0": [1, 2], "args": (3 * np.exp(-T / 3),)}
    assert_allclose(intervals(least_squares(**fit), **fit).T, [[3, 1 / 3]] * 2, rtol=1e-7)


def test_the_intervals_of_a_sparse_fit_form_nothing_dense():
    n, rows = 2000, sparse.vstack([sparse.eye_array(2000)] * 2, format="csr")
    fit = {
        "fun": lambda x: rows @ x - np.repeat([0, 2], n),
        "x0": np.ones(n),
        "jac": lambda x: rows,
    }
    fit["constraints"] = LinearConstraint(sparse.eye_array(n // 2, n), 1, 1)
    result = least_squares(**fit)
    tracemalloc.start()
    ends = intervals(result, **fit, variables=-1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * n * n
    assert_allclose(ends - 1, [[-1.601, 1.601]], atol=1e-3)


def test_but_not_those_of_a_precise_estimate_far_from_zero():
    fit = {"fun": lambda p: (p[0] - 2459000.5 - 1e-4 * np.array([-1, 1])) / 1e-4, "x0": [2459000.4]}
    ends = intervals(least_squares(**fit), **fit, absolute_sigma=True)
    assert_allclose(ends - 2459000.5, [[-1.386e-4, 1.386e-4]], rtol=0.01)


def test_error_bars_cover_a_truth_that_lies_beside_a_bound():
    rng, truth, trials = np.random.default_rng(1), 0.02, []
    for _ in range(80):
        seen = T + truth + rng.normal(0, 0.1, len(T))
        popt, pcov = curve_fit(lambda t, a, b: a * t + b, T, seen, bounds=(0, np.inf))
        trials.append((popt[1] < 1e-6, abs(popt[1] - truth) <= 2.07 * pcov[1, 1] ** 0.5))
    on_the_bound, covered = np.mean(trials, axis=0)
    assert on_the_bound > 0.2 and covered >= 0.92
