"""Large models that can be built at any size, named as in `rocket:3200` or `elliptic:22:3`."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from .model import Model


def _times(matrix: Any, x: ca.SX) -> ca.SX:
    return ca.mtimes(ca.DM(sparse.csc_matrix(matrix)), x)


def _laplacian(side: int, dimensions: int) -> Any:
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    matrix = line
    for _ in range(dimensions - 1):
        matrix = sparse.kronsum(matrix, line)
    return matrix


def trapezoid_defects(states: Sequence[ca.SX], rates: Sequence[ca.SX], dt: Any) -> ca.SX:
    pairs = zip(states, rates, strict=True)
    return ca.vertcat(*(s[1:] - s[:-1] - dt / 2 * (r[1:] + r[:-1]) for s, r in pairs))


def rocket(steps: int) -> Model:
    """Goddard's rocket with free final time: nonconvex control, banded with one dense column."""
    k = steps + 1
    x = ca.SX.sym("x", 4 * k + 1)
    h, v, m, thrust, dt = x[:k], x[k : 2 * k], x[2 * k : 3 * k], x[3 * k : -1], x[-1] / steps
    drag = 310 * v**2 * ca.exp(-500 * (h - 1))
    rates = (v, (thrust - drag) / m - 1 / h**2, -2 * thrust)
    c = trapezoid_defects((h, v, m), rates, dt)
    t = np.linspace(0, 1, k)
    xl = np.r_[np.repeat([1, 0, 0.6, 0], k), 0]
    xu = np.r_[np.repeat([np.inf, np.inf, 1, 3.5], k), np.inf]
    xu[0], xu[k], xl[2 * k], xu[3 * k - 1] = 1, 0, 1, 0.6
    x0 = np.r_[np.ones(k), t * (1 - t), 1 - 0.4 * t, np.full(k, 1.75), 1]
    return Model(x, -steps * h[-1], c, x0, xl, xu, 0, 0)


def pendulum(steps: int) -> Model:
    """Swing a torque-limited pendulum upright: nonlinear control, banded."""
    k, dt = steps + 1, 8 / steps
    x = ca.SX.sym("x", 3 * k)
    angle, speed, torque = x[:k], x[k : 2 * k], x[2 * k :]
    rates = (speed, torque - ca.sin(angle) - 0.1 * speed)
    c = trapezoid_defects((angle, speed), rates, dt)
    f = ca.sumsqr(angle - np.pi) + 0.1 * ca.sumsqr(speed) + 0.5 * ca.sumsqr(torque)
    xl, xu = np.repeat([-np.inf, -1.2, -1.1], k), np.repeat([np.inf, 1.2, 1.1], k)
    xl[[0, k]] = xu[[0, k]] = 0
    return Model(x, f, c, np.r_[np.linspace(0, np.pi, k), np.zeros(2 * k)], xl, xu, 0, 0)


def elliptic(side: int, dimensions: int = 2) -> Model:
    """Control of a semilinear elliptic equation with state and control bounds."""
    k, h = side**dimensions, 1 / (side + 1)
    x = ca.SX.sym("x", 2 * k)
    state, control = x[:k], x[k:]
    grid = np.meshgrid(*[np.arange(1, side + 1) * h] * dimensions)
    target = 1 + 2 * sum(g * (g - 1) for g in grid).ravel()
    c = _times(_laplacian(side, dimensions), state) + h**2 * (state**3 - state - control)
    f = 0.5 * ca.sumsqr(state - target) + 0.0005 * ca.sumsqr(control)
    xl, xu = np.repeat([-np.inf, 1.5], k), np.repeat([0.185, 4.5], k)
    return Model(x, f, c, np.repeat([0, 3], k), xl, xu, 0, 0)


def obstacle(side: int) -> Model:
    """A membrane over an obstacle: bounds only."""
    h = 1 / (side + 1)
    x = ca.SX.sym("x", side**2)
    u, v = (g.ravel() for g in np.meshgrid(*[np.arange(1, side + 1) * h] * 2))
    f = 0.5 * ca.dot(x, _times(_laplacian(side, 2), x)) + h**2 * ca.sum1(ca.exp(x))
    floor = np.sin(3.2 * u) * np.sin(3.3 * v) - 0.3
    return Model(x, side * f, ca.SX(0, 1), 1, floor, np.inf, 0, 0)


def chain(n: int) -> Model:
    """Chained Rosenbrock under nonlinear inequalities."""
    x = ca.SX.sym("x", n)
    f = 100 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(x[:-1] - 1)
    c = x[:-2] ** 2 + x[1:-1] ** 2 + ca.sin(x[2:])
    return Model(x, f, c, np.resize([-1.2, 1], n), -np.inf, np.inf, -np.inf, 1.5)


def portfolio(n: int) -> Model:
    """Long-only weights under a risk cap, with a dense covariance."""
    rng = np.random.default_rng(1)
    loadings = rng.normal(size=(n, 20)) * 0.05
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, n))
    x = ca.MX.sym("x", n)
    c = ca.vertcat(ca.sum1(x), ca.dot(x, ca.mtimes(ca.DM(covariance), x)))
    f = -100 * ca.dot(ca.DM(rng.normal(0.06, 0.03, n)), x)
    bounds = [1, -np.inf], [1, 0.001]
    return Model(x, f, c, 1 / n, 0, 0.05, *bounds, curvature=lambda y: y * ca.DM(2 * covariance))


def spheres(points: int) -> Model:
    """Charges on a sphere: nonconvex, with a dense Hessian."""
    x = ca.SX.sym("x", 3 * points)
    p = ca.reshape(x, points, 3)
    i, j = (k.tolist() for k in np.triu_indices(points, 1))
    f = ca.sum1(1 / ca.sqrt(ca.sum2((p[i, :] - p[j, :]) ** 2)))
    start = np.random.default_rng(2).normal(size=(3, points))
    start /= np.linalg.norm(start, axis=0)
    return Model(x, f, ca.sum2(p**2), start.ravel(), -np.inf, np.inf, 1, 1)


def entropy(side: int) -> Model:
    """Entropic transport: logarithms undefined past the bounds, and one redundant equality."""
    rng = np.random.default_rng(3)
    x = ca.SX.sym("x", side**2)
    plan = ca.reshape(x, side, side)
    supply, demand = (w * side**2 / w.sum() for w in rng.uniform(1, 2, (2, side)))
    f = ca.dot(ca.DM(rng.uniform(0, 5, side**2)), x) + ca.dot(x, ca.log(x))
    totals = np.r_[supply, demand]
    return Model(x, f, ca.vertcat(ca.sum2(plan), ca.sum1(plan).T), 1, 0, np.inf, totals, totals)


MODELS = {
    build.__name__: build
    for build in (rocket, pendulum, elliptic, obstacle, chain, portfolio, spheres, entropy)
}
