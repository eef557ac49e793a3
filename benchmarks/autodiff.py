"""Derivatives from JAX beside hand-written ones: python -m benchmarks.autodiff [steps]"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from scipy_ipm import minimize
from scipy_ipm._autodiff.arguments import with_autodiff
from scipy_ipm._interface.arguments import Arguments
from scipy_ipm._interface.options import InterfaceOptions

HEADER = ("Derivatives", "Variables", "Iterations", "Seconds", "Ratio", "Compilation, seconds")
STEPS = 33_333  # With three variables at each knot, 100,002 in all.
REPEATS = 3  # The quickest counts.
DURATION, FRICTION = 8.0, 0.1
WEIGHTS, TARGETS = (1.0, 0.1, 0.5), (np.pi, 0.0, 0.0)  # Of the angle, the speed and the torque.


def as_two_functions(steps: int, xp: Any) -> Arguments:
    """The problem `pendulum` of `scalable`, in NumPy or in jax.numpy."""
    k, dt = steps + 1, DURATION / steps
    weights, targets = np.repeat(WEIGHTS, k), np.repeat(TARGETS, k)

    def cost(x: Any) -> Any:
        return weights @ (x - targets) ** 2

    def defects(x: Any) -> Any:
        angle, speed, torque = x.reshape(3, k)
        pairs = ((angle, speed), (speed, torque - xp.sin(angle) - FRICTION * speed))
        return xp.concatenate([s[1:] - s[:-1] - dt / 2 * (r[1:] + r[:-1]) for s, r in pairs])

    upper = np.repeat([np.inf, 1.2, 1.1], k)
    upper[[0, k]] = 0
    x0 = np.r_[np.linspace(0, np.pi, k), np.zeros(2 * k)]
    constraints = NonlinearConstraint(defects, 0, 0)
    return Arguments(cost, x0, (), None, None, None, Bounds(-upper, upper), constraints)


def by_hand(steps: int) -> Arguments:
    """At its quickest: each matrix is built once, and only the entries that vary are written."""
    k, dt, given = steps + 1, DURATION / steps, as_two_functions(steps, np)
    weights, targets = np.repeat(WEIGHTS, k), np.repeat(TARGETS, k)
    now, then = sparse.eye_array(steps, k), sparse.eye_array(steps, k, k=1)
    change, mean = then - now, dt / 2 * (then + now)
    jacobian = sparse.block_array(
        [[change, -mean, None], [mean, change + FRICTION * mean, -mean]], format="csr"
    )
    gravity = np.flatnonzero((jacobian.tocoo().row >= steps) & (jacobian.indices < k))
    knots = jacobian.indices[gravity]
    cost_hessian = sparse.diags_array(2 * weights, format="csr")
    defects_hessian = sparse.csr_array((np.ones(k), (np.arange(k),) * 2), shape=(3 * k, 3 * k))

    def jac(x: np.ndarray) -> Any:
        jacobian.data[gravity] = dt / 2 * np.cos(x[:k])[knots]
        return jacobian

    def hess(x: np.ndarray, v: np.ndarray) -> Any:
        defects_hessian.data[:] = -dt / 2 * np.convolve(v[steps:], (1, 1)) * np.sin(x[:k])
        return defects_hessian

    return given._replace(
        jac=lambda x: 2 * weights * (x - targets),
        hess=lambda x: cost_hessian,
        constraints=NonlinearConstraint(given.constraints.fun, 0, 0, jac, hess),
    )


def _timed(given: Arguments) -> tuple[float, Any]:
    start = time.perf_counter()
    result = minimize(**given._asdict())
    if not result.success:
        raise RuntimeError(f"The pendulum was not solved: {result.message}")
    return time.perf_counter() - start, result


def compared(steps: int = STEPS) -> Iterator[list[Any]]:
    """The option's first step is taken here, so that later solves reuse what the first compiles."""
    import jax.numpy as jnp  # Only here, so that the other experiments fork without it.

    automatic = with_autodiff(as_two_functions(steps, jnp), InterfaceOptions(autodiff="jax"))
    first, _ = _timed(automatic)
    written = by_hand(steps)
    runs = [(_timed(written), _timed(automatic)) for _ in range(REPEATS)]
    (baseline, expected), (seconds, result) = (
        min(each, key=lambda run: run[0]) for each in zip(*runs, strict=True)
    )
    if not np.isclose(result.fun, expected.fun):
        raise RuntimeError(f"The answers differ: {result.fun} and {expected.fun}")
    yield ["By hand", len(expected.x), expected.nit, baseline, 1.0, "-"]
    yield ["From JAX", len(result.x), result.nit, seconds, seconds / baseline, first - seconds]


if __name__ == "__main__":
    from .tables import markdown

    print(markdown(HEADER, compared(*map(int, sys.argv[1:]))))
