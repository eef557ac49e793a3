"""Learning generators' costs from how they were dispatched, by `jax.grad` through the solve.

Each hour, an operator meets the demand at the least cost, within capacities and with losses. We see
only the outputs, and fit the prices that explain them. Needs the extra `jax`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds

from scipy_ipm import Solver

CAPACITY = np.array([2.0, 3.0, 4.0])
TRUE_PRICES = np.array([1.0, 1.8, 2.5])
DEMANDS = np.linspace(2.0, 7.0, 6)


def cost(power, p):
    return p["prices"] @ power + power @ power / 2


def balance(power, p):
    return power.sum() - 0.01 * power @ power - p["demand"]


solver = Solver(
    cost,
    CAPACITY / 2,
    {"prices": TRUE_PRICES, "demand": 1.0},
    bounds=Bounds(0, CAPACITY),
    constraints={"type": "eq", "fun": balance},
    options={"autodiff": "jax"},
)


def dispatch(prices):
    return jax.vmap(lambda demand: solver.solution({"prices": prices, "demand": demand}))(DEMANDS)


observed = dispatch(TRUE_PRICES) + np.random.default_rng(0).normal(0, 0.01, (len(DEMANDS), 3))


@jax.jit
@jax.value_and_grad
def misfit(unknown):
    """The first price is known, since the outputs tell little but the differences."""
    return jnp.mean((dispatch(jnp.append(TRUE_PRICES[0], unknown)) - observed) ** 2)


unknown = jnp.ones(2)
for step in range(25):
    value, slope = misfit(unknown)
    unknown -= 2.0 * slope
    if step % 6 == 0:
        print(f"Step {step:2}: the misfit is {value:.5f}.")

assert np.abs(unknown - TRUE_PRICES[1:]).max() < 0.03
print(f"The learnt prices are {np.round(unknown, 2)}, and the true ones {TRUE_PRICES[1:]}.")
