"""A test problem as CasADi expressions."""

from typing import Any, NamedTuple


class Model(NamedTuple):
    """min f(x) subject to xl <= x <= xu and cl <= c(x) <= cu. Vectors may be given as scalars."""

    x: Any
    f: Any
    c: Any
    x0: Any
    xl: Any
    xu: Any
    cl: Any
    cu: Any
    curvature: Any = None
    """The Hessian of y' c(x) over the nonlinear constraints, where CasADi's would be slow."""
