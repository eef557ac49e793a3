"""The shares of three known substances in a spectrum. They add up to one, and one may be absent."""

import numpy as np
from scipy.optimize import LinearConstraint

from scipy_ipm import intervals, least_squares, report

NAMES = ["first", "second", "third", "width"]
NOISE = 0.02
wavelengths = np.linspace(400, 700, 120)


def spectrum(p):
    peaks = np.exp(-(((wavelengths[:, None] - [480, 560, 590]) / p[3]) ** 2))
    return peaks @ p[:3]


seen = spectrum(np.array([0.6, 0.4, 0.0, 35])) + np.random.default_rng(3).normal(0, NOISE, 120)
fit = {
    "fun": lambda p: (spectrum(p) - seen) / NOISE,
    "x0": [0.3, 0.3, 0.3, 20],
    "bounds": ([0, 0, 0, 1], [1, 1, 1, 100]),
    "constraints": LinearConstraint([1, 1, 1, 0], 1, 1),
}
result = least_squares(**fit)
assert result.success
print(report(result, NAMES, ["total"]))

# A share at or near zero has no meaningful standard error, but it does have an upper limit.
ends = intervals(result, **fit, absolute_sigma=True)
assert ends[2, 0] == 0 < ends[2, 1] < 0.05
for name, estimate, (lower, upper) in zip(NAMES, result.x, ends, strict=True):
    print(f"{name:7} {estimate:7.3f}, with 95% confidence from {lower:.3f} to {upper:.3f}")
