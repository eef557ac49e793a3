"""`curve_fit` and its covariance, against SciPy and against fits with a parameter eliminated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, OptimizeWarning

from scipy_ipm import curve_fit, least_squares

X = np.linspace(0, 4, 30)
Y = 3 * np.exp(-1.3 * X) + 0.5 + 0.05 * np.random.default_rng(1).normal(size=30)
CORRELATED = 0.01 * 0.6 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
SIGMAS = {"none": None, "one": 0.3, "each": 0.1 + X / 10, "matrix": CORRELATED}


def decay(x, a, b, c):
    return a * np.exp(-b * x) + c


def decay_jac(x, a, b, c):
    return np.column_stack([np.exp(-b * x), -a * x * np.exp(-b * x), np.ones(len(x))])


def assert_same(found, expected):
    assert_allclose(found[0], expected[0], rtol=1e-5)
    assert_allclose(found[1], expected[1], rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("jac", [None, decay_jac, lambda *p: sparse.csr_array(decay_jac(*p))])
@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("sigma", SIGMAS)
def test_it_agrees_with_scipy(sigma, is_absolute, jac):
    given = (decay, X, Y, None, SIGMAS[sigma], is_absolute)
    assert_same(curve_fit(*given, jac=jac), optimize.curve_fit(*given))


@pytest.mark.parametrize("sigma", SIGMAS)
def test_a_model_in_jax(sigma):
    jnp = pytest.importorskip("jax.numpy")
    keywords = {"sigma": SIGMAS[sigma], "options": {"autodiff": "jax"}}
    found = curve_fit(lambda x, a, b, c: a * jnp.exp(-b * x) + c, X, Y, **keywords)
    assert_same(found, optimize.curve_fit(decay, X, Y, sigma=SIGMAS[sigma]))


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint([1, 0, 1], 3.2, 3.2),
        {"type": "eq", "fun": lambda p: 3.2**2 - (p[0] + p[2]) ** 2},
        [{"type": "eq", "fun": lambda p: p[0] + p[2] - 3.2}, LinearConstraint([2, 0, 2], 6.4, 6.4)],
    ],
    ids=["linear", "curved", "twice"],
)
def test_the_covariance_lies_along_the_equalities(constraint):
    popt, pcov = optimize.curve_fit(lambda x, a, b: decay(x, a, b, 3.2 - a), X, Y)
    lift = np.array([[1, 0], [0, 1], [-1, 0]])
    expected = lift @ popt + [0, 0, 3.2], lift @ pcov @ lift.T
    assert_same(curve_fit(decay, X, Y, constraints=constraint), expected)


def test_equal_bounds_fix_their_parameter():
    popt, pcov = optimize.curve_fit(lambda x, a, b: decay(x, a, b, 0.7), X, Y)
    found = curve_fit(decay, X, Y, bounds=([0, 0, 0.7], [9, 9, 0.7]))
    assert_same(found, (np.append(popt, 0.7), np.pad(pcov, (0, 1))))


@pytest.mark.parametrize("least", [0.51, 0.7])
def test_an_active_bound_or_inequality_does_not_shrink_it(least):
    bounds = ([0, 0, least], 9)
    expected = optimize.curve_fit(decay, X, Y, bounds=bounds, ftol=1e-14)
    assert_same(curve_fit(decay, X, Y, bounds=bounds), expected)
    floor = LinearConstraint([0, 0, 5], 5 * least)
    assert_same(curve_fit(decay, X, Y, constraints=floor), expected)


@pytest.mark.parametrize("jac", [None, "3-point", "cs"])
@pytest.mark.parametrize(
    ("model", "named"),
    [
        (lambda x, a, b, c: a * np.exp(c - b * x), r"popt\[0\], popt\[2\]$"),
        (lambda x, a, b, c: decay(x, a, b + 1e-3 * c, 0.5), r"popt\[1\], popt\[2\]$"),
        (lambda x, a, b, c: decay(x, a, b, 0.5), r"determine popt\[2\]\. .*`p0`"),
    ],
    ids=["product", "sum", "unused"],
)
def test_parameters_that_the_data_cannot_tell_apart(model, named, jac):
    with pytest.warns(OptimizeWarning, match=named):
        variances = curve_fit(model, X, Y, jac=jac)[1].diagonal()
    assert np.isinf(variances).tolist() == [f"[{j}" in named for j in range(3)]


def test_the_others_keep_the_errors_that_they_would_have_without_the_redundancy():
    expected = optimize.curve_fit(decay, X, Y, absolute_sigma=True)[1][1:, 1:]
    with pytest.warns(OptimizeWarning, match="determine"):
        _, pcov = curve_fit(lambda x, a, k, *p: decay(x, a * k, *p), X, Y, [1] * 4, None, True)
    assert_allclose(pcov[2:, 2:], expected, rtol=1e-4)


def test_a_constraint_can_make_up_for_too_few_points():
    with pytest.warns(OptimizeWarning, match="2 points are too few for 3"):
        assert np.isinf(curve_fit(decay, X[[0, 9]], Y[[0, 9]])[1]).all()
    floor = LinearConstraint([0, 0, 1], 0.5, 0.5)
    pcov = curve_fit(decay, X[[0, 9]], Y[[0, 9]], absolute_sigma=True, constraints=floor)[1]
    assert pcov[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([3, 1, 0.5],) * 2], ids=["free", "fixed"])
def test_exact_data_leave_no_variance(bounds):
    popt, pcov = curve_fit(decay, X, decay(X, 3, 1, 0.5), bounds=bounds)
    assert_allclose(popt, [3, 1, 0.5], rtol=1e-9)
    assert_allclose(pcov, 0, atol=1e-18)


@pytest.mark.parametrize("is_single", [True, False])
def test_a_model_with_errors_of_its_own(is_single):
    def rough(x, a, b, c):
        values = decay(x, a, b, c)
        return (
            values.astype(np.float32) if is_single else values + 1e-7 * np.sin(1e11 * (values + x))
        )

    (popt, pcov), expected = curve_fit(rough, X, Y), optimize.curve_fit(decay, X, Y)
    assert_allclose(popt, expected[0], rtol=1e-3)
    assert_allclose(pcov.diagonal(), expected[1].diagonal(), rtol=1e-2)


def test_the_errors_of_a_narrow_peak_far_from_zero():
    x = 5000 + np.linspace(-0.05, 0.05, 41)

    def peak(x, height, centre, width):
        return height * np.exp(-(((x - centre) / width) ** 2))

    y = peak(x, 2, 5000.003, 0.01) + 0.02 * np.random.default_rng(0).normal(size=41)
    expected = optimize.curve_fit(peak, x - 5000, y, [1, 1e-3, 0.02])[1]
    found = curve_fit(peak, x, y, [1, 5000.001, 0.02])[1]
    assert_allclose(found.diagonal(), expected.diagonal(), rtol=1e-3)


def test_the_covariance_costs_one_central_jacobian():
    alone = least_squares(lambda p: decay(X, *p) - Y, np.ones(3))
    result = curve_fit(decay, X, Y, full_output=True)[2]["result"]
    assert result.ncalls <= alone.ncalls + 2 * 3 + 1
    assert_allclose(result.jac, decay_jac(X, *result.x), atol=1e-8)


def test_full_output_and_the_keywords_of_minpack():
    keywords = {"jac": lambda *p: decay_jac(*p).T, "col_deriv": True, "maxfev": 99, "factor": 10}
    popt, _, info, message, status = curve_fit(decay, X, Y, full_output=True, **keywords)
    assert status in (1, 2) and message == info["result"].message
    assert_allclose(info["fvec"], decay(X, *popt) - Y)
    r, columns = np.triu(info["fjac"].T[:3]), decay_jac(X, *popt)[:, info["ipvt"]]
    assert_allclose(r.T @ r, columns.T @ columns)


@pytest.mark.parametrize("sigma", ["each", "matrix"])
def test_points_with_nan_can_be_left_out(sigma):
    x, y, keep = X.copy(), Y.copy(), ~np.isin(np.arange(30), [3, 8])
    x[3] = y[8] = np.nan
    given = SIGMAS[sigma]
    expected = curve_fit(decay, X[keep], Y[keep], sigma=given[np.ix_(*[keep] * given.ndim)])
    assert_same(curve_fit(decay, x, y, sigma=given, nan_policy="omit"), expected)
    assert np.isnan(x[3]) and len(given) == 30


def test_a_failure_raises_with_its_result():
    with pytest.raises(RuntimeError, match=r"Optimal parameters not found.*max_nfev") as caught:
        curve_fit(decay, X, Y, maxfev=3)
    assert caught.value.result.nfev == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ydata": Y[:-1]}, r"29 points in `ydata`.*`xdata` has shape \(30,\)"),
        ({"ydata": Y[:, None]}, "`ydata` must"),
        ({"ydata": np.r_[np.nan, Y[1:]]}, "`ydata` must not contain"),
        ({"xdata": np.r_[np.inf, X[1:]]}, "`xdata` must not contain"),
        ({"xdata": np.r_[np.nan, X[1:]], "nan_policy": "raise"}, "nan values, in `xdata`"),
        ({"xdata": np.r_[np.nan, X], "nan_policy": "omit"}, "last axis of `xdata`"),
        ({"sigma": np.ones(29)}, "`sigma` has incorrect shape"),
        ({"sigma": X}, "`sigma` must not contain zeros"),
        ({"sigma": -CORRELATED}, "`sigma` must be positive definite"),
        ({"sigma": np.triu(CORRELATED)}, "`sigma` must be symmetric"),
        ({"p0": [1, 1, np.nan]}, "`p0` must be"),
        ({"p0": [1, 1, -1], "bounds": (0, 9)}, "entry 2 of `p0`"),
        ({"f": lambda x, a: x * np.nan}, "at `p0`, `f` gives nan"),
        ({"f": lambda x, *p: x}, "Give `p0`"),
        ({"args": (1,)}, "'args'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(**{"f": decay, "xdata": X, "ydata": Y} | change)


@pytest.mark.parametrize(
    "change",
    [
        {"xdata": np.arange(30).astype("timedelta64[s]"), "p0": [3, 0.2, 0]},
        {"xdata": [None, *X[1:]], "nan_policy": "omit"},
        {"ydata": Y.astype(str)},
        {"p0": [[1], [1], [1]]},
        {"f": lambda x, a: a * x, "jac": lambda x, a: x, "bounds": (-9, 9), "sigma": 2.0},
        {"ftol": 0, "xtol": 0, "gtol": 0.0},
        {"bounds": (0, 9), "f_scale": 0, "diff_step": [1e-7, 0, 0]},
        {"bounds": (0, 9), "gtol": 1e3, "sigma": 1e-3},
    ],
    ids=lambda change: " ".join(change),
)
def test_it_takes_what_scipy_takes(change):
    call = {"f": decay, "xdata": X, "ydata": Y} | change
    theirs = optimize.curve_fit(**call | {"jac": None, "ftol": 1e-12, "xtol": 1e-12})
    assert_allclose(curve_fit(**call)[0], theirs[0], rtol=1e-3)


@pytest.mark.parametrize(("gtol", "status"), [(1e3, 1), (0, 2)])
def test_the_status_says_whether_the_gradient_is_within_gtol(gtol, status):
    assert least_squares(lambda p: decay(X, *p) - Y, np.ones(3), gtol=gtol).status == status
