"""`multistart` beside one solve and SciPy's global methods: python -m benchmarks.many_starts"""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize
from scipy.spatial import QhullError

from scipy_ipm import minimize, multistart

from . import judge
from .problem import Problem, best_values, names_in
from .solvers import minimize_keywords

HEADER = ("Problems", "minimize", "multistart", "shgo", "basinhopping")
WORKERS_HEADER = ("Workers", "Seconds", "Share of the serial time")
STARTS, ITERATIONS = 16, 150
PROBLEMS = "boxed"  # With at most six variables, since shgo's triangulation grows exponentially.
SECONDS_A_CALL = 0.05


class _SpentError(Exception):
    """The evaluations are used up."""


def _best_within(budget: int, search: Any, p: Problem, best: float) -> bool:
    """Whether any point that a search evaluates within the budget is at the best value."""
    seen = []

    def fun(x: np.ndarray) -> float:
        if len(seen) >= budget:
            raise _SpentError
        seen.append((p.f(x)[0], x.copy()))
        return seen[-1][0]

    with suppress(_SpentError, QhullError):  # shgo cannot triangulate some samples.
        search(fun)
    low = [x for f, x in seen if judge.Quality(f, 0.0).is_at(best)]
    return any(judge.measure(p, x, np.zeros(p.m)).is_at(best) for x in low[-50:])


def _on_problem(name: str) -> list[bool]:
    warnings.simplefilter("ignore")
    p, best = Problem(name), best_values()[name]
    call = minimize_keywords(p, 2, p.is_dense) | {"options": {"maxiter": ITERATIONS}}
    results = minimize(**call), multistart(**call, starts=STARTS, rng=0)
    reached = [judge.measure(p, r.x, np.zeros(p.m)).is_at(best) for r in results]
    call = minimize_keywords(p, 1, dense=True)
    constraints, box = call["constraints"], list(zip(p.xl, p.xu, strict=True))
    local = {"method": "SLSQP", "jac": p.grad}
    searches = (
        lambda fun: optimize.shgo(
            fun,
            box,
            constraints=constraints or None,
            n=32,
            iters=2,
            sampling_method="sobol",
            minimizer_kwargs=dict(local),
        ),
        lambda fun: optimize.basinhopping(
            fun,
            p.x0,
            1000,
            minimizer_kwargs=local | {"bounds": box, "constraints": constraints},
            rng=0,
        ),
    )
    return reached + [_best_within(results[1].total_nfev, s, p, best) for s in searches]


def compared() -> Iterator[list[Any]]:
    """How many problems reach the best value known."""
    with ProcessPoolExecutor(2) as pool:
        runs = list(pool.map(_on_problem, names_in(PROBLEMS)))
    yield [len(runs), *map(int, np.sum(runs, axis=0))]


def _costly(x: np.ndarray) -> float:
    end = time.process_time() + SECONDS_A_CALL
    while time.process_time() < end:
        pass
    return np.cos(3 * x).sum() + x @ x / 4


def with_workers() -> Iterator[list[Any]]:
    seconds = []
    for workers in (1, 2):
        start = time.perf_counter()
        multistart(_costly, [1, 1], bounds=[(-3, 3)] * 2, starts=STARTS, rng=0, workers=workers)
        seconds.append(time.perf_counter() - start)
        yield [workers, seconds[-1], seconds[-1] / seconds[0]]


if __name__ == "__main__":
    from .tables import markdown

    print(markdown(HEADER, compared()), markdown(WORKERS_HEADER, with_workers()), sep="\n\n")
