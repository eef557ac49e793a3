"""Our own worker processes, for `workers` given as a count.

An executor will not do: it cannot pass a function on by a fork, and it cannot stop a busy worker
without tools that a small container lacks.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from multiprocessing.util import Finalize
from typing import Any

from .._problem.budget import Budget, LimitError
from .descriptors import channels, holds_channel, read_only_offsets, reopen
from .forking import can_fork, no_fork_warnings
from .parcels import Parcel
from .remote_errors import Raised
from .thread_limits import limit_loaded_libraries, thread_variables

GRACE = 1.0  # Seconds for a busy worker to clean up, before it is killed.
LONGEST_WAIT = 3600.0  # Seconds at a time, since a timeout must be finite.
LOST = (
    "One of the workers ended without an answer: it crashed or ran out of memory, or it had to "
    "import a script that lacks `if __name__ == '__main__':`"
)


class Processes:
    """They start when there is work: as forks where that is safe, and otherwise afresh.

    Forks would share the caller's pipes and sockets. While any is open, fresh workers are tried
    first, and forks are held in reserve for a function that those cannot reproduce.
    """

    def __init__(self, count: int, budget: Budget | None = None) -> None:
        """With a `budget`, `map` waits for no answer beyond its deadline."""
        import loky  # Only here, since it is slow to import.

        cores = loky.cpu_count()
        self.count = cores if count == -1 else count
        self._threads = max(cores // self.count, 1)
        self.budget, self._method = budget, "fork"
        self.has_forks_in_reserve = self._needs_forks = False
        self._inherited: dict[str, Parcel] = {}
        self._workers: dict[Any, Any] = {}
        """The processes, by our end of the pipe to each."""
        self._busy: dict[Any, int] = {}
        """The number of the item that each is working on, likewise."""

    def map(self, parcel: Parcel, items: Sequence[Any]) -> Iterator[Any]:
        needed = min(self.count, len(items))
        self._prepare(parcel, needed)
        while len(self._workers) < needed:
            self._start()
        # A worker is told the function with its first item, and keeps it for the others.
        untold = dict.fromkeys(self._workers, parcel.key if self._method == "fork" else parcel)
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
                raise BrokenProcessPool(LOST) from None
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
                os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
                process.join()
        self._workers, self._busy = {}, {}

    def pause(self) -> None:
        """Between two calls. Fresh workers stay, but a fork cannot be given other functions."""
        if self._busy or self._method == "fork":
            self.close()
        self._inherited = {}

    def switch_to_forks(self, function: Callable[[Any], Any]) -> bool:
        """False if there are none in reserve, or if they would share a pipe that it holds."""
        if not self.has_forks_in_reserve or holds_channel(function):
            return False
        self.close()
        self._method, self._needs_forks, self.has_forks_in_reserve = "fork", True, False
        return True

    def _wait(self) -> list[Any]:
        """The pipes that have an answer, if any."""
        seconds = LONGEST_WAIT if self.budget is None else self.budget.seconds_left
        if seconds <= 0:
            raise LimitError("max_time")
        return wait(list(self._busy), min(seconds, LONGEST_WAIT))

    def _prepare(self, parcel: Parcel, needed: int) -> None:
        """Close the workers if they cannot get this function, so that others take their place."""
        method = self._method
        is_forked = parcel.key in self._inherited and len(self._workers) >= needed
        if method == "fork" and not is_forked:
            self.close()
            self._inherited[parcel.key] = parcel
            is_possible = can_fork()
            self.has_forks_in_reserve = is_possible and not self._needs_forks and bool(channels())
            method = "fork" if is_possible and not self.has_forks_in_reserve else "loky"
        if method == "loky" and parcel.needs_script:
            self.close()
            method = "loky_init_main"
        self._method = method

    def _start(self) -> None:
        import loky.backend

        ours, theirs = multiprocessing.Pipe()
        if self._method == "fork":
            others = [ours, *self._workers]
            given = (theirs, others, self._inherited, self._threads, read_only_offsets())
            process = multiprocessing.get_context("fork").Process(target=_serve_fork, args=given)
            with no_fork_warnings():
                process.start()
        else:
            context = loky.backend.get_context(self._method)
            process = context.Process(target=_serve, args=(theirs, {}))
            process.env = thread_variables(self._threads)
            process.start()
        self._workers[ours] = process
        theirs.close()


class KeptProcesses:
    """A pool that serves one call after another. It ends with this object, or with the program."""

    def __init__(self) -> None:
        self._processes: Processes | None = None

    @contextmanager
    def lent(self, count: int, budget: Budget | None) -> Iterator[Processes]:
        if self._processes is None:
            self._processes = Processes(count)
            # Unlike `weakref.finalize`, this surely runs before the exit waits for all children.
            Finalize(self, self._processes.close, exitpriority=0)
        self._processes.budget = budget
        try:
            yield self._processes
        finally:
            self._processes.pause()


class _Terminated(BaseException):
    """Unwinds the user's function, so that it can end a simulator or remove its files."""


def _terminate(*_: object) -> None:
    raise _Terminated


def _serve_fork(
    pipe: Any,
    others: list[Any],
    inherited: dict[str, Parcel],
    threads: int,
    offsets: dict[int, int],
) -> None:
    reopen(offsets)
    for other in others:  # Or the pipes would stay open if the caller were killed.
        other.close()
    os.environ.update(thread_variables(threads))
    limit_loaded_libraries(threads)
    _serve(pipe, inherited)


def _serve(pipe: Any, inherited: dict[str, Parcel]) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the caller to act on.
    signal.signal(signal.SIGTERM, _terminate)
    function: Callable[[Any], Any]
    with suppress(EOFError, OSError, _Terminated):  # The caller has gone, or wants no more.
        while (message := pipe.recv()) is not None:
            told, item = message
            if told is not None:
                function = inherited[told] if isinstance(told, str) else told
            try:
                answer = function(item)
            except _Terminated:
                return
            except BaseException as error:
                answer = Raised(error)
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            pipe.send(answer)
