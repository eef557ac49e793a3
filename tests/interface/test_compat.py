"""`compat.minimize` answers as SciPy's own methods do, and `patch_scipy` puts it in their place."""

import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from problems import HS71_X, hs71, nearest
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
            assert library.solve is optimize.minimize is compat.minimize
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
