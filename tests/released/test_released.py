"""A program that uses all of 0.1.0's public surface, and the results that releases stored."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from programs import CALLS

import scipy_ipm
from scipy_ipm import Status, check_derivatives, minimize, plot_history, report

STORED = sorted(Path(__file__).parent.glob("results-*.pickle"))
CALL, ANSWER = CALLS["differenced"], [0.6, 0.8]
OPTIONS = {
    **dict.fromkeys(("tol", "gtol", "xtol", "ftol", "barrier_tol"), 1e-7),
    "maxiter": 300,
    "maxfun": 9000,
    "max_time": 600,
    "verbose": 0,
    "disp": False,
    "iprint": 0,
    "sparse_jacobian": True,
    "finite_diff_scheme": "3-point",
    "finite_diff_rel_step": 1e-7,
    "eps": 1e-7,
    "finite_diff_hess_sparsity": np.eye(2),
    "workers": map,
    "warm_start": None,
    "quasi_newton": "l-bfgs",
    "maxcor": 4,
    "linear_solver": "qdldl",
    "primal_dual": False,
    "initial_barrier_parameter": 0.5,
    "initial_barrier_tolerance": 0.5,
    "maxls": 9,
    "initial_tr_radius": 3.0,
    "initial_constr_penalty": 3.0,
    "factorization_method": None,
}


@pytest.fixture(params=STORED, ids=lambda path: path.stem)
def stored(request):
    return pickle.loads(request.param.read_bytes())


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option(solve, option):
    result = solve(**CALL, options={option: OPTIONS[option]})
    assert result.status in (Status.CONVERGED, Status.PRECISION_REACHED)
    assert_allclose(result.x, ANSWER, atol=1e-3)


def test_every_argument_by_position():
    seen = []
    call = (lambda x, a: (x[0] - a) ** 2, [0.0], (3,), "loqo", lambda x, a: 2 * (x - a))
    call += (lambda x, a: [[2]], None, [(0, 2)], (), 1e-9, seen.append, {"maxiter": 99})
    result = minimize(*call)
    assert_allclose([result.x, seen[-1]], 2, atol=1e-7)
    check = check_derivatives(*call)
    assert check.ok and check and not check.mistakes and set(check.checked) == {"jac", "hess"}


def test_the_fields_of_a_mistake():
    (mistake,) = check_derivatives(lambda x: x @ x, [1, 2], jac=lambda x: [2, 1] * x).mistakes
    assert (mistake.name, mistake.position) == ("jac", (1,))
    assert_allclose([mistake.given, mistake.estimated, *mistake.x], [2, 4, 1, 2], rtol=1e-5)


@pytest.mark.parametrize("name", ["loqo", "nitro", "ipm_tr", "pdpb"])
def test_custom_methods(name):
    result = scipy.optimize.minimize(**CALL, method=getattr(scipy_ipm, name))
    assert_allclose(result.x, ANSWER, atol=1e-5)


def test_stored_statuses_keep_their_meaning(stored):
    assert stored["sparse"].status in (Status.CONVERGED, Status.PRECISION_REACHED)
    assert stored["infeasible"].status is Status.INFEASIBLE
    assert stored["differenced"].jac[0].shape == (1, 2)


@pytest.mark.parametrize("number", range(8))
def test_each_stored_number_opens_as_the_status_that_it_stood_for(number):
    names = "LIMIT_REACHED CONVERGED PRECISION_REACHED CALLBACK INFEASIBLE STALLED NOT_FINITE"
    name = [*names.split(), "UNBOUNDED"][number]
    by_number = b"cscipy_ipm._status\nStatus\n(I%d\ntR." % number
    by_name = b"cbuiltins\ngetattr\n(cscipy_ipm._status\nStatus\nV%b\ntR." % name.encode()
    for stream in (by_number, by_name, pickle.dumps(Status[name])):
        assert pickle.loads(stream) is Status[name]


def test_stored_results_print_and_can_be_stored_again(stored):
    again = pickle.loads(pickle.dumps(stored))
    assert again["infeasible"].status is Status.INFEASIBLE
    assert "success: True" in repr(stored["sparse"])
    assert "search" not in stored or "hits: " in repr(stored["search"])


@pytest.mark.parametrize("name", CALLS)
def test_results_keep_their_fields_and_types(stored, name):
    old, new = stored[name], minimize(**CALLS[name])
    assert old.history.keys() <= new.history.keys()
    new.jac = new.constr_jac  # As it was up to 0.4.0.
    assert [k for k in old if old[k] is not None and not isinstance(new[k], type(old[k]))] == []
    assert new.success == old.success
    assert np.allclose(new.x, old.x, atol=1e-3) if old.success else new.status == old.status


@pytest.mark.parametrize("name", CALLS)
def test_stored_results_are_reported_plotted_and_resumed(stored, name):
    old = stored[name]
    names = [f"v{j}" for j in range(len(old.x))]
    explained = report(old, variable_names=names, constraint_names=None)
    assert ("Solved" in str(explained)) == old.success
    assert "<table" in explained._repr_html_()
    assert len(plot_history(old, labels=[name]).axes) >= 4
    resumed = minimize(**CALLS[name] | {"x0": old.x}, options={"warm_start": old})
    assert resumed.success == old.success
    assert resumed.nit <= 3 if old.success else resumed.status == old.status
