"""One problem with exact derivatives, given to trust-constr and then to each method here."""

import numpy as np
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    rosen,
    rosen_der,
    rosen_hess,
)

from scipy_ipm import minimize

n = 10
ball = NonlinearConstraint(
    lambda x: x @ x, -np.inf, 4, jac=lambda x: 2 * x, hess=lambda x, v: 2 * v[0] * np.eye(n)
)
problem = {
    "fun": rosen,
    "x0": np.full(n, 0.3),
    "jac": rosen_der,
    "hess": rosen_hess,
    "bounds": Bounds(0, 0.9),
    "constraints": [ball, LinearConstraint(np.ones(n), 5, 5)],
}

reference = minimize(**problem, method="trust-constr")  # SciPy's names go to SciPy.
print(f"{'trust-constr':12} f = {reference.fun:.8f} in {reference.nit} iterations")
for method in ("loqo", "nitro", "ipm-tr", "pdpb"):
    result = minimize(**problem, method=method)
    print(f"{method:12} f = {result.fun:.8f} in {result.nit} iterations")
    assert result.success
    assert np.allclose(result.x, reference.x, atol=1e-3)
