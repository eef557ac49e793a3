"""`curve_fit` with `axis`, and the opening of one plain fit."""

import math

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning

from scipy_ipm import curve_fit

T = np.linspace(0, 6, 30)
P0 = [3, 1, 0.5]


def decay(t, a, rate, c):
    return a * np.exp(-rate * t) + c


def data(*shape, base=0.5, noise=0.05):
    rng = np.random.default_rng(0)
    a, rate = rng.uniform(2, 5, (*shape, 1)), rng.uniform(0.5, 2, (*shape, 1))
    return decay(T, a, rate, base) + rng.normal(0, noise, (*shape, len(T)))


def assert_as_single(y, f=decay, p0=P0, sigma=None, is_together=True, **keywords):
    popt, pcov, info, *_ = curve_fit(f, T, y, p0, sigma, axis=-1, full_output=True, **keywords)
    assert (info["result"].together == is_together).all()
    for k, row in enumerate(y):
        own = sigma[k] if np.shape(sigma) == y.shape else sigma
        start = np.broadcast_to(p0, popt.shape)[k]
        wanted, covariance = curve_fit(decay, T, row, start, own, **keywords)
        errors = np.sqrt(covariance.diagonal()) + 1e-9
        np.testing.assert_allclose((popt[k] - wanted) / errors, 0, atol=2e-3)
        np.testing.assert_allclose((pcov[k] - covariance) / np.outer(errors, errors), 0, atol=2e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bounds": (0, np.inf)},
        {"bounds": ([0, 0, 0.5], [9, 9, 0.5])},
        {"constraints": {"type": "eq", "fun": lambda p: p[0] * p[1] - 4}},
        {"constraints": {"type": "ineq", "fun": lambda p: 5 - p.sum()}},
        {"sigma": 0.05 + T / 50, "absolute_sigma": True},
        {"sigma": np.random.default_rng(1).uniform(0.5, 2, (6, 30))},
        {"p0": np.random.default_rng(1).uniform(1, 2, (6, 3))},
        {"f": lambda t, a, rate, c: np.array([a * math.exp(-rate * s) + c for s in t])},
        {"f": lambda t, a, rate, c: a * np.exp(-rate * t) + np.mean(c)},
        {"sigma": 0.5 ** abs(np.arange(30) - np.arange(30)[:, None]), "is_together": False},
        {"loss": "soft_l1", "is_together": False},
    ],
    ids=lambda keywords: "-".join(keywords),
)
@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_each_member_is_as_a_single_fit(keywords):
    assert_as_single(data(6, base=0.0), **keywords)


def test_any_axis_of_any_array():
    y = data(2, 3)
    popt, pcov = curve_fit(decay, T, y, P0, axis=-1)
    assert popt.shape == (2, 3, 3) and pcov.shape == (2, 3, 3, 3)
    for axis in (0, 1):
        moved = np.moveaxis(y, -1, axis)
        np.testing.assert_allclose(
            curve_fit(decay, T, moved, P0, 1 + 0 * moved, axis=axis)[0], popt
        )
    np.testing.assert_allclose(curve_fit(decay, T, y[0, 0], P0, axis=0)[0], popt[0, 0])
    assert curve_fit(decay, T, y[:0], popt[:0], axis=-1)[1].shape == (0, 3, 3, 3)
    counts = (1000 * y).astype(np.uint16)
    np.testing.assert_allclose(curve_fit(decay, T, counts, axis=-1)[0][..., 1], popt[..., 1], 1e-3)


def test_nan_policy_applies_to_each_member():
    y = data(5)
    y[1, ::3] = y[3, :4] = np.nan
    assert_as_single(y, nan_policy="omit")
    assert_as_single(np.ma.masked_invalid(y), nan_policy="omit", sigma=np.sqrt(1 + y**2))
    for policy in (None, "raise"):
        with pytest.raises(ValueError, match="ydata"):
            curve_fit(decay, T, y, P0, nan_policy=policy, axis=-1)


def test_failed_members_are_nan_with_one_warning():
    y, starts, sigma = data(6), np.tile(P0, (6, 1)), np.ones((6, 30))
    y[1], starts[2], sigma[4, 7] = np.nan, np.nan, 0
    with pytest.warns(OptimizeWarning, match="3 of 6 fits failed") as caught:
        popt, pcov = curve_fit(decay, T, y, starts, sigma, nan_policy="omit", axis=1)
    assert len(caught) == 1 and np.isnan(popt[[1, 2, 4]]).all() and np.isnan(pcov[[1, 2, 4]]).all()
    np.testing.assert_allclose(popt[[0, 3, 5]], curve_fit(decay, T, y[[0, 3, 5]], P0, axis=1)[0])


def test_parameters_that_the_data_do_not_determine_get_no_errors():
    with pytest.warns(OptimizeWarning, match="3 of 3 fits have a doubtful"):
        pcov = curve_fit(lambda t, a, b, k: a * b * np.exp(-k * t), T, data(3), axis=1)[1]
    assert np.isinf(pcov[:, 0, 0]).all()


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_units_change_no_answer(unit, noise):
    y = data(8, noise=noise)
    wanted = [scipy.optimize.curve_fit(decay, T, row, P0, ftol=1e-14)[0] for row in y]
    popt, _, info, *_ = curve_fit(
        decay, T * unit, y * unit, [unit, 1 / unit, 0], axis=1, full_output=True
    )
    assert info["result"].together.all()
    np.testing.assert_allclose(popt / [unit, 1 / unit, unit], wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"axis": 2}, "axis"),
        ({"axis": 1.0}, "axis"),
        ({"p0": np.ones((3, 3))}, "p0"),
        ({"sigma": np.ones((3, 30))}, "sigma"),
        ({"sigma": np.ones(4)}, "sigma"),
        ({"bounds": (2, 9)}, "outside of provided bounds.*p0"),
        ({"axis": 0}, "`f` must return"),
    ],
)
def test_bad_input_is_named(keywords, name):
    with pytest.raises(ValueError, match=name):
        curve_fit(decay, T, data(4), **{"p0": P0, "axis": 1} | keywords)


def test_workers_and_jax_give_the_same_fits():
    y = data(5)
    wanted = curve_fit(decay, T, y, P0, axis=1)[0]
    np.testing.assert_allclose(curve_fit(decay, T, y, P0, axis=1, workers=2)[0], wanted)
    jnp = pytest.importorskip("jax.numpy")
    popt, _, info, *_ = curve_fit(
        lambda t, a, rate, c: a * jnp.exp(-rate * t) + c,
        T,
        y,
        P0,
        axis=1,
        full_output=True,
        options={"autodiff": "jax"},
        constraints={"type": "ineq", "fun": lambda p: 99 - p @ p},
    )
    assert info["result"].together.all()
    np.testing.assert_allclose(popt, wanted, rtol=1e-7)


def counted(fit, f, y, p0):
    calls = []
    return *fit(lambda t, *p: calls.append(p) or f(t, *p), T, y, p0), len(calls)


def test_a_plain_fit_costs_about_what_scipys_does():
    theirs, ours = (
        counted(fit, decay, data(), P0) for fit in (scipy.optimize.curve_fit, curve_fit)
    )
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-5)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-3)
    assert ours[2] <= 2 * theirs[2]


@pytest.mark.parametrize(
    ("f", "p0"),
    [
        (lambda t, a, rate, c: decay(t, a, rate, c**2), [3, 1, 0]),  # A saddle.
        (lambda t, a, rate, c: decay(t, a, rate, c), [3, 1, 1e-13]),  # Its steps show no slope.
    ],
)
def test_minpacks_answer_is_refused_where_it_is_no_minimum(f, p0):
    y = data()
    least = np.sum((decay(T, *curve_fit(decay, T, y, P0)[0]) - y) ** 2)
    assert np.sum((f(T, *curve_fit(f, T, y, p0)[0]) - y) ** 2) == pytest.approx(least, rel=1e-6)


def test_a_fit_survives_minpack_leaving_the_models_domain():
    y = 0.01 * T
    with pytest.raises(ValueError, match="math domain"):
        scipy.optimize.curve_fit(lambda t, a: math.sqrt(a) * t, T, y, [4])
    popt, _ = curve_fit(lambda t, a: np.sqrt(a) * t if a > 0 else np.nan * t, T, y, [4])
    assert popt == pytest.approx(1e-4)
