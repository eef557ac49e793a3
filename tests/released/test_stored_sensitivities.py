"""`sensitivity` and `covariance` take the results that earlier releases stored."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from programs import CALLS, LINE, shifted
from scipy.optimize import rosen_hess

from scipy_ipm import Status, covariance, intervals, least_squares, minimize, report, sensitivity

STORED = sorted(Path(__file__).parent.glob("results-*.pickle"))
RESPONSES = {
    "differenced": np.outer([0.8, -0.6], [0.8, -0.6]) / 10,
    "sparse": np.diag(np.arange(150) >= 30).astype(float),
    "unconstrained": np.linalg.inv(rosen_hess(np.ones(2))),
}
COVARIANCES = RESPONSES | {"differenced": np.eye(2) / 2, "sparse": np.eye(150)}


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_stored_results(path, name):
    result, call, expected = pickle.loads(path.read_bytes())[name], CALLS[name], RESPONSES[name]
    assert_allclose(covariance(result, **call), COVARIANCES[name], atol=1e-5)

    def pulled(p):
        """A force on one variable moves the solution by that column of the response."""
        force = p[0] * np.eye(len(expected))[-1]
        jac = {"jac": lambda x: call["jac"](x) - force} if "jac" in call else {}
        return call | jac | {"fun": lambda x: call["fun"](x) - force @ x}

    assert_allclose(sensitivity(result, pulled, [0]).x[:, 0], expected[-1], atol=1e-5)


@pytest.mark.parametrize("path", STORED[1:], ids=lambda path: path.stem)
def test_of_scipys_dialects_only_that_of_trust_constr_has_the_multipliers(path):
    stored, call = pickle.loads(path.read_bytes()), CALLS["differenced"]
    assert_allclose(
        covariance(stored["trust-constr"], **call), COVARIANCES["differenced"], atol=1e-4
    )
    with pytest.raises(TypeError, match="SciPy's form"):
        covariance(stored["SLSQP"], **call)


@pytest.mark.parametrize("path", STORED[2:], ids=lambda path: path.stem)
def test_a_stored_sensitivity_opens_as_todays_class(path):
    stored = pickle.loads(path.read_bytes())
    old, new = stored["sensitivity"], sensitivity(stored["fit"], shifted, [1.0])
    assert type(old) is type(new)
    assert_allclose([old.x, new.x], 1, atol=1e-4)


@pytest.mark.parametrize("path", STORED[3:], ids=lambda path: path.stem)
def test_a_stored_fit_and_a_stopped_run(path):
    stored = pickle.loads(path.read_bytes())
    old, limited = stored["line"], stored["limited"]
    assert "Active bounds: 1 of 2" in str(report(old))
    assert_allclose(intervals(old, **LINE), intervals(least_squares(**LINE), **LINE), atol=1e-3)
    assert limited.status is Status.LIMIT_REACHED
    call = CALLS["differenced"] | {"x0": limited.last_x}
    assert minimize(**call, options={"warm_start": limited}).success
