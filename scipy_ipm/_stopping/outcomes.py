"""How a run can end, and what it can be asked to do first."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from .._interior.iterate import Iterate
from .._numbers import Array
from .._status import Status

DEGENERATE, SADDLE = "degenerate", "saddle"


class Evidence(NamedTuple):
    """What a success rests on."""

    gain: float
    """What is estimated to be left, in the user's units."""
    curvature: str
    hessian: Callable[[], Array] | None = None
    """Gives the whole Hessian in our units, if it is known."""


class Outcome(NamedTuple):
    status: Status
    iterate: Iterate
    detail: str = ""
    evidence: Evidence | None = None


class Event(Enum):
    """What to do before ending. Each use demands more than the last, so they cannot cycle."""

    RESUME = auto()
    """With the method's own steps."""
    CONTINUE = auto()
    """With the kind of step that was being taken."""
    LEAVE_SADDLE = auto()
    LOOK_FURTHER = auto()
    RETURN = auto()
    RESCALE = auto()
    DIAGNOSE = auto()
    PASS_KINK = auto()
    REFINE_DIFFERENCES = auto()
    RESTORE_FEASIBILITY = auto()
    RESTART = auto()


Next: TypeAlias = Outcome | Event
