"""How a run ends."""

from collections.abc import Callable
from typing import NamedTuple

from .._interior.iterate import Iterate
from .._numbers import Array
from .._status import Status

DEGENERATE, SADDLE, INFEASIBLE = "degenerate", "saddle", "infeasible"
UNDEFINED_DERIVATIVE = "undefined derivative"


class Evidence(NamedTuple):
    """What a success rests on."""

    reduction: float
    """What is predicted to be left, in the user's units."""
    curvature: str
    hessian: Callable[[], Array] | None = None
    """Gives the whole scaled Hessian, if it is known."""


class Outcome(NamedTuple):
    status: Status
    iterate: Iterate
    detail: str = ""
    evidence: Evidence | None = None
