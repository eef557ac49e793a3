"""Refusing a matrix that cannot fit, before any time is spent on it or the process is killed."""

import ctypes
import math
import os
import sys
from pathlib import Path
from typing import Any

ASSUMED_MEMORY = 16 * 2**30  # Bytes, where the system does not say.
DENSE_COPIES = 4  # Of one dense matrix, alive at once.
ALWAYS_FITS = 2**24  # Bytes. Asking the system costs more than a small problem does.
CGROUP = Path("/sys/fs/cgroup")


def available_memory() -> float:
    """In bytes: the least of what the machine, the address space and the control group allow."""
    if sys.platform == "win32":
        return _windows_memory(ctypes.windll.kernel32)
    try:
        page = os.sysconf("SC_PAGE_SIZE")
        physical = page * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return ASSUMED_MEMORY
    import resource  # Windows has none.

    usage = _words(Path("/proc/self/statm")) or ["0"] * 7
    mapped, resident, data = (page * int(usage[k]) for k in (0, 1, 5))
    left = [physical - resident, _cgroup_limit() - resident]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(limit - used)
    return min(left)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("physical_left", ctypes.c_uint64),
        ("commit", ctypes.c_uint64),
        ("commit_left", ctypes.c_uint64),
        ("addresses", ctypes.c_uint64),
        ("addresses_left", ctypes.c_uint64),
        ("reserved", ctypes.c_uint64),
    )


def _windows_memory(kernel: Any) -> float:
    """As elsewhere, what other programs hold does not count, since they can be paged out."""
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    if not kernel.GlobalMemoryStatusEx(ctypes.pointer(status)):
        return ASSUMED_MEMORY
    return min(status.physical, status.addresses_left)


def _cgroup_limit() -> float:
    """The least among the process's group and those above it, in either version of the scheme."""
    files = []
    for line in _words(Path("/proc/self/cgroup")):
        _, controllers, name = ([*line.split(":", 2), "", ""])[:3]
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                files.append(CGROUP / folder / "memory.max")
            elif "memory" in controllers:
                files.append(CGROUP / "memory" / folder / "memory.limit_in_bytes")
    limits = [int(word) for file in files for word in _words(file) if word.isdigit()]
    return min(limits, default=math.inf)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def fits(size: float) -> bool:
    return size <= ALWAYS_FITS or size <= available_memory()


def require_bytes(size: float, what: str, remedy: str) -> None:
    if not fits(size):
        raise ValueError(
            f"{what} needs about {size / 1e9:.2g} GB, which is more than memory allows "
            f"({available_memory() / 1e9:.2g} GB are left). {remedy}"
        )


def require_memory(rows: int, columns: int, what: str, remedy: str) -> None:
    """For a dense matrix and the copies that working with it takes."""
    what = f"{what}, with its dense {rows} by {columns} matrix,"
    require_bytes(8.0 * DENSE_COPIES * rows * columns, what, remedy)
