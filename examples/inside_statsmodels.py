"""Fit an ARIMA model with statsmodels, whose calls to SciPy we answer under `patch_scipy`."""

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

from scipy_ipm.compat import patch_scipy

shocks = np.random.default_rng(0).normal(size=400)
series = 10 + lfilter([1, 0.3], [1, -0.7], shocks)
model = ARIMA(series, order=(1, 0, 1))

with patch_scipy():
    ours = model.fit()
theirs = model.fit()

for name, value, error in zip(model.param_names, ours.params, ours.bse, strict=True):
    print(f"{name:7}{value:7.2f} +- {error:.2f}")
print(f"Log-likelihood {ours.llf:.2f}, and {theirs.llf:.2f} with SciPy")

assert ours.mle_retvals["converged"]
assert ours.llf > theirs.llf - 1e-4
