"""The worker processes for `workers` given as a count, which are those of loky's executor."""

import io
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any

from .._problem.budget import Budget, LimitError
from .parcels import Parcel

THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"),
)
NO_ANSWER = (
    "One of the workers ended without an answer: it crashed or ran out of memory, or it had to "
    "import a script that lacks `if __name__ == '__main__':`"
)


class Processes:
    """The workers start when there is work, and end when this is closed or freed."""

    _executor: Any = None
    _has_script = False

    def map(
        self, count: int, budget: Budget | None, parcel: Parcel, items: Sequence[Any]
    ) -> Iterator[Any]:
        """Work that is cut short, as by the budget's deadline, kills the workers."""
        if self._executor is None or (parcel.needs_script and not self._has_script):
            self.close()
            self._executor = _new_executor(count, parcel.needs_script)
            self._has_script = parcel.needs_script
        try:
            for future in [self._executor.submit(parcel, item) for item in items]:
                seconds = budget.seconds_left if budget else math.inf
                yield future.result(min(seconds, threading.TIMEOUT_MAX))
        except BaseException as error:
            self.close(kill_workers=True)
            if isinstance(error, TimeoutError):
                raise LimitError("max_time") from None
            if isinstance(error, BrokenProcessPool):
                raise BrokenProcessPool(NO_ANSWER) from error
            raise

    def close(self, kill_workers: bool = False) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=kill_workers)
            self._executor = None


def core_count() -> int:
    import loky  # Only here, since it is slow to import.

    return int(loky.cpu_count())


def _new_executor(count: int, imports_script: bool) -> Any:
    """The workers share the cores. A lower limit on threads that the user has set stands."""
    from loky import ProcessPoolExecutor
    from loky.backend.context import LokyContext

    given = [int(os.environ[v]) for v in THREAD_LIMITS if os.environ.get(v, "").isdecimal()]
    threads = max(min([core_count() // count, *given]), 1)
    env = dict.fromkeys(THREAD_LIMITS, str(threads))
    context = LokyContext()  # The ready-made context "loky_init_main" would ignore `env`.
    context.Process = partial(context.Process, init_main_module=imports_script)
    return ProcessPoolExecutor(count, context=context, initializer=_prepare_worker, env=env)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the caller to act on.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A worker that is killed flushes nothing.
        sys.stdout.reconfigure(line_buffering=True)
