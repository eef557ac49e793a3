"""A program that uses what 0.2.0 added, and the results that releases have stored since."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from programs import CALLS, DIALECTS, FIT, OLDER_FUNCTIONS, SEARCH, older_function
from scipy import optimize

import scipy_ipm
from scipy_ipm import compat, minimize, multistart, report

STORED = sorted(Path(__file__).parent.glob("results-*.pickle"))[1:]  # All but 0.1.0.
COVARIANCE = np.linalg.inv([[5, -1], [-1, 1]])
CALL, ANSWER = CALLS["differenced"], [0.6, 0.8]
BY_POSITION = (lambda x, a: (x[0] - a) ** 2, [0.0], (3,), None, lambda x, a: 2 * (x - a))
BY_POSITION += (None, None, [(0, 2)], (), 1e-9, lambda x: None, {"maxiter": 99})


@pytest.fixture(params=STORED, ids=lambda path: path.stem)
def stored(request):
    return pickle.loads(request.param.read_bytes())


def assert_same_fields(old, new):
    changed = {k for k in old if old[k] is not None and not isinstance(new[k], type(old[k]))}
    assert changed <= ({"jac", "status"} if "methods" in old else set())
    assert new.success == old.success
    assert_allclose(new.x, old.x, atol=1e-2)


def test_the_public_names():
    names = (
        "Status check_derivatives ipm_tr loqo minimize multistart nitro pdpb plot_history report"
    )
    assert {*names.split()} <= {*scipy_ipm.__all__}
    assert {"minimize", "patch_scipy"} <= {*compat.__all__}


@pytest.mark.parametrize("option", [{"x_scale": [1, 2]}, {"detect_sparsity": True}], ids=str)
def test_new_options(solve, option):
    assert_allclose(solve(**CALL, options=option).x, ANSWER, atol=1e-4)


@pytest.mark.parametrize("name", ["loqo", "nitro", "ipm-tr", "pdpb"])
def test_published_forms_and_the_kinds_of_step(name):
    result = minimize(**CALL, method=name, options={"as_published": True})
    assert_allclose(result.x, ANSWER, atol=1e-4)
    assert len(result.history["step_kind"]) == result.nit + 1
    assert result.history["step_kind"][0] == "start"


def test_progress(capsys):
    pytest.importorskip("tqdm")
    assert minimize(**CALL, options={"progress": True}).success
    assert capsys.readouterr().err


def test_ctrl_c_carries_the_result():
    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(**FIT, callback=interrupt)
    assert caught.value.result.fun < FIT["fun"](FIT["x0"])


def test_every_argument_by_position():
    assert_allclose(compat.minimize(*BY_POSITION).x, 2)
    found = multistart(*BY_POSITION, starts=[[0.5], [1.5]], rng=None, workers=map)
    assert_allclose([*found.x, found.hits], 2, atol=1e-6)


def test_standard_errors_fresh_pickled_and_stored(stored):
    new = minimize(**FIT)
    for result in (pickle.loads(pickle.dumps(new)), new, stored["fit"]):
        assert isinstance(result.hess_inv, optimize.LbfgsInvHessProduct)
        assert_allclose(result.hess_inv.todense(), COVARIANCE, rtol=1e-3)
        assert_allclose(result.hess_inv @ np.ones(2), COVARIANCE.sum(axis=1), rtol=1e-3)


def test_a_search_finds_what_it_found(stored):
    old, new = stored["search"], multistart(**SEARCH)
    assert_same_fields(old, new)
    for before, now in zip(old.minima, new.minima, strict=True):
        assert_same_fields(before, now)
    assert sum(found.hits for found in new.minima) + sum(new.failures.values()) == 8
    assert f"({len(old.minima)} found)" in str(report(old))
    assert minimize(SEARCH["fun"], old.x, bounds=[(-2, 2)], options={"warm_start": old}).success


@pytest.mark.parametrize("name", DIALECTS)
def test_dialects_directly_and_by_the_patch(stored, name):
    with compat.patch_scipy():
        patched = optimize.minimize(**DIALECTS[name])
    for new in (compat.minimize(**DIALECTS[name]), patched):
        assert_same_fields(stored[name], new)
        assert new.status in (1, 2) if name == "trust-constr" else new.status == stored[name].status


@pytest.mark.parametrize("name", OLDER_FUNCTIONS)
def test_the_older_functions_keep_their_tuples(stored, name):
    old, new = stored[name], older_function(name)
    assert [isinstance(now, type(was)) for was, now in zip(old, new, strict=True)].count(False) == 0
    assert_allclose(new[0], old[0], atol=1e-2)
    assert not isinstance(old[2], dict) or old[2].keys() <= new[2].keys()
