"""The open files, pipes and sockets that a forked worker would share with the caller, on Linux."""

import io
import os
import socket
import stat
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import cloudpickle

DESCRIPTORS = "/proc/self/fd"
STANDARD_STREAMS = 3


def read_only_offsets() -> dict[int, int]:
    """By descriptor, the position in each file that is open only for reading."""
    offsets = {}
    for number, status, flags in _open_descriptors():
        if stat.S_ISREG(status.st_mode) and flags & os.O_ACCMODE == os.O_RDONLY:
            with suppress(OSError):
                offsets[number] = os.lseek(number, 0, os.SEEK_CUR)
    return offsets


def reopen(offsets: dict[int, int]) -> None:
    """In a fork, which would otherwise move the caller's position in each file with its own."""
    for number, offset in offsets.items():
        with suppress(OSError), open(f"{DESCRIPTORS}/{number}", "rb", buffering=0) as own:
            own.seek(offset)
            os.dup2(own.fileno(), number, os.get_inheritable(number))


def channels() -> set[int]:
    """The descriptors from which forks would take each other's data, and that cannot be reopened.

    They are sockets, pipes from other processes, and files that are both read and written.
    """
    found = [(n, status, flags & os.O_ACCMODE) for n, status, flags in _open_descriptors()]
    written = {status.st_ino for _, status, access in found if access == os.O_WRONLY}
    return {
        number
        for number, status, access in found
        if stat.S_ISSOCK(status.st_mode)
        or (stat.S_ISFIFO(status.st_mode) and status.st_ino not in written)
        or (stat.S_ISREG(status.st_mode) and access == os.O_RDWR)
    }


def holds_channel(function: Any) -> bool:
    """Whether pickling the function by value meets a socket, or a pipe that it could read from."""
    finder = _ChannelFinder()
    with suppress(Exception):
        finder.dump(function)
    return finder.has_found


class _ChannelFinder(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self._channels, self.has_found = channels(), False

    def reducer_override(self, value: Any) -> Any:
        stream = value.stdout if isinstance(value, subprocess.Popen) else value
        if isinstance(stream, socket.socket | io.IOBase):
            with suppress(OSError, ValueError):  # It is closed, or has no descriptor.
                is_file = stat.S_ISREG(os.fstat(stream.fileno()).st_mode)  # Perhaps only a log.
                self.has_found |= stream.fileno() in self._channels and not is_file
            return int, ()  # Go on past it.
        return super().reducer_override(value)


def _open_descriptors() -> Iterator[tuple[int, os.stat_result, int]]:
    """All but the standard streams and their duplicates, which every kind of worker shares."""
    import fcntl  # Only here, since Windows lacks it.

    streams = []
    for number in sorted(map(int, os.listdir(DESCRIPTORS))):
        with suppress(OSError):  # It was closed meanwhile, as that of the listing is.
            status = os.fstat(number)
            if number < STANDARD_STREAMS:
                streams.append(status)
            elif not any(os.path.samestat(status, stream) for stream in streams):
                yield number, status, fcntl.fcntl(number, fcntl.F_GETFL)
