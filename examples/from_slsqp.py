"""A program written for SLSQP. Only the import has changed, and `method` is left out."""

import numpy as np

from scipy_ipm import minimize, report  # Was: from scipy.optimize import minimize


def surface(x):
    radius, height = x
    return 2 * np.pi * radius * (radius + height)


# The can with the least metal that holds 330 ml and fits a shelf 7 cm high.
constraints = [
    {"type": "eq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - 330},
    {"type": "ineq", "fun": lambda x: 7 - x[1]},
]
result = minimize(surface, [2, 5], bounds=[(0, None)] * 2, constraints=constraints)

assert result.status == 0
assert np.allclose(result.x, [np.sqrt(330 / 7 / np.pi), 7])
print(report(result, ["radius", "height"], ["volume", "shelf"]))
