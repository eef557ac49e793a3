"""`covariance` against closed forms and against statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from problems import Recorder, ball, nearest
from scipy_ipm import covariance, minimize


def covariance_of(**problem):
    return covariance(minimize(**problem), **problem)


@pytest.mark.parametrize("derivatives", [0, 1, 2])
@pytest.mark.parametrize("counts", [[20, 30, 50], [2, 900, 40_000]], ids=["even", "uneven"])
def test_shares_that_sum_to_one(counts, derivatives):
    counts = np.array(counts, dtype=float)
    given = [("jac", lambda s, c: -c / s), ("hess", lambda s, c: np.diag(c / s**2))]
    found = covariance_of(
        fun=lambda s, c: -c @ np.log(s),
        x0=np.full(3, 1 / 3),
        args=(counts,),
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(np.ones(3), 1, 1),
        **dict(given[:derivatives]),
    )
    shares = counts / counts.sum()
    assert_allclose(found, (np.diag(shares) - np.outer(shares, shares)) / counts.sum(), rtol=1e-3)


def test_a_curved_row_adds_its_curvature():
    found = covariance_of(**nearest([3, 4], [1, 0]), constraints=ball(1, 1))
    assert_allclose(found, np.outer([0.8, -0.6], [0.8, -0.6]) / 10, atol=1e-7)


def test_only_equal_bounds_fix_a_variable():
    found = covariance_of(
        fun=nearest([-1, 2, 3])["fun"],
        x0=[1, 1, 1],
        bounds=[(0, None), (1, 1), (0, 3.001)],
        constraints=NonlinearConstraint(lambda x: x @ x, 0, 50),
    )
    assert_allclose(found, np.diag([0.5, 0, 0.5]), atol=1e-6)


@pytest.mark.parametrize("starts_there", [False, True])
@pytest.mark.parametrize(("centre", "spread"), [(0, 1), (2.46e6, 0.01), (3e-9, 1e-9), (0, 1e7)])
def test_a_normal_sample_in_any_units(centre, spread, starts_there):
    noise = np.random.default_rng(0).normal(size=200)
    data = centre + spread * (noise - noise.mean()) / noise.std()
    fit = {
        "fun": lambda t: np.sum(((data - t[0]) / t[1]) ** 2) / 2 + 200 * np.log(t[1]),
        "x0": [centre + spread / 2, 2 * spread],
        "bounds": [(None, None), (spread / 100, None)],
    }
    result = minimize(**fit)
    found = covariance(result, **fit | ({"x0": result.x} if starts_there else {}))
    assert_allclose(found * 200 / spread**2, np.diag([1, 0.5]), atol=1e-3)


def test_a_constrained_poisson_fit_of_statsmodels():
    glm = pytest.importorskip("statsmodels.genmod.generalized_linear_model")
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(300), rng.normal(size=(300, 3))])
    counts = rng.poisson(np.exp(design @ [1, 0.3, 0.2, -0.4]))
    model = glm.GLM(counts, design, family=glm.families.Poisson())
    row = np.array([[0.0, 1, 1, 0]])
    theirs = model.fit_constrained((row, [0.5]))
    ours = covariance_of(
        fun=lambda b: -model.loglike(b), x0=np.zeros(4), constraints=LinearConstraint(row, 0.5, 0.5)
    )
    assert_allclose(ours, theirs.cov_params(), rtol=1e-4, atol=1e-9)


def test_many_variables_with_products_alone():
    weights = np.linspace(1, 50, 300)
    found = covariance_of(
        fun=lambda x: weights @ x**2 / 2,
        x0=np.ones(300),
        jac=lambda x: weights * x,
        hessp=lambda x, d: weights * d,
    )
    assert_allclose(found, np.diag(1 / weights), atol=1e-10)


@pytest.mark.parametrize("n", [8, 20])
def test_values_alone_take_at_most_four_calls_an_entry(n):
    fun = Recorder(lambda x: np.cosh(x - 1).sum() + x.sum() ** 2)
    result = minimize(fun, np.zeros(n))
    fun.points.clear()
    found = covariance(result, fun, np.zeros(n))
    assert len(fun.points) <= 4 * n**2
    assert_allclose(np.linalg.inv(found), np.diag(np.cosh(result.x - 1)) + 2, atol=1e-5)


@pytest.mark.parametrize(("limit", "value"), [("maxfun", 100), ("max_time", 0)])
def test_it_keeps_to_the_limits(limit, value):
    fun = Recorder(lambda x: np.cosh(x - 1).sum())
    result = minimize(fun, np.zeros(20))
    fun.points.clear()
    with pytest.raises(RuntimeError, match=limit):
        covariance(result, fun, np.zeros(20), options={limit: value})
    assert len(fun.points) <= value + 1


@pytest.mark.parametrize(
    "inequality",
    [{"bounds": [(0, None), (None, None)]}, {"constraints": LinearConstraint([3, 0], 0)}],
)
@pytest.mark.parametrize("estimate", [1, 0, -1.8, -30])
def test_an_inequality_never_shrinks_it(inequality, estimate):
    fit = inequality | {
        "fun": lambda x: ((x[0] - estimate) / 2) ** 2 / 2 + 50 * (x[0] - x[1]) ** 2,
        "x0": [1, 1],
    }
    assert_allclose(covariance_of(**fit), [[4, 4], [4, 4.01]], rtol=1e-4)


def test_nor_does_the_curvature_of_one():
    assert_allclose(
        covariance_of(**nearest([3, 4]), constraints=ball(0, 1)), np.eye(2) / 2, atol=1e-6
    )


def test_dependent_equalities_count_once():
    twice = LinearConstraint([[1, 1], [2, 2]], [1, 2], [1, 2])
    found = covariance_of(**nearest([3, 4]), constraints=twice)
    assert_allclose(found, [[0.25, -0.25], [-0.25, 0.25]], atol=1e-7)


@pytest.mark.parametrize("term", [lambda y: y[0], lambda y: (y.prod() - 2) ** 2, lambda y: -y @ y])
def test_variables_with_no_curvature_spoil_only_their_own_entries(term):
    fit = {"fun": lambda x: 2 * (x[0] - 1) ** 2 + term(x[1:]), "x0": [2, 1, 1.5]}
    with pytest.warns(OptimizeWarning, match=r"flat along x\[1\], x\[2\]"):
        found = covariance_of(**fit, bounds=Bounds(0, 5))
    assert_allclose(found.diagonal(), [0.25, np.inf, np.inf], rtol=1e-4)


def test_derivatives_from_jax():
    jnp = pytest.importorskip("jax.numpy")
    found = covariance_of(
        fun=lambda x: jnp.sum(jnp.exp(x) - 2 * x),
        x0=[0.0, 1.0],
        constraints={"type": "eq", "fun": lambda x: x[0] - x[1]},
        options={"autodiff": "jax"},
    )
    assert_allclose(found, 0.25, rtol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_both_kinds_of_standard_error_of_a_parabola_in_the_calendar_year(seed):
    """The Hessian's least eigenvalue is far below the error of one pass of differences."""
    design = np.vander(np.arange(2000, 2025.0), 3)
    seen = np.sqrt(np.arange(25)) + np.random.default_rng(seed).normal(size=25)
    errors = np.linalg.norm(np.linalg.inv(np.linalg.qr(design)[1]), axis=1)
    fit = {"fun": lambda b: np.sum((design @ b - seen) ** 2) / 2, "x0": np.zeros(3)}
    result = minimize(**fit)
    assert_allclose(np.sqrt(covariance(result, **fit).diagonal()), errors, rtol=1e-3)
    assert_allclose(np.sqrt(result.hess_inv.todense().diagonal()), errors, rtol=0.2)
