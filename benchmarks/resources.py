"""Time and memory at scale. Memory is read from /proc, so this needs Linux."""

import ctypes
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from scipy_ipm import minimize

from .problem import Problem
from .solvers import minimize_keywords

PENDULUM_STEPS, PRODUCTS_ONLY_SIZE, MANY_CONSTRAINTS = 200_000, 100_000, 100_000
HEADER = (
    "Problem",
    "Method",
    "Variables + constraints",
    "Iterations",
    "Seconds",
    "Seconds an iteration",
    "Memory, MiB",
)


def pendulum(steps: int) -> dict[str, Any]:
    return minimize_keywords(Problem(f"pendulum:{steps}"), derivatives=2, dense=False)


def rod(n: int) -> dict[str, Any]:
    """A chain of springs between bounds, with Hessian products alone."""
    load = 3 * np.sin(np.arange(n) / 50)

    def springs(x: np.ndarray) -> np.ndarray:
        return -10 * np.diff(x, 2, prepend=0, append=0)

    return {
        "fun": lambda x: x @ (springs(x) / 2 - load) + np.cosh(x).sum(),
        "x0": np.zeros(n),
        "jac": lambda x: springs(x) - load + np.sinh(x),
        "hessp": lambda x, p: springs(p) + np.cosh(x) * p,
        "bounds": Bounds(-1, 1),
    }


def polytope(count: int) -> dict[str, Any]:
    """The nearest point of a polytope with many dense faces, in 50 variables."""
    rng = np.random.default_rng(0)
    faces, target = rng.normal(size=(count, 50)), rng.normal(size=50)
    return {
        "fun": lambda x: np.sum((x - target) ** 2),
        "x0": np.zeros(50),
        "jac": lambda x: 2 * (x - target),
        "hess": lambda x: 2 * np.eye(50),
        "bounds": Bounds(-1, 1),
        "constraints": LinearConstraint(faces, ub=1),
    }


def _megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _measure(build: Callable[[int], dict[str, Any]], size: int) -> list[Any]:
    keywords = build(size)
    ctypes.CDLL(None).malloc_trim(0)  # Or the solver would reuse freed memory unseen.
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak from building the problem.
    before = _megabytes("VmRSS")
    result = minimize(**keywords)
    memory, seconds = _megabytes("VmHWM") - before, result.execution_time
    if not result.success:
        raise RuntimeError(f"{build.__name__}:{size} was not solved: {result.message}")
    unknowns = len(result.x) + sum(map(len, result.v[:-1]))
    name = f"{build.__name__}:{size}"
    return [name, result.method, unknowns, result.nit, seconds, seconds / result.nit, memory]


def at_scale() -> Iterator[list[Any]]:
    """Each in a new process, so that none reuses memory that another has freed."""
    for case in (
        (pendulum, PENDULUM_STEPS),
        (rod, PRODUCTS_ONLY_SIZE),
        (polytope, MANY_CONSTRAINTS),
    ):
        with ProcessPoolExecutor(1) as pool:
            yield pool.submit(_measure, *case).result()
