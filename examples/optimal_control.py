"""Model predictive control: bring a pendulum to rest with a weak motor, replanning at each step."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from scipy_ipm import minimize

STEPS, DT, MOST_TORQUE = 200, 0.05, 0.4
KNOTS = STEPS + 1

# x holds the angle at every knot, then the speed, then the torque.
weights = np.repeat([1.0, 0.3, 0.1], KNOTS)
now, then = sparse.eye_array(STEPS, KNOTS), sparse.eye_array(STEPS, KNOTS, k=1)


def defects(x):
    """Semi-implicit Euler steps of angle'' = torque - sin(angle)."""
    angle, speed, torque = x.reshape(3, KNOTS)
    acceleration = torque[:-1] - np.sin(angle[:-1])
    return np.r_[np.diff(angle) - DT * speed[1:], np.diff(speed) - DT * acceleration]


def defects_jacobian(x):
    gravity = DT * now.multiply(np.cos(x[:KNOTS]))
    return sparse.block_array([[then - now, -DT * then, None], [gravity, then - now, -DT * now]])


def defects_hessian(x, v):
    return sparse.diags_array(np.pad(-DT * v[STEPS:] * np.sin(x[:STEPS]), (0, len(x) - STEPS)))


def plan(state, previous):
    upper = np.repeat([np.inf, np.inf, MOST_TORQUE], KNOTS)
    lower = -upper
    lower[[0, KNOTS]] = upper[[0, KNOTS]] = state  # Equal bounds fix the initial state.
    return minimize(
        lambda x: weights @ x**2 / 2,
        np.zeros(3 * KNOTS) if previous is None else previous.x,
        jac=lambda x: weights * x,
        hess=lambda x: sparse.diags_array(weights),
        bounds=Bounds(lower, upper),
        constraints=NonlinearConstraint(defects, 0, 0, defects_jacobian, defects_hessian),
        options={"warm_start": previous},
    )


state, result = [1.2, 0.0], None
print("time   angle  torque  iterations")
for tick in range(20):
    result = plan(state, result)
    assert result.success
    angle, speed, torque = result.x.reshape(3, KNOTS)
    print(f"{tick * DT:4.2f} {angle[0]:7.3f} {torque[0]:7.3f} {result.nit:11d}")
    state = [angle[1], speed[1]]
assert abs(angle[-1]) < 0.01
