"""Loops of nearby problems, each started from the last answer: python -m benchmarks.loops"""

import time
from collections.abc import Callable, Iterator
from statistics import mean, median
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

import scipy_ipm

from .judge import FEASIBLE, Quality
from .model import Model
from .problem import LARGEST_DENSE, Evaluator
from .solvers import QUIET_CASADI, QUIET_IPOPT, Answer

HEADER = ("Loop", "Variables", "Solver", "Solved", "Iterations", "Evaluations", "ms", "Time")
SOLVES = 40  # After the first, which is cold and does not count.
# Without these IPOPT would push a warm start back into the interior, and start μ at 0.1.
WARM_IPOPT = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    "mu_strategy": "adaptive",
}


class Loop(NamedTuple):
    model: Model
    p: ca.SX
    values: np.ndarray
    """A row for each solve."""


def _ticks() -> np.ndarray:
    return np.arange(SOLVES + 1.0)


def linkage() -> Loop:
    """The least bent pose of six links whose tip follows a circle."""
    x, p = ca.SX.sym("x", 6), ca.SX.sym("p", 2)
    directions = ca.cumsum(x)
    tip = ca.vertcat(ca.sum1(ca.cos(directions)), ca.sum1(ca.sin(directions)))
    turn = 2 * np.pi * _ticks() / SOLVES
    targets = np.c_[4.3 + 0.4 * np.cos(turn), 2.6 + 0.4 * np.sin(turn)]
    return Loop(Model(x, ca.sumsqr(x), tip - p, 0.1, -0.5, 0.5, 0, 0), p, targets)


def spring() -> Loop:
    """Predictive control of a stiffening spring, from a measured state towards a moving target."""
    steps, dt = 40, 0.1
    x, p = ca.SX.sym("x", 3 * steps), ca.SX.sym("p", 3)
    place, speed, push = ca.vertsplit(x, steps)
    last_place, last_speed = ca.vertcat(p[0], place[:-1]), ca.vertcat(p[1], speed[:-1])
    pull = last_place + 0.5 * last_place**3 + 0.2 * last_speed
    c = ca.vertcat(speed - last_speed - dt * (push - pull), place - last_place - dt * speed)
    f = ca.sumsqr(place - p[2]) + 0.1 * ca.sumsqr(speed) + 0.02 * ca.sumsqr(push)
    upper, t = np.repeat([np.inf, 0.8, 1.5], steps), dt * _ticks()
    measured = np.c_[-0.6 * np.cos(t), 0.6 * np.sin(t), 0.9 * np.cos(t / 2)]
    return Loop(Model(x, f, c, 0, -upper, upper, 0, 0), p, measured)


def traffic() -> Loop:
    """Flows on three routes for each of 400 trips, which share congested roads as demand drifts."""
    trips, routes, rng = 400, 3, np.random.default_rng(0)
    x, p = ca.SX.sym("x", trips * routes), ca.SX.sym("p", trips)
    flows = ca.vertsplit(x, trips)
    loads = sum(flow[np.roll(np.arange(trips), k).tolist()] for k, flow in enumerate(flows))
    f = ca.dot(ca.DM(rng.uniform(1, 2, trips * routes)), x) + 0.1 * ca.sumsqr(x)
    f += 0.05 * ca.sum1(loads**4)
    drift = np.sin(_ticks()[:, None] / 10 + rng.uniform(0, 2 * np.pi, trips))
    return Loop(Model(x, f, sum(flows) - p, 0.3, 0, 1.2, 0, 0), p, 1.2 + 0.5 * drift)


LOOPS = (linkage, spring, traffic)
# From a parameter to the answer, and the objective's evaluations.
Solve = Callable[[np.ndarray], tuple[Answer, int]]


def _keywords(loop: Loop) -> dict[str, Any]:
    """Those of `Solver`, with exact Hessians. Each function takes the parameter last."""
    model, p, x = loop.model, loop.p, loop.model.x
    y, n = ca.SX.sym("y", model.c.numel()), x.numel()

    def vector(value: ca.SX) -> Evaluator:
        return Evaluator(ca.Function("vector", [x, p], [ca.densify(value)]))

    def matrix(value: ca.SX, *more: ca.SX) -> Callable[..., Any]:
        evaluator = Evaluator(ca.Function("matrix", [x, *more, p], [value.T]))
        return evaluator.dense if n <= LARGEST_DENSE else evaluator.sparse

    objective, jacobian = vector(model.f), matrix(ca.jacobian(model.c, x))
    hessian = matrix(ca.hessian(ca.dot(y, model.c), x)[0], y)
    return {
        "fun": lambda x, p: objective(x, p)[0],
        "x0": np.full(n, float(model.x0)),
        "jac": vector(ca.gradient(model.f, x)),
        "hess": matrix(ca.hessian(model.f, x)[0]),
        "bounds": Bounds(model.xl, model.xu),
        "constraints": NonlinearConstraint(vector(model.c), model.cl, model.cu, jacobian, hessian),
    }


def _reported(result: Any) -> tuple[Answer, int]:
    return Answer(result.x, None, result.success, result.nit), result.nfev


def _with_solver(loop: Loop) -> Solve:
    solver = scipy_ipm.Solver(**_keywords(loop), p=loop.values[0])
    return lambda p: _reported(solver.solve(p))


def _with_minimize(loop: Loop) -> Solve:
    keywords = _keywords(loop)
    given = keywords.pop("constraints")

    def solve(p: np.ndarray) -> tuple[Answer, int]:
        constraints = NonlinearConstraint(
            lambda x: given.fun(x, p),
            given.lb,
            given.ub,
            lambda x: given.jac(x, p),
            lambda x, y: given.hess(x, y, p),
        )
        result = scipy_ipm.minimize(**keywords, args=(p,), constraints=constraints)
        keywords.update(x0=result.x, options={"warm_start": result})
        return _reported(result)

    return solve


def _with_ipopt(loop: Loop) -> Solve:
    model = loop.model
    nlp = {"x": model.x, "p": loop.p, "f": model.f, "g": model.c}
    cold, warm = (
        ca.nlpsol("solver", "ipopt", nlp, QUIET_CASADI | {"ipopt": QUIET_IPOPT | more})
        for more in ({}, WARM_IPOPT)
    )
    vectors = {"x0": model.x0, "lbx": model.xl, "ubx": model.xu, "lbg": model.cl, "ubg": model.cu}
    data = {key: ca.DM(vector) for key, vector in vectors.items()}

    def solve(p: np.ndarray) -> tuple[Answer, int]:
        solver = warm if "lam_x0" in data else cold
        result, stats = solver(**data, p=p), solver.stats()
        data.update(x0=result["x"], lam_x0=result["lam_x"], lam_g0=result["lam_g"])
        answer = Answer(result["x"].full().ravel(), None, stats["success"], stats["iter_count"])
        return answer, stats["n_call_nlp_f"]

    return solve


WAYS = {"ipopt": _with_ipopt, "**`minimize`**": _with_minimize, "**`Solver`**": _with_solver}


def _records(loop: Loop) -> dict[str, list[tuple[bool, int, int, float]]]:
    """Whether each solve counts as solved, and its iterations, evaluations and seconds."""
    model, solves = loop.model, {name: way(loop) for name, way in WAYS.items()}
    excess = ca.vertcat(
        model.cl - model.c, model.c - model.cu, model.xl - model.x, model.x - model.xu
    )
    measure = Evaluator(
        ca.Function("of", [model.x, loop.p], [ca.vertcat(model.f, ca.mmax(excess))])
    )
    records = {name: [] for name in solves}
    for p in loop.values:
        runs = {}
        for name, solve in solves.items():  # In turn, so that a busy moment slows them all.
            start, (answer, evaluations) = time.perf_counter(), solve(p)
            seconds = time.perf_counter() - start
            runs[name] = answer, Quality(*measure(answer.x, p)), evaluations, seconds
        feasible = (q.objective for _, q, *_ in runs.values() if q.violation <= FEASIBLE)
        best = min(feasible, default=None)
        for name, (answer, quality, *costs) in runs.items():
            records[name].append(
                (answer.success and quality.is_at(best), answer.iterations, *costs)
            )
    return {name: own[1:] for name, own in records.items()}


def compared() -> Iterator[list[Any]]:
    """Mean counts, and median times."""
    for build in LOOPS:
        loop, baseline = build(), None
        for name, records in _records(loop).items():
            solved, iterations, evaluations, times = zip(*records, strict=True)
            baseline = baseline or median(times)
            counts = f"{sum(solved)} of {SOLVES}", float(mean(iterations)), float(mean(evaluations))
            costs = 1e3 * median(times), median(times) / baseline
            yield [build.__name__, loop.model.x.numel(), name, *counts, *costs]


if __name__ == "__main__":
    from .tables import markdown

    print(markdown(HEADER, compared()))
