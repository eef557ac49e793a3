"""The same problem as people meet it: in other units, from other starts, or with noisy values."""

import copy
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from .problem import Evaluator, Problem
from .solvers import Answer, prepare

DECADES = {
    "variables": 4,
    "constraints": 4,
    "objective": 6,
}  # The range of each unit.
OFFSET_DECADES, OFFSET_SHARE, OBJECTIVE_OFFSET = (2, 6), 0.5, 1e3
START_NOISE = 0.3


def in_other_units(p: Problem, seed: int) -> tuple[Problem, Callable[[Answer], Answer]]:
    """The problem in random units, and the way back for its answer."""
    rng, sizes = (
        np.random.default_rng(seed),
        {"variables": p.n, "constraints": p.m, "objective": None},
    )
    of_x, of_c, of_f = (10 ** rng.uniform(-d, d, sizes[kind]) for kind, d in DECADES.items())
    k, q = p.linear_count, copy.copy(p)
    q.x0, q.xl, q.xu = p.x0 / of_x, p.xl / of_x, p.xu / of_x
    q.cl, q.cu = p.cl / of_c, p.cu / of_c
    q.A = sparse.csr_array(p.A * of_x / of_c[:k, None]) if k else p.A

    u, v, weight = ca.MX.sym("u", p.n), ca.MX.sym("v", p.m - k), ca.MX.sym("weight")
    columns, rows = ca.diag(ca.DM(of_x)), ca.diag(ca.DM(1 / of_c[k:]))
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
        multipliers = None if answer.y is None else answer.y * of_f / of_c
        return answer._replace(x=answer.x * of_x, y=multipliers)

    return q, back


def with_offsets(p: Problem, seed: int) -> tuple[Problem, Callable[[Answer], Answer]]:
    """Some variables count from a distant zero, as years do, and the objective gains a constant."""
    # By the name too, or the same few variables would move in every small problem.
    rng = np.random.default_rng([seed, *p.name.encode()])
    shift = np.where(rng.random(p.n) < OFFSET_SHARE, 10 ** rng.uniform(*OFFSET_DECADES, p.n), 0)
    q, of_c = copy.copy(p), np.pad(p.A @ shift, (0, p.m - p.linear_count))
    q.x0, q.xl, q.xu = p.x0 + shift, p.xl + shift, p.xu + shift
    q.cl, q.cu = p.cl + of_c, p.cu + of_c

    def shifted(original: Evaluator, constant: float = 0.0) -> Evaluator:
        inputs = original.function.mx_in()
        output = original.function(inputs[0] - shift, *inputs[1:])
        return Evaluator(
            ca.Function("shifted", inputs, [output + constant if constant else output])
        )

    q.f = shifted(p.f, OBJECTIVE_OFFSET)
    for name in ("grad", "f_hess", "c", "jac", "c_hess", "lagrangian_hess"):
        setattr(q, name, shifted(getattr(p, name)))
    return q, lambda answer: answer._replace(x=answer.x - shift)


def starting_at(p: Problem, x0: Any) -> Problem:
    """A scalar stands for every variable. The start is moved inside the bounds."""
    q = copy.copy(p)
    q.x0 = np.clip(x0, p.xl, p.xu)
    return q


def with_moved_start(p: Problem, seed: int) -> Problem:
    noise = np.random.default_rng(seed).uniform(-START_NOISE, START_NOISE, p.n)
    return starting_at(p, p.x0 + noise * (0.1 + np.abs(p.x0)))


def with_good_start(p: Problem, share: float) -> Problem:
    """IPOPT's answer, with each variable off by up to this share of itself."""
    answer = prepare("ipopt", p, 2, {})().x
    errors = np.random.default_rng(0).uniform(-share, share, p.n)
    return starting_at(p, answer + errors * answer)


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


class Variation(NamedTuple):
    """How a problem is posed. The flags of `benchmarks.compare` have these names."""

    derivatives: int = 2
    move_start: int | None = None
    plain_start: float | None = None
    good_start: float | None = None
    units: int | None = None
    offset: int | None = None
    noise: float | None = None

    def pose(self, p: Problem) -> tuple[Problem, Callable[[Answer], Answer]]:
        """The problem that the solver gets, and the way back for its answer."""
        if self.move_start is not None:
            p = with_moved_start(p, self.move_start)
        if self.plain_start is not None:
            p = starting_at(p, self.plain_start)
        if self.good_start is not None:
            p = with_good_start(p, self.good_start)
        ways_back = []
        for change, seed in ((with_offsets, self.offset), (in_other_units, self.units)):
            if seed is not None:
                p, way_back = change(p, seed)
                ways_back.append(way_back)
        if self.noise is not None:
            p = with_noise(p, self.noise)

        def back(answer: Answer) -> Answer:
            for way_back in reversed(ways_back):
                answer = way_back(answer)
            return answer

        return p, back
