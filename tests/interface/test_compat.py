"""`compat.minimize` answers as SciPy's own methods do, and `patch_scipy` puts it in their place."""

import pickle
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from problems import HS71_X, Recorder, hs71, nearest
from scipy_ipm import compat

BOXED = nearest([-1, 2], x0=[3.0, 3.0]) | {"hess": None, "bounds": [(0, 5)] * 2}
FREE = BOXED | {"bounds": None}
CAPPED = BOXED | {"constraints": {"type": "ineq", "fun": lambda x: 1.5 - x[1]}}
CALLS = [(CAPPED, "SLSQP"), (CAPPED, None), (BOXED, "L-BFGS-B"), (BOXED, None), (FREE, None)]


@pytest.mark.parametrize(("call", "name"), CALLS)
def test_the_result_is_in_the_dialect_of_scipy(call, name):
    ours, theirs = (
        minimize(**call, method=name) for minimize in (compat.minimize, optimize.minimize)
    )
    assert (ours.success, ours.status, ours.method) == (True, 0, "loqo")
    assert theirs.keys() <= ours.keys()
    for field in theirs.keys() & {"x", "fun", "jac", "multipliers"}:
        assert_allclose(ours[field], theirs[field], atol=1e-5)
    if "hess_inv" in theirs:
        assert isinstance(ours.hess_inv, type(theirs.hess_inv))


@pytest.mark.parametrize("name", ["SLSQP", "L-BFGS-B"])
def test_a_variable_ends_exactly_on_its_bound(name):
    result = compat.minimize(**BOXED, method=name)
    assert result.x[0] == 0
    assert result.fun == BOXED["fun"](result.x)


def test_unless_the_objective_is_not_finite_there():
    result = compat.minimize(lambda x: x[0] if x[0] else np.nan, [1.0], bounds=[(0, 2)])
    assert result.success
    assert 0 < result.x[0] < 1e-6


@pytest.mark.parametrize(("name", "status"), [("SLSQP", 9), ("L-BFGS-B", 1)])
def test_maxiter(name, status):
    result = compat.minimize(optimize.rosen, [-1.2, 1], method=name, options={"maxiter": 3})
    assert (result.success, result.status, result.nit) == (False, status, 3)


@pytest.mark.parametrize("name", ["SLSQP", "L-BFGS-B", None])
def test_a_callback_gets_x_and_its_answer_is_ignored(name):
    seen = []
    result = compat.minimize(**FREE, method=name, callback=lambda x: seen.append(x.shape) or True)
    assert result.success
    assert seen == [(2,)] * result.nit


def test_disp(capsys):
    compat.minimize(**CAPPED, options={"disp": True})
    assert "(Exit mode 0)" in capsys.readouterr().out


def test_trust_constr_is_ours_and_other_methods_are_not():
    result = compat.minimize(**hs71(), method="trust-constr")
    assert (result.status, result.method) == (1, "loqo")
    assert_allclose(result.x, HS71_X, atol=1e-6)
    assert "final_simplex" in compat.minimize(optimize.rosen, [0, 0], method="Nelder-Mead")


@pytest.fixture
def library(monkeypatch):
    module = types.ModuleType("library")
    exec("from scipy.optimize import fmin_l_bfgs_b, fmin_slsqp, minimize as solve", vars(module))
    monkeypatch.setitem(sys.modules, "library", module)
    return module


def test_the_patch_reaches_imported_names_nests_and_is_undone(library):
    original = optimize.minimize
    with pytest.raises(KeyError), compat.patch_scipy():
        with compat.patch_scipy():
            assert library.solve is optimize.minimize is not original
        assert library.solve(**BOXED).method == "loqo"
        assert library.solve(optimize.rosen, [0, 0], method="Powell").success
        raise KeyError
    assert library.solve is optimize.minimize is original


def test_the_older_functions_are_patched_too(library):
    originals = library.fmin_slsqp, library.fmin_l_bfgs_b
    with compat.patch_scipy():
        assert library.fmin_slsqp not in originals
        x = library.fmin_slsqp(BOXED["fun"], [3, 3], ieqcons=[lambda x: 1.5 - x[1]], iprint=0)
        assert_allclose(x, [-1, 1.5], atol=1e-4)
        x, fun, info = library.fmin_l_bfgs_b(
            BOXED["fun"], [3, 3], BOXED["jac"], bounds=BOXED["bounds"]
        )
        assert_allclose([*x, fun, info["warnflag"]], [0, 2, 1, 0], atol=1e-5)
    assert (library.fmin_slsqp, library.fmin_l_bfgs_b) == originals


def test_the_patch_holds_until_the_last_block_ends_in_any_order():
    original = optimize.minimize
    first, second = compat.patch_scipy(), compat.patch_scipy()
    with second:
        with first:
            pass
        first.__exit__(None, None, None)  # Twice is no more than once.
        assert optimize.minimize(**BOXED).method == "loqo"
        third = compat.patch_scipy()
    with third:
        assert pickle.loads(pickle.dumps(optimize.minimize))(**BOXED).method == "loqo"
    assert optimize.minimize is original


def test_a_module_imported_in_a_block_ends_with_what_it_asked_for(library):
    with compat.patch_scipy():
        exec("from scipy.optimize import minimize as theirs", vars(library))
        exec("from scipy_ipm.compat import minimize as ours", vars(library))
    assert (library.theirs, library.ours) == (optimize.minimize, compat.minimize)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "change"),
    [
        (None, {"constraints": {}}),
        ("SLSQP", {"x0": [np.inf, 3]}),
        ("SLSQP", {"options": {"verbose": "yes", "maxcor": -1}}),
        ("L-BFGS-B", {"jac": None, "options": {"eps": 0, "workers": 0, "gtol": -1}}),
        ("trust-constr", {"options": {"disp": "", "xtol": -1}}),
    ],
)
def test_odd_input_that_scipy_takes(name, change):
    ours, theirs = (
        minimize(**BOXED | change, method=name) for minimize in (compat.minimize, optimize.minimize)
    )
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=1e-2)


@pytest.mark.parametrize("name", ["SLSQP", "L-BFGS-B", None])
def test_a_start_of_nan_is_a_failure_and_no_error(name):
    result = compat.minimize(**FREE | {"x0": [np.nan, 1]}, method=name)
    assert (result.success, result.nfev, result.x[1]) == (False, 0, 1)
    assert "x0" in result.reason


def test_fmin_slsqp_flattens_its_start():
    with compat.patch_scipy():
        x = optimize.fmin_slsqp(BOXED["fun"], [[3], [3]], epsilon=0, iprint=0)
    assert_allclose(x, [-1, 2], atol=1e-3)


@pytest.mark.parametrize("name", ["L-BFGS-B", "trust-constr"])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"options": {"maxiter": "lots"}}, "maxiter"),
        ({"options": {"maxiter": [5, 6]}}, "maxiter"),
        ({"tol": "tight"}, "tol"),
        ({"fun": lambda x: None}, "fun"),
    ],
)
def test_what_is_no_number_raises_scipys_kind_of_error_and_ours(name, change, named):
    with pytest.raises(TypeError, match=named) as caught:
        compat.minimize(**BOXED | change, method=name)
    assert isinstance(caught.value, ValueError)


def test_an_unknown_method_gets_scipys_error():
    with pytest.raises(ValueError, match="Unknown solver"):
        compat.minimize(**FREE, method="downhill")


@pytest.mark.parametrize("name", ["SLSQP", "L-BFGS-B"])
@pytest.mark.parametrize("fixed", [0, 1, 3])
def test_fixing_a_variable_gives_the_answer_of_the_problem_without_it(name, fixed):
    x0, bounds = np.array([0.8, 0.4, -0.3]), [(-2, 3)] * 3
    without = compat.minimize(
        lambda x: optimize.rosen(np.insert(x, fixed, 1.5)), x0, method=name, bounds=bounds
    )
    bounds.insert(fixed, (1.5, 1.5))
    result = compat.minimize(optimize.rosen, np.insert(x0, fixed, 0), method=name, bounds=bounds)
    assert_allclose(np.delete(result.x, fixed), without.x, rtol=1e-7)


def least_squares_fit(n):
    design = np.random.default_rng(0).normal(size=(3 * n, n))
    hessian = design.T @ design / n
    return hessian, lambda x: x @ hessian @ x / 2 - x.sum(), lambda x: hessian @ x - 1


@pytest.mark.parametrize(("n", "has_gradient"), [(12, False), (30, True), (50, True)])
def test_the_hess_inv_of_bfgs_gives_standard_errors_and_its_calls_count(n, has_gradient):
    hessian, fun, jac = least_squares_fit(n)
    fun, jac = Recorder(fun), Recorder(jac)
    result = compat.minimize(fun, np.zeros(n), jac=jac if has_gradient else None)
    assert_allclose(result.hess_inv.diagonal(), np.linalg.inv(hessian).diagonal(), rtol=0.01)
    assert result.nfev == len(fun.points)
    assert len(jac.points) == result.njev * has_gradient
    assert_allclose(fun.points[-1], result.x, rtol=0)


def test_one_patch_serves_several_blocks():
    original, patch = optimize.minimize, compat.patch_scipy()
    for _ in range(2):
        with patch:
            assert optimize.minimize is not original
        assert optimize.minimize is original
