"""A test problem with quick exact derivatives. It is built on first use, and cached on disk."""

import json
import os
import pickle
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from . import cutest, irregular, power_flow, scalable, trajectories
from .model import Model

SETS = Path(__file__).parent / "sets"
CACHE = Path(os.environ.get("BENCHMARK_CACHE", Path.home() / ".cache" / "scipy-ipm-benchmarks"))
LARGEST_DENSE = 100
SIZED_MODELS = scalable.MODELS | irregular.MODELS


def names_in(spec: str) -> list[str]:
    """The problems of a set, or of a list with commas."""
    listed = {path.stem: path for path in SETS.glob("*.txt")}
    return listed[spec].read_text().split() if spec in listed else spec.split(",")


def best_values() -> dict[str, float]:
    """The lowest feasible objective that a peer has reached, or the least if it is known."""
    known = dict.fromkeys(names_in("irregular"), irregular.LEAST_VALUE)
    return json.loads((SETS / "best_values.json").read_text()) | known


class Evaluator:
    """A CasADi function with fixed buffers. As a matrix, its value comes transposed."""

    def __init__(self, function: ca.Function) -> None:
        self.function, self.calls = function, 0
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self._output = np.zeros(function.nnz_out(0))
        for k, array in enumerate(self._inputs):
            self._buffer.set_arg(k, memoryview(array))
        self._buffer.set_res(0, memoryview(self._output))
        pattern = function.sparsity_out(0)
        self._shape, self._indptr = pattern.shape[::-1], np.array(pattern.colind(), dtype=np.int32)
        self.columns = np.array(pattern.row(), dtype=np.int32)
        self.rows = np.repeat(np.arange(self._shape[0], dtype=np.int32), np.diff(self._indptr))

    def __call__(self, *arguments: Any) -> np.ndarray:
        """The stored entries."""
        self.calls += 1
        for array, value in zip(self._inputs, arguments, strict=True):
            array[:] = value
        self._run()
        return self._output.copy()

    def sparse(self, *arguments: Any) -> Any:
        parts = (self(*arguments), self.columns.copy(), self._indptr.copy())
        return sparse.csr_array(parts, shape=self._shape)

    def dense(self, *arguments: Any) -> np.ndarray:
        matrix = np.zeros(self._shape)
        matrix[self.rows, self.columns] = self(*arguments)
        return matrix


class Problem:
    """min f(x) subject to xl <= x <= xu and cl <= [A x; c(x)] <= cu."""

    def __init__(self, name: str) -> None:
        self.name, data = name, _cached(name)
        self.x0, self.xl, self.xu, self.cl, self.cu, self.A = (
            data[key] for key in ("x0", "xl", "xu", "cl", "cu", "A")
        )
        made = {key: Evaluator(function) for key, function in data["functions"].items()}
        self.f, self.grad, self.f_hess = made["f"], made["grad"], made["f_hess"]
        self.c, self.jac, self.c_hess = made["c"], made["jac_t"], made["c_hess"]
        self.lagrangian_hess = made["lagrangian_hess"]
        self.n, self.m, self.linear_count = len(self.x0), len(self.cl), self.A.shape[0]
        is_filled = max(len(self.f_hess.rows), len(self.c_hess.rows)) > self.n**2 / 2
        self.is_dense = is_filled or max(self.n, self.m) <= LARGEST_DENSE

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self.A @ x, self.c(x)])

    def jacobian(self, x: np.ndarray) -> Any:
        return sparse.vstack([self.A, self.jac.sparse(x)], format="csr")

    def hessian(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the Lagrangian, as a dense matrix."""
        return self.f_hess.dense(x) + self.c_hess.dense(x, y[self.linear_count :])


def stored_size(name: str) -> int:
    """In bytes, or 0 if the problem is not built yet."""
    return path.stat().st_size if (path := _path(name)).exists() else 0


def _path(name: str) -> Path:
    return CACHE / f"{name.replace(':', '_')}.pickle"


def _cached(name: str) -> dict[str, Any]:
    path = _path(name)
    if not path.exists():
        kind, *sizes = name.split(":")
        if kind in SIZED_MODELS:
            model = SIZED_MODELS[kind](*map(int, sizes))
        elif kind == "grid":
            model = power_flow.load(*sizes)
        elif kind == "trajectory":
            model = trajectories.load(*sizes)
        else:
            model = cutest.load(kind, *map(float, sizes))
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")  # Another process may be building it too.
        unfinished.write_bytes(pickle.dumps(_compile(model)))
        unfinished.replace(path)
    return pickle.loads(path.read_bytes())


def _compile(model: Model) -> dict[str, Any]:
    """Put the linear constraints first, as a matrix, and differentiate the rest."""
    x, f, n, m = model.x, model.f, model.x.numel(), model.c.numel()
    is_curved = np.array(ca.which_depends(model.c, x, 2, True) if m else [], dtype=bool)
    flat, c = (model.c[np.flatnonzero(kind).tolist(), 0] for kind in (~is_curved, is_curved))
    offset, matrix = ca.Function("flat", [x], [flat, ca.jacobian(flat, x)])(np.zeros(n))
    data = {
        key: np.broadcast_to(getattr(model, key), n).astype(float) for key in ("x0", "xl", "xu")
    }
    for key in ("cl", "cu"):
        bounds = np.broadcast_to(getattr(model, key), m).astype(float)
        data[key] = np.r_[bounds[~is_curved] - offset.full().ravel(), bounds[is_curved]]

    y, weight = type(x).sym("y", c.numel()), type(x).sym("weight")
    f_hessian = ca.hessian(f, x)[0]
    c_hessian = model.curvature(y) if model.curvature else ca.hessian(ca.dot(y, c), x)[0]
    expressions = {
        "f": ([x], ca.densify(f)),
        "grad": ([x], ca.densify(ca.gradient(f, x))),
        "c": ([x], ca.densify(c)),
        "jac_t": ([x], ca.jacobian(c, x).T),
        "f_hess": ([x], f_hessian),
        "c_hess": ([x, y], c_hessian),
        "lagrangian_hess": ([x, y, weight], ca.triu(weight * f_hessian + c_hessian)),
    }
    functions = {key: ca.Function(key, given, [out]) for key, (given, out) in expressions.items()}
    return data | {"A": sparse.csr_array(matrix.sparse()), "functions": functions}
