"""How a run ends."""

from typing import NamedTuple

from .._curvature.probes import Measurement
from .._interior.iterate import Iterate
from .._numbers import Array
from .._statuses import Status

DEGENERATE, SADDLE, INFEASIBLE = "degenerate", "saddle", "infeasible"
UNDEFINED_DERIVATIVE = "undefined derivative"


class Evidence(NamedTuple):
    """What a success rests on."""

    reduction: float
    """What is predicted to be left, in the user's units."""
    curvature: str
    measurement: Measurement | None = None
    """Of the curvature, if it was made at the point or very near."""
    diagonal: Array | None = None
    """The sizes of the diagonal of the scaled Hessian that the stopping test used."""


class Outcome(NamedTuple):
    status: Status
    iterate: Iterate
    detail: str = ""
    evidence: Evidence | None = None
