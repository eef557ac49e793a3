"""The best expected return under a cap on risk, then the efficient frontier by warm starts."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from scipy_ipm import minimize, report

rng = np.random.default_rng(0)
n = 30
exposures = rng.normal(0.05, 0.08, (n, 3))
covariance = exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.06, n))
returns = rng.uniform(0.02, 0.12, n)


def best_portfolio(volatility, previous=None):
    risk = NonlinearConstraint(
        lambda w: w @ covariance @ w,
        -np.inf,
        volatility**2,
        jac=lambda w: 2 * covariance @ w,
        hess=lambda w, v: 2 * v[0] * covariance,
    )
    return minimize(
        lambda w: -returns @ w,
        np.full(n, 1 / n) if previous is None else previous.x,
        jac=lambda w: -returns,
        hess=lambda w: np.zeros((n, n)),
        bounds=Bounds(0, 0.15),
        constraints=[LinearConstraint(np.ones(n), 1, 1), risk],
        options={"warm_start": previous},
    )


result = best_portfolio(0.055)
print(report(result, [f"asset {k}" for k in range(n)], ["fully invested", "variance"]))

print("\nvolatility  return  iterations")
for volatility in np.linspace(0.06, 0.09, 7):
    safer, result = result, best_portfolio(volatility, result)
    assert result.success
    assert result.fun < safer.fun
    print(f"{volatility:10.3f} {-result.fun:7.4f} {result.nit:11d}")
