"""CUTEst problems, read from the S2MPJ translation that the optiprofiler package installs.

S2MPJ's own evaluation is so slow that it would hide the solvers' times. So each problem is traced
into CasADi, and the trace is checked against S2MPJ.
"""

import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from .model import Model
from .tracing import Traced, trace, untraced

NO_BOUND = 1e20


def load(name: str, *sizes: float) -> Model:
    numeric = _problem_class(name, symbolic=False)(*sizes)
    numeric.getglobs()
    x = ca.SX.sym("x", numeric.n)
    groups = _groups(numeric, _problem_class(name, symbolic=True), x)
    f = sum((groups[g] for g in numeric.objgrps), ca.SX(0))
    if hasattr(numeric, "H"):
        f += 0.5 * ca.dot(x, ca.mtimes(ca.DM(sparse.csc_matrix(numeric.H)), x))
    c = ca.vertcat(ca.SX(0, 1), *(groups[g] for g in getattr(numeric, "congrps", [])))
    bounds = [_bounds(numeric, side) for side in ("xlower", "xupper", "clower", "cupper")]
    model = Model(x, f, c, numeric.x0.ravel().astype(float), *bounds)
    _check(model, numeric)
    return model


def _bounds(numeric: Any, side: str) -> np.ndarray:
    bounds = np.asarray(getattr(numeric, side, []), dtype=float).ravel()
    return np.where(np.abs(bounds) >= NO_BOUND, np.copysign(np.inf, bounds), bounds)


def _check(model: Model, numeric: Any) -> None:
    evaluate = ca.Function("traced", [model.x], [model.f, model.c])
    nudge = np.random.default_rng(0).uniform(-0.05, 0.05, numeric.n) * (0.1 + np.abs(model.x0))
    for point in np.clip([model.x0, model.x0 + nudge], model.xl, model.xu):
        f, c = (value.full().ravel() for value in evaluate(point))
        assert_allclose(f, np.ravel(numeric.fx(point)), rtol=1e-8, atol=1e-8)
        if c.size:
            assert_allclose(c, numeric.cx(point).ravel(), rtol=1e-8, atol=1e-7)


def _problem_class(name: str, symbolic: bool) -> Any:
    """S2MPJ's class. The symbolic one gets a NumPy whose arrays can hold `Traced` values."""
    folder = Path(find_spec("optiprofiler").origin).parent / "problem_libs" / "s2mpj" / "src"
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    source, names = (folder / "python_problems" / f"{name}.py").read_text(), {}
    exec(
        compile(source.replace("import numpy as np", "pass") if symbolic else source, name, "exec"),
        names,
    )
    if symbolic:
        names["np"] = SimpleNamespace(**vars(np))
        names["np"].zeros = partial(np.full, fill_value=0.0, dtype=object)
        names["to_scalar"] = lambda v: v.ravel()[0] if isinstance(v, np.ndarray) else v
    return names[name]


def _groups(numeric: Any, symbolic: Any, x: ca.SX) -> list[ca.SX]:
    """Each group is a function of a linear part plus weighted elements, divided by a scale."""
    variables = np.array([[Traced(v)] for v in ca.vertsplit(x)], dtype=object)
    elements: dict[int, Any] = {}

    def element(e: int) -> Any:
        if e not in elements:
            inputs = variables[np.array(list(numeric.elvar[e]), dtype=int)]
            elements[e] = trace(
                partial(getattr(symbolic, numeric.elftype[e]), numeric, 1, inputs, e)
            )
        return elements[e]

    def group(g: int, value: ca.SX) -> ca.SX:
        constant, members, weights, kind, scale = (
            field[g] if g < len(field := getattr(numeric, name, [])) else None
            for name in ("gconst", "grelt", "grelw", "grftype", "gscale")
        )
        if constant is not None:
            value = value - untraced(constant)
        for k, e in enumerate([] if members is None else members):
            value = value + (1.0 if weights is None else untraced(weights[k])) * element(int(e))
        if kind not in (None, "TRIVIAL"):
            value = trace(partial(getattr(symbolic, kind), numeric, 1, Traced(value), g))
        return value / untraced(scale) if scale is not None and abs(scale) > 1e-15 else value

    return [group(g, value) for g, value in enumerate(ca.vertsplit(_linear_parts(numeric, x)))]


def _linear_parts(numeric: Any, x: ca.SX) -> ca.SX:
    count = len(numeric.objgrps) + len(getattr(numeric, "congrps", []))
    if not hasattr(numeric, "A"):
        return ca.SX.zeros(count)
    matrix = sparse.csc_matrix(numeric.A)
    matrix.resize(count, numeric.n)
    matrix.eliminate_zeros()
    return ca.densify(ca.mtimes(ca.DM(matrix), x))
