"""The same problem as people meet it: in other units, from a good guess, or with noisy values."""

import copy
import zlib
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from .problem import Evaluator, Problem
from .solvers import Answer, prepare

DECADES = {"variables": 4, "rows": 4, "objective": 6}  # Each unit is drawn from within these.


def in_other_units(p: Problem, seed: int) -> tuple[Problem, Callable[[Answer], Answer]]:
    """The problem in random units, and the way back for its answer."""
    rng, sizes = np.random.default_rng(seed), {"variables": p.n, "rows": p.m, "objective": None}
    of_x, of_rows, of_f = (10 ** rng.uniform(-d, d, sizes[kind]) for kind, d in DECADES.items())
    k, q = p.linear_rows, copy.copy(p)
    q.x0, q.xl, q.xu = p.x0 / of_x, p.xl / of_x, p.xu / of_x
    q.cl, q.cu = p.cl / of_rows, p.cu / of_rows
    q.A = sparse.csr_array(p.A * of_x / of_rows[:k, None]) if k else p.A

    u, v, weight = ca.MX.sym("u", p.n), ca.MX.sym("v", p.m - k), ca.MX.sym("weight")
    columns, rows = ca.diag(ca.DM(of_x)), ca.diag(ca.DM(1 / of_rows[k:]))
    x, y = columns @ u, rows @ v

    def evaluator(inputs: list[ca.MX], output: ca.MX) -> Evaluator:
        return Evaluator(ca.Function("scaled", inputs, [output]))

    q.f = evaluator([u], p.f.function(x) / of_f)
    q.grad = evaluator([u], columns @ p.grad.function(x) / of_f)
    q.f_hess = evaluator([u], columns @ p.f_hess.function(x) @ columns / of_f)
    q.c = evaluator([u], rows @ p.c.function(x))
    q.jac = evaluator([u], columns @ p.jac.function(x) @ rows)
    q.c_hess = evaluator([u, v], columns @ p.c_hess.function(x, y) @ columns)
    lagrangian = p.lagrangian_hess.function(x, y, weight / of_f)
    q.lagrangian_hess = evaluator([u, v, weight], columns @ lagrangian @ columns)

    def back(answer: Answer) -> Answer:
        multipliers = None if answer.y is None else answer.y * of_f / of_rows
        return answer._replace(x=answer.x * of_x, y=multipliers)

    return q, back


def with_good_start(p: Problem, share: float) -> Problem:
    """IPOPT's answer, with each variable off by up to this share of itself."""
    q, answer = copy.copy(p), prepare("ipopt", p, 2, {})().x
    errors = np.random.default_rng(0).uniform(-share, share, p.n)
    q.x0 = np.clip(answer + errors * answer, p.xl, p.xu)
    return q


class _Rough:
    """Adds an error that depends only on x, as that of a simulation does."""

    def __init__(self, exact: Evaluator, level: float) -> None:
        self._exact, self._level, self.calls = exact, level, 0

    def __call__(self, x: Any) -> np.ndarray:
        self.calls += 1
        values = self._exact(x)
        phases = zlib.crc32(np.asarray(x).tobytes()) * (1.0 + np.arange(len(values)))
        return values + self._level * np.cos(phases) * (1 + np.abs(values))


def with_noise(p: Problem, level: float) -> Problem:
    """For use with no derivatives."""
    q = copy.copy(p)
    q.f, q.c = _Rough(p.f, level), _Rough(p.c, level)
    return q
