"""What to run: one solver on a set of problems, posed in one way."""

from typing import NamedTuple

from .variations import Variation

SMALL_SECONDS = 5.0


class Series(NamedTuple):
    problems: str
    """A set, or names with commas."""
    solver: str
    variation: Variation = Variation()
    options: str = "{}"
    """As JSON, for our methods."""
    seconds: float = SMALL_SECONDS
    """The limit for one solve, in processor time, so that a busy machine changes no count."""
    is_timed: bool = False
