"""Reading `tol` and `options`: those of trust-constr, SLSQP and L-BFGS-B, and our own."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._curvature.quasi_newton import APPROXIMATIONS
from .._differences.differences import SCHEMES
from .._linalg.backend_choice import BACKENDS
from .._linalg.sparse_backends import has_feral
from .._options import Options

Reader = Callable[[str, Any], Any]


@dataclass(frozen=True)
class InterfaceOptions:
    """The options that are used up in translating the problem or the result."""

    finite_diff_scheme: str = "2-point"
    finite_diff_rel_step: Any = None
    eps: Any = None
    finite_diff_hess_sparsity: Any = None
    workers: Any = None
    sparse_jacobian: bool | None = None
    warm_start: Any = None
    x_scale: Any = None
    progress: bool = False
    detect_sparsity: bool = False
    autodiff: str | None = None


def _number(least: float, exclusive: bool = False) -> Reader:
    def read(name: str, value: Any) -> float:
        number = (
            value.item() if isinstance(value, np.ndarray | np.bool_) and value.size == 1 else value
        )
        if isinstance(number, Real) and (
            least < float(number) < math.inf if exclusive else least <= float(number)
        ):
            return float(number)
        kind = f"a finite number above {least:g}" if exclusive else f"a number, at least {least:g}"
        raise ValueError(f"option {name!r} must be {kind}, not {value!r:.80}")

    return read


def _count(least: int) -> Reader:
    return lambda name, value: int(min(_number(least)(name, value), 2.0**62))


def _choice(*choices: Any) -> Reader:
    def read(name: str, value: Any) -> Any:
        if not np.isscalar(value) or value not in choices:
            raise ValueError(f"option {name!r} must be one of {choices}, not {value!r:.80}")
        return value

    return read


def _later(name: str, value: Any) -> Any:
    """Pass the value on, to be checked where the size of the problem is known."""
    return value


READERS: dict[str, Reader] = {
    **dict.fromkeys(("tol", "gtol", "ftol", "xtol", "barrier_tol"), _number(0)),
    "maxiter": _count(0),
    "maxfun": _number(0),
    "max_time": _number(0),
    "verbose": _count(0),
    "disp": _number(-math.inf),
    "iprint": _number(-math.inf),
    "initial_barrier_parameter": _number(0, exclusive=True),
    "initial_barrier_tolerance": _number(0, exclusive=True),
    "initial_tr_radius": _number(0, exclusive=True),
    "initial_constr_penalty": _number(0, exclusive=True),
    "linear_solver": _choice("auto", *BACKENDS),
    "quasi_newton": _choice("auto", *APPROXIMATIONS),
    "maxcor": _count(1),
    **dict.fromkeys(("primal_dual", "progress"), _choice(True, False)),
    "finite_diff_scheme": _choice(*SCHEMES),
    "autodiff": _choice("jax"),
    **dict.fromkeys(("sparse_jacobian", "as_published", "detect_sparsity"), _choice(True, False)),
    **dict.fromkeys(("finite_diff_rel_step", "eps", "finite_diff_hess_sparsity"), _later),
    **dict.fromkeys(("workers", "warm_start", "x_scale"), _later),
    **dict.fromkeys(("factorization_method", "maxls"), _later),  # Accepted, to no effect.
}
SOLVER_NAMES = {field.name for field in fields(Options)}
INTERFACE_NAMES = {field.name for field in fields(InterfaceOptions)}


def read_options(options: Any, tol: Any) -> tuple[Options, InterfaceOptions]:
    """An option whose value is None takes its default."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {options!r:.80}")
    given = {"tol": tol, **(options or {})}
    unknown = [str(name) for name in given if name not in READERS]
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    values = {
        name: READERS[name](name, value)
        for name, value in given.items()
        if name in READERS and value is not None
    }
    if values.get("linear_solver") == "feral" and not has_feral():
        raise ValueError(
            "option 'linear_solver' cannot be 'feral' without the package feral-solver"
        )
    if "tol" in values or ("ftol" in values and "gtol" not in values):
        shared = values.get("tol", values.get("ftol"))
        values = dict.fromkeys(("gtol", "xtol", "barrier_tol"), shared) | values
    if values.get("disp", 0) > 0 and not values.get("verbose"):
        values["verbose"] = int(np.clip(values.get("iprint", 1), 0, 2))
    return (
        Options(**{name: values[name] for name in SOLVER_NAMES & values.keys()}),
        InterfaceOptions(**{name: values[name] for name in INTERFACE_NAMES & values.keys()}),
    )
