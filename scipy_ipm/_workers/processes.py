"""Our own worker processes, for `workers` given as a count.

They are started by loky. Its executor will not do, since it would send the function again with
each item, and would give a busy worker no time to clean up.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import wait
from multiprocessing.util import Finalize
from typing import Any

import psutil

from .._problem.budget import Budget, LimitError
from .parcels import Parcel
from .remote_errors import Raised

GRACE = 1.0  # Seconds for a busy worker to clean up, before it is killed.
LONGEST_WAIT = 3600.0  # Seconds at a time, since a timeout must be finite.
THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"),
)
NO_ANSWER = (
    "One of the workers ended without an answer: it crashed or ran out of memory, or it had to "
    "import a script that lacks `if __name__ == '__main__':`"
)


class Processes:
    """Workers start when there is work. With a `budget`, `map` waits only until its deadline."""

    def __init__(self, count: int) -> None:
        import loky  # Only here, since it is slow to import.

        cores = loky.cpu_count()
        self.count = cores if count == -1 else count
        # The workers share the cores. A lower limit that the user has set stands.
        given = [int(os.environ[v]) for v in THREAD_LIMITS if os.environ.get(v, "").isdecimal()]
        self._threads = max(min([cores // self.count, *given]), 1)
        self.budget: Budget | None = None
        self._method = "loky"
        self._workers: dict[Any, Any] = {}
        """The processes, by our end of the pipe to each."""
        self._busy: dict[Any, int] = {}
        """The number of the item that each is working on, likewise."""

    def map(self, parcel: Parcel, items: Sequence[Any]) -> Iterator[Any]:
        if parcel.needs_script and self._method == "loky":
            self.close()
            self._method = "loky_init_main"
        while len(self._workers) < min(self.count, len(items)):
            self._start()
        # A worker is told the function with its first item, and keeps it for the others.
        untold = dict.fromkeys(self._workers, parcel)
        answers: dict[int, Any] = {}
        sent = 0
        for wanted in range(len(items)):
            try:
                while True:
                    idle = [pipe for pipe in self._workers if pipe not in self._busy]
                    for pipe in idle[: len(items) - sent]:
                        self._busy[pipe] = sent
                        pipe.send((untold.pop(pipe, None), items[sent]))
                        sent += 1
                    if wanted in answers:
                        break
                    for ready in self._wait():
                        answers[self._busy[ready]] = ready.recv()
                        del self._busy[ready]
            except (EOFError, OSError):
                raise BrokenProcessPool(NO_ANSWER) from None
            yield answers.pop(wanted)

    def close(self) -> None:
        """Idle workers end in the normal way. One is busy only if the work was interrupted."""
        for pipe, process in self._workers.items():
            if pipe in self._busy:
                process.terminate()
            else:
                with suppress(OSError):
                    pipe.send(None)
            pipe.close()
        for pipe, process in self._workers.items():
            process.join(GRACE if pipe in self._busy else None)
            if process.is_alive():
                psutil.Process(process.pid).kill()
                process.join()
        self._workers, self._busy = {}, {}

    def pause(self) -> None:
        """Between two calls the workers stay, unless the first was cut short."""
        if self._busy:
            self.close()

    def _wait(self) -> list[Any]:
        """The pipes that have an answer, if any."""
        seconds = LONGEST_WAIT if self.budget is None else self.budget.seconds_left
        if seconds <= 0:
            raise LimitError("max_time")
        return wait(list(self._busy), min(seconds, LONGEST_WAIT))

    def _start(self) -> None:
        import loky.backend

        ours, theirs = multiprocessing.Pipe()
        process = loky.backend.get_context(self._method).Process(target=_serve, args=(theirs,))
        process.env = dict.fromkeys(THREAD_LIMITS, str(self._threads))
        process.start()
        self._workers[ours] = process
        theirs.close()


class KeptProcesses:
    """A pool that serves one call after another. It ends with this object, or with the program."""

    processes: Processes | None = None

    def started(self, count: int) -> Processes:
        if self.processes is None:
            self.processes = Processes(count)
            # Unlike `weakref.finalize`, this surely runs before the exit waits for all children.
            Finalize(self, self.processes.close, exitpriority=0)
        return self.processes


class _Terminated(BaseException):
    """Unwinds the user's function, so that it can end a simulator or remove its files."""


def _terminate(*_: object) -> None:
    raise _Terminated


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the caller to act on.
    signal.signal(signal.SIGTERM, _terminate)
    function: Callable[[Any], Any]
    with suppress(EOFError, OSError, _Terminated):  # The caller has gone, or wants no more.
        while (message := pipe.recv()) is not None:
            told, item = message
            if told is not None:
                function = told
            try:
                answer = function(item)
            except _Terminated:
                return
            except BaseException as error:
                answer = Raised(error)
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            pipe.send(answer)
