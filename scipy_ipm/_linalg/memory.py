"""Refusing a matrix that cannot fit, before any time is spent on it or the process is killed."""

import math
import os
from pathlib import Path

ASSUMED_MEMORY = 16 * 2**30  # Bytes, where the system does not say.
DENSE_COPIES = 4  # Of one dense matrix, alive at once.
ALWAYS_FITS = 2**24  # Bytes. Asking the system costs more than a small problem does.
CGROUP = Path("/sys/fs/cgroup")


def available_memory() -> float:
    """In bytes: the least of what the machine, the address space and the control group allow."""
    try:
        page = os.sysconf("SC_PAGE_SIZE")
        physical = page * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return ASSUMED_MEMORY
    import resource  # Windows has none, and has returned by now.

    usage = _words(Path("/proc/self/statm")) or ["0"] * 7
    mapped, resident, data = (page * int(usage[k]) for k in (0, 1, 5))
    left = [physical - resident, _cgroup_limit() - resident]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(limit - used)
    return min(left)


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
