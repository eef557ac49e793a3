"""Problems with kinks, and problems with complementarity, each with its least value."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, nnls


def battery(seed=0, hours=8):
    """With positive prices, never charging and discharging at once costs nothing."""
    price, total = np.random.default_rng(seed).uniform(15, 80, hours), np.tri(hours)
    cost, level = np.r_[price, -price], np.c_[0.9 * total, -total / 0.9]
    best = linprog(cost, np.r_[level, -level], np.repeat([5.0, 1.0], hours), bounds=(0, 2))
    either = {"type": "eq", "fun": lambda x: x[:hours] * x[hours:]}
    rows = [LinearConstraint(level, -1, 5), either]
    call = {"fun": lambda x: cost @ x, "x0": np.zeros(2 * hours), "bounds": Bounds(0, 2)}
    return call | {"constraints": rows}, best.fun


def contact(seed=0, nodes=6):
    """A string over an obstacle: each node has a gap or a force. The solution is unique."""
    stiffness = 2 * np.eye(nodes) - np.eye(nodes, k=1) - np.eye(nodes, k=-1)
    load = np.random.default_rng(seed).normal(size=nodes)
    root = np.linalg.cholesky(stiffness)
    gaps = nnls(root.T, np.linalg.solve(root, load))[0]
    rows = [
        LinearConstraint(np.c_[stiffness, -np.eye(nodes)], load, load),
        {"type": "eq", "fun": lambda x: x[:nodes] * x[nodes:]},
    ]
    call = {"fun": lambda x: 1 + x[:nodes].sum(), "x0": np.ones(2 * nodes)}
    return call | {"bounds": Bounds(0, np.inf), "constraints": rows}, 1 + gaps.sum()


def switching(seed=0, pairs=4, kind="eq"):
    """In each pair only one may run. The first is so much the better that the choice is plain."""
    rng = np.random.default_rng(seed)
    target = np.r_[rng.uniform(1, 2, pairs), rng.uniform(0.05, 0.2, pairs)]
    either = {"type": kind, "fun": lambda x: -x[:pairs] * x[pairs:]}
    call = {"fun": lambda x: np.sum((x - target) ** 2), "x0": np.full(2 * pairs, 0.5)}
    least = np.sum(target[pairs:] ** 2)
    return call | {"bounds": Bounds(0, np.inf), "constraints": either}, least


def switching_by_inequality(seed=0):
    return switching(seed, kind="ineq")


def least_deviations(seed=0, n=3, points=15):
    rng = np.random.default_rng(seed)
    design, seen = rng.normal(size=(points, n)), rng.normal(size=points)
    rows = np.block([[design, -np.eye(points)], [-design, -np.eye(points)]])
    best = linprog(
        np.r_[np.zeros(n), np.ones(points)], rows, np.r_[seen, -seen], bounds=(None, None)
    )
    return {"fun": lambda x: np.abs(design @ x - seen).sum(), "x0": np.zeros(n)}, best.fun


def worst_loss(seed=0, n=5, cases=30):
    losses = np.random.default_rng(seed).normal(size=(cases, n))
    best = linprog(
        np.r_[np.zeros(n), 1],
        np.c_[losses, -np.ones(cases)],
        np.zeros(cases),
        [np.r_[np.ones(n), 0]],
        [1],
        [(0, 1)] * n + [(None, None)],
    )
    call = {"fun": lambda w: (losses @ w).max(), "x0": np.full(n, 1 / n), "bounds": Bounds(0, 1)}
    return call | {"constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}, best.fun


def _shrunk(seed, n):
    target = 1.5 * np.random.default_rng(seed).normal(size=n)
    return target, np.sign(target) * np.maximum(np.abs(target) - 0.6, 0)


def lasso(seed=0, n=6):
    target, best = _shrunk(seed, n)

    def fun(x):
        return np.sum((x - target) ** 2) / 2 + 0.6 * np.abs(x).sum()

    return {"fun": fun, "x0": np.ones(n)}, fun(best)


def turnover_limit(seed=0, n=6):
    target, best = _shrunk(seed, n)
    limit = {"type": "ineq", "fun": lambda x: np.abs(best).sum() - np.abs(x).sum()}
    call = {"fun": lambda x: np.sum((x - target) ** 2), "x0": np.zeros(n), "constraints": limit}
    return call, np.sum((best - target) ** 2)


COMPLEMENTARY = (battery, contact, switching, switching_by_inequality)
KINKED = (least_deviations, worst_loss, lasso, turnover_limit)
