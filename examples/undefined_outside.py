"""A model that cannot be evaluated outside its constraints: routing traffic over queues."""

import math

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from scipy_ipm import minimize

uses = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1], [0, 0, 1]])  # One row for each link.
capacity = np.array([7.0, 8.0, 7.5, 5.0])


def congestion(flows):
    """Raises ValueError if any link is overloaded."""
    return -sum(math.log(spare) for spare in 1 - uses @ flows / capacity)


result = minimize(
    congestion,
    [10, 0, 0],  # This overloads two links. The solver gets inside before it calls `congestion`.
    bounds=Bounds(0, np.inf),
    constraints=[
        LinearConstraint(uses, ub=capacity, keep_feasible=True),
        LinearConstraint(np.ones(3), 10, 10),
    ],
)
assert result.success
print("flows:", result.x.round(4), "loads:", (uses @ result.x / capacity).round(3))
