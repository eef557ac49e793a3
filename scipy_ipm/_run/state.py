"""All that changes during one method's run."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from .._interior.iterate import Iterate
from .._interior.tolerances import Level
from .._interior.workspace import Method, Workspace
from .._problem.roughness import Diagnosis
from .._stopping.certificate import Certificate
from .._stopping.outcome import Outcome
from .divergence import Divergence
from .monitor import Monitor

Steps: TypeAlias = Iterator[Iterate]  # The iterate to start from, then one for each step.
Next: TypeAlias = Steps | Outcome | None


@dataclass
class RunState:
    method: Method
    work: Workspace
    monitor: Monitor
    divergence: Divergence
    is_assisted: bool = True
    """A run that is not assisted takes no SQP steps, and has no restoration and no restart."""
    gives_way: bool = False
    """Whether another method is ready to take over."""

    certificate: Certificate | None = None
    diagnosis: Diagnosis | None = None
    uses: Counter[str] = field(default_factory=Counter)
    sqp_error: float = math.inf
    """SQP steps are not tried again until the error is below this."""
    restoration_target: float = math.inf
    funnel: float = math.inf
    restarted_at: float = math.inf
    """The objective at the last restart from a feasible point."""

    @property
    def candidate(self) -> Certificate:
        """Return the certificate that raised the event, for its remedies."""
        assert self.certificate is not None
        return self.certificate

    def may_use(self, remedy: str, most: int) -> bool:
        """Count one use."""
        self.uses[remedy] += 1
        return self.uses[remedy] <= most

    def is_diagnosed(self, iterate: Iterate) -> bool:
        return self.diagnosis is not None and self.diagnosis.holds_at(iterate.point.user)

    def is_feasible(self, iterate: Iterate, level: Level = Level.STALLED) -> bool:
        return self.work.tolerances.is_feasible(iterate.problem, iterate.point, level)
