"""The model on which the verdict rests."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from scipy_ipm import minimize


def test_it_still_responds_after_another_model_has_reused_its_sparse_factors(monkeypatch):
    curvatures, responses = np.array([1.0, 2.0, 4.0]), []

    def respond_after_another(model):
        model.holding(np.array([True, False, False]))
        responses.append(model.respond(np.ones(3)))

    monkeypatch.setattr("scipy_ipm._run.remedies.look_further", respond_after_another)
    minimize(
        lambda x: curvatures @ x**2 / 2,
        np.ones(3),
        jac=lambda x: curvatures * x,
        hess=lambda x: sparse.diags_array(curvatures),
        options={"linear_solver": "qdldl"},
    )
    assert_allclose(responses, [1 / curvatures], rtol=1e-6)
