"""Predictive control of a pendulum in gusts: one `Solver`, solved again at every measurement.

The motor is too weak to hold the pendulum level, so it must swing it through. The measured state
enters through the bounds, and the angle to hold is the parameter.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from scipy_ipm import Solver

HORIZON, DT, STEPS, TORQUE = 20, 0.3, 80, 0.8


def advance(angle, speed, torque):
    speed = speed + DT * (torque - np.sin(angle))
    return angle + DT * speed, speed


def cost(x, target):
    angle, speed, torque = x.reshape(3, HORIZON)
    return np.sum((angle - target) ** 2 + 0.1 * speed**2 + 0.1 * torque**2)


def gradient(x, target):
    angle, speed, torque = x.reshape(3, HORIZON)
    return 2 * np.concatenate((angle - target, 0.1 * speed, 0.1 * torque))


def defects(x, target):
    """By how much each planned state misses the one that the model predicts."""
    plan = x.reshape(3, HORIZON)
    return (plan[:2, 1:] - advance(*plan[:, :-1])).ravel()


def bounds_from(state):
    upper = np.repeat([[np.inf], [np.inf], [TORQUE]], HORIZON, axis=1)
    lower = -upper
    lower[:2, 0] = upper[:2, 0] = state
    return Bounds(lower.ravel(), upper.ravel())


swing = np.linspace(0, 1, HORIZON)
guess = np.concatenate((np.pi * swing * (3 * swing - 2), np.zeros(2 * HORIZON)))
dynamics = NonlinearConstraint(defects, 0, 0)
solver = Solver(cost, guess, np.pi, jac=gradient, constraints=dynamics, tol=1e-6)

rng, state, log = np.random.default_rng(0), (0.0, 0.0), []
for step in range(STEPS):
    target = np.pi if step < 55 else np.pi - 0.4
    result = solver.solve(target, bounds=bounds_from(state))
    assert result.success, result.message
    torque = result.x[2 * HORIZON]
    log.append((step * DT, state[0], target, torque, result.nit))
    state = advance(*state, torque + rng.normal(0, 0.03))

times, angles, targets, torques, iterations = np.array(log).T
assert abs(angles[50] - np.pi) < 0.1
assert abs(angles[-1] - targets[-1]) < 0.1
print(f"The pendulum is held at {angles[-1]:.2f} rad, for a target of {targets[-1]:.2f}.")
print(
    f"The first solve took {iterations[0]:.0f} iterations, the median {np.median(iterations):.0f}."
)

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(times, angles, label="measured")
top.step(times, targets, "--", where="post", label="target")
top.set(ylabel="angle (rad)", title="Swinging a pendulum up, and holding it")
top.legend()
bottom.step(times, torques, where="post")
bottom.hlines([-TORQUE, TORQUE], 0, times[-1], "grey", ":")
bottom.set(xlabel="time (s)", ylabel="torque")
plt.show()
