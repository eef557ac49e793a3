"""Whether this process can be forked, which gives a worker all of the caller's state."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

THREADS = Path("/proc/self/task")
HARMLESS = ("ZMQbg", "jemalloc")  # A notebook's messages, and the allocator that Arrow brings.


def can_fork() -> bool:
    """A fork copies only one thread, so JAX, OpenMP or feral would wait for theirs for ever."""
    is_wanted = multiprocessing.get_start_method(allow_none=True) in (None, "fork")
    if not (is_wanted and sys.platform == "linux" and THREADS.is_dir()):
        return False
    # Daemons wait on pools and progress bars. Any other thread may be at work, holding a lock.
    if not all(t.daemon or t is threading.current_thread() for t in threading.enumerate()):
        return False
    if _has_native_threads():
        # A library that is ready for forks, as OpenBLAS is, shows it by ending its threads at one.
        with no_fork_warnings():
            if not (child := os.fork()):
                os._exit(0)
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    return not _has_native_threads()


@contextmanager
def no_fork_warnings() -> Iterator[None]:
    """Python and JAX warn of the threads that `can_fork` has looked into."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork")
        yield


def _has_native_threads() -> bool:
    pythons = {str(thread.native_id) for thread in threading.enumerate()}
    for thread in THREADS.iterdir():
        with suppress(OSError):  # It has ended meanwhile.
            name = (thread / "comm").read_text(errors="replace")
            if thread.name not in pythons and not name.startswith(HARMLESS):
                return True
    return False
