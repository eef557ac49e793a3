import itertools
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import OptimizeWarning, rosen, rosen_der

from problems import HS71_X, Recorder, assert_solved, hs71, nearest
from scipy_ipm import Status, minimize

VALLEY = {"fun": rosen, "x0": np.full(6, -1.2), "jac": rosen_der, "bounds": [(-2, 2)]}


@pytest.mark.parametrize(("maxiter", "nit"), [(0, 0), (3, 3), (3.1, 3)])
def test_maxiter(solve, maxiter, nit):
    result = solve(**VALLEY, options={"maxiter": maxiter})
    assert (result.status, result.success, result.nit) == (9, False, nit)
    assert "maxiter" in result.message


def test_maxfun_stops_at_the_best_point(solve):
    result = solve(**VALLEY | {"jac": None}, options={"maxfun": 100})
    assert result.status == Status.LIMIT_REACHED
    assert "maxfun" in result.message
    assert result.history["nfev"][-2] < 100 <= result.nfev
    assert result.fun == result.history["fun"].min() == rosen(result.x)


def test_max_time_stops_at_the_best_point(solve, monkeypatch):
    clock = [0.0]

    def slow(x):
        clock[0] += 1.0
        return rosen(x)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = solve(**VALLEY | {"fun": slow}, options={"max_time": 12})
    assert result.status == Status.LIMIT_REACHED
    assert "max_time" in result.message
    assert result.history["nfev"][-2] < 12 <= result.nfev
    assert result.fun == result.history["fun"].min()


def test_tolerances_and_which_one_wins():
    def iterations(tol=None, **options):
        return minimize(**hs71(1), tol=tol, options=options).nit

    loose, tight = iterations(gtol=1e-2), iterations()
    assert loose < tight
    assert iterations(1e-2) == loose
    assert iterations(1e-2, gtol=1e-8) == tight
    assert iterations(ftol=1e-2) < tight


@pytest.mark.parametrize("derivatives", [0, 1, 2])
@pytest.mark.parametrize("tolerance", [1e-20, 0])
def test_too_tight_a_tolerance_is_still_a_success(solve, derivatives, tolerance):
    result = solve(**hs71(derivatives), options={"ftol": tolerance})
    assert_solved(result, HS71_X)
    assert result.nit < 60


def test_unknown_option_warns_and_continues():
    with pytest.warns(OptimizeWarning, match="colour") as caught:
        assert_solved(minimize(**hs71(), options={"colour": "red"}), HS71_X)
    assert caught[0].filename == __file__


def test_the_options_of_three_scipy_methods_are_accepted(solve):
    options = {"maxls": 5, "maxcor": 3, "factorization_method": "QRFactorization", "iprint": 2}
    options |= {"initial_barrier_tolerance": 0.5, "initial_constr_penalty": 1.0, "xtol": 1e-9}
    options |= {"initial_tr_radius": 0.5, "barrier_tol": 1e-9, "workers": None, "disp": False}
    assert_solved(solve(**hs71(1), options=options), HS71_X)


def test_initial_barrier_parameter():
    result = minimize(**hs71(), options={"initial_barrier_parameter": 3.0})
    assert result.history["barrier_parameter"][0] == 3.0


@pytest.mark.parametrize(
    ("options", "has_summary", "has_table"),
    [
        ({}, False, False),
        ({"iprint": 2}, False, False),
        ({"verbose": 1}, True, False),
        ({"disp": True}, True, False),
        ({"verbose": 2}, True, True),
        ({"disp": True, "iprint": 2}, True, True),
    ],
)
def test_printing(capfd, options, has_summary, has_table):
    result = minimize(**hs71(), options=options)
    printed, complaints = capfd.readouterr()
    assert not complaints
    assert (result.message in printed) == has_summary
    assert len(printed.splitlines()) == 2 * has_summary + (result.nit + 2) * has_table


def test_the_table_is_printed_as_the_run_goes(capsys):
    lines = []
    minimize(
        **hs71(), options={"verbose": 2}, callback=lambda x: lines.append(capsys.readouterr().out)
    )
    assert lines[2].split()[0] == "3"


@pytest.mark.parametrize(
    ("options", "steps"),
    [({"eps": [1e-4, 1e-5]}, [1e-4, 1e-5]), ({"finite_diff_rel_step": 1e-5}, [1e-4, 2e-4])],
)
def test_given_difference_steps(options, steps):
    fun = Recorder(nearest([1, 2])["fun"])
    assert_solved(minimize(fun, [10, 20], options=options), [1, 2], atol=max(steps))
    assert_allclose(np.array(fun.points[1:3]) - fun.points[0], np.diag(steps), atol=1e-12)


@pytest.mark.parametrize("as_sparse", [True, False])
def test_sparse_jacobian(as_sparse):
    result = minimize(**hs71(), options={"sparse_jacobian": as_sparse})
    assert [sparse.issparse(block) for block in result.constr_jac] == [as_sparse] * 2


@pytest.mark.parametrize(
    ("backend", "derivatives"), list(itertools.product(["lapack", "qdldl", "feral"], [1, 2]))
)
def test_each_linear_solver(solve, backend, derivatives):
    assert_solved(solve(**hs71(derivatives), options={"linear_solver": backend}), HS71_X)


@pytest.mark.parametrize("update", ["bfgs", "sr1", "l-bfgs"])
def test_each_quasi_newton_update(solve, update):
    assert_solved(solve(**hs71(1), options={"quasi_newton": update}), HS71_X)


def test_maxcor_matters_only_with_limited_memory():
    def path(update, maxcor):
        return minimize(**VALLEY, options={"quasi_newton": update, "maxcor": maxcor}).history[
            "fun"
        ][:10]

    assert_array_equal(path("bfgs", 2), path("bfgs", 20))
    assert not np.array_equal(path("l-bfgs", 2), path("l-bfgs", 20))
