"""How a run ends."""

from enum import StrEnum
from typing import NamedTuple

from .._curvature.probes import Measurement
from .._interior.iterate import Iterate
from .._numbers import Array
from .._statuses import Status

DEGENERATE, SADDLE, LOWER_POINT = "degenerate", "saddle", "lower point"
UNDEFINED_DERIVATIVE = "undefined derivative"


class Condition(StrEnum):
    """What a minimum must satisfy, in the order in which the stopping test asks."""

    FEASIBILITY = "feasibility"
    COMPLEMENTARITY = "complementarity"
    VISIBILITY = "visibility"
    DECREMENT = "decrement"
    STATIONARITY = "stationarity"


class Evidence(NamedTuple):
    """What a success rests on."""

    reduction: float
    """What is predicted to be left, in the user's units."""
    curvature: str
    measurement: Measurement | None = None
    """The measurement of the curvature is kept if it was made at the point or very near."""
    diagonal: Array | None = None
    """The sizes of the diagonal of the scaled Hessian that the stopping test used."""


class Outcome(NamedTuple):
    status: Status
    iterate: Iterate
    detail: str = ""
    evidence: Evidence | None = None
