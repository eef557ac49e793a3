"""Each method as a callable, inside SciPy's `minimize` and its global optimisers."""

import pickle

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import scipy_ipm
from problems import HS71_X, METHODS, Recorder, assert_solved, hs71

BOX = [(-2, 2), (-2, 2)]
FLOOR = optimize.NonlinearConstraint(lambda x: x[1], 0.5, np.inf)
# The lower well, where 4 x (x² - 1) + 0.3 = 0.
WELL = np.roots([4, 0, -4, 0.3]).min()


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + x[1] ** 2


@pytest.fixture(params=METHODS)
def custom(request):
    return getattr(scipy_ipm, request.param.replace("-", "_"))


def test_minimize(custom):
    result = optimize.minimize(**hs71(), method=custom, tol=1e-9, options={"maxiter": 50})
    assert_solved(result, HS71_X)
    assert_array_equal(result.x, scipy_ipm.minimize(**hs71(), method=result.method, tol=1e-9).x)
    assert_array_equal(result.x, scipy_ipm.minimize(**hs71(), method=custom, tol=1e-9).x)
    assert pickle.loads(pickle.dumps(custom))(**hs71()).method == result.method


def test_value_and_gradient_together_take_one_call_a_point(custom):
    both = Recorder(lambda x: (optimize.rosen(x), optimize.rosen_der(x)))
    result = optimize.minimize(both, [-1.2, 1], jac=True, method=custom, bounds=BOX)
    assert_solved(result, [1, 1])
    assert len({x.tobytes() for x in both.points}) == len(both.points)


def test_difference_scheme_by_option(custom):
    fun = Recorder(lambda x: np.sum(np.exp(x) - 2 * x))
    result = optimize.minimize(fun, [-2, 1], method=custom, options={"finite_diff_scheme": "cs"})
    assert_solved(result, np.log([2, 2]), atol=1e-8)
    assert any(np.iscomplexobj(x) for x in fun.points)


def test_basinhopping(custom):
    local = {"method": custom, "bounds": BOX, "constraints": FLOOR}
    result = optimize.basinhopping(
        wells, [1, 1], niter=12, stepsize=2.5, minimizer_kwargs=local, seed=1
    )
    assert_allclose(result.x, [WELL, 0.5], atol=1e-6)


def test_shgo(custom):
    result = optimize.shgo(
        wells,
        BOX,
        constraints=FLOOR,
        n=32,
        sampling_method="sobol",
        minimizer_kwargs={"method": custom},
    )
    assert_allclose(result.x, [WELL, 0.5], atol=1e-6)


def test_dual_annealing(custom):
    local = {"method": custom, "bounds": BOX}
    result = optimize.dual_annealing(wells, BOX, maxiter=20, minimizer_kwargs=local, seed=1)
    assert_allclose(result.x, [WELL, 0], atol=1e-6)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="no callable polish")
def test_differential_evolution(custom):
    for polish in (custom, scipy_ipm.minimize):
        result = optimize.differential_evolution(
            wells, BOX, constraints=FLOOR, tol=0.5, polish=polish, seed=1
        )
        assert_solved(result, [WELL, 0.5])
