"""All that changes during one method's run."""

import math
from collections import Counter

from .._interior.iterate import Iterate
from .._interior.tolerances import Level
from .._interior.workspace import Method, Workspace
from .._stopping.divergence import Divergence
from .._stopping.model_keeper import ModelKeeper
from .._stopping.monitor import Monitor
from .._stopping.outcomes import Event
from .._stopping.progress import Progress
from .._stopping.quadratic_model import QuadraticModel


class RunState:
    iterate: Iterate
    model: QuadraticModel

    def __init__(
        self,
        method: Method,
        work: Workspace,
        monitor: Monitor,
        first: Iterate,
        gives_way: bool,
        is_assisted: bool,
    ) -> None:
        self.method, self.work, self.monitor, self.first = method, work, monitor, first
        self.gives_way, self.is_assisted = gives_way, is_assisted
        self.models, self.divergence = ModelKeeper(work), Divergence(first)
        self.progress = Progress(work, monitor)
        self.closest = (self.progress.closest_rank, monitor.nit)
        self.used: Counter[Event] = Counter()
        self.restoration_target = self.restarted_at = self.funnel = math.inf
        self.has_waited_to_be_inside = self.is_predicting = False
        self.level, self.entry_error = Level.TIGHT, -1.0
        self.judged: Iterate | None = None

    def at(self, event: Event, iterate: Iterate, model: QuadraticModel | None = None) -> Event:
        """Make these the subject of the event's remedy."""
        self.iterate = iterate
        if model is not None:
            self.model = model
        return event
