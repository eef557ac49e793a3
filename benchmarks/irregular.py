"""Small models with a kink, a redundant equality or a plateau, named as in `kinked:4`.

CUTEst has few such problems, and the ablation needs some. The least value of each is zero.
"""

import casadi as ca
import numpy as np

from .model import Model

LEAST_VALUE = 0.0


def kinked(n: int) -> Model:
    """A sum of absolute values, of which all but one vanish at the solution."""
    x = ca.SX.sym("x", n)
    f = (x[0] - 1) ** 2 + ca.sum1(ca.fabs(x[1:] - ca.sin(x[:-1]) - 0.5))
    return Model(x, f, ca.SX(0, 1), -0.3 * np.arange(1, n + 1), -np.inf, np.inf, 0, 0)


def redundant(n: int) -> Model:
    """The highest point of a sphere. The second equality follows from the first."""
    x, up = ca.SX.sym("x", n), np.arange(1.0, n + 1)
    c = ca.vertcat(ca.sumsqr(x), ca.sumsqr(x + 1) - 2 * ca.sum1(x) - n)
    f = 1 - ca.dot(ca.DM(up / np.linalg.norm(up)), x)
    return Model(x, f, c, np.cos(up), -np.inf, np.inf, 1, 1)


def plateau(rate: int) -> Model:
    """The fit of a decay, from a rate so high that the model has vanished at every sample."""
    x, t = ca.SX.sym("x", 2), ca.DM(np.arange(1.0, 9))
    f = ca.sumsqr(x[0] * ca.exp(-x[1] * t) - 3 * ca.exp(-0.4 * t))
    return Model(x, f, ca.SX(0, 1), [1, rate], -np.inf, np.inf, 0, 0)


MODELS = {build.__name__: build for build in (kinked, redundant, plateau)}
