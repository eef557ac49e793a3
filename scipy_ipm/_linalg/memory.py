"""Refusing a matrix that cannot fit, before any time is spent on it or the process is killed."""

import math
from pathlib import Path

import psutil

DENSE_COPIES = 4  # Of one dense matrix, alive at once.
ALWAYS_FITS = 2**24  # Bytes. Asking the system costs more than a small problem does.
CGROUP = Path("/sys/fs/cgroup")


def available_memory() -> float:
    """The bytes that are left, under the limits of the machine, process and control group."""
    process = psutil.Process()
    used = process.memory_info()
    left = [min(psutil.virtual_memory().total, _cgroup_limit()) - used.rss]
    if psutil.LINUX:
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left.append(limit - taken)
    return min(left)


def _cgroup_limit() -> float:
    """The least limit of the process's group and those above it, which psutil does not know."""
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
    """Raise unless a dense matrix fits, with the copies that working with it takes."""
    what = f"{what}, with its dense {rows} by {columns} matrix,"
    require_bytes(8.0 * DENSE_COPIES * rows * columns, what, remedy)
