"""The memory that is left, under each kind of limit."""

import sys

import psutil
import pytest

from scipy_ipm._linalg import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="These limits are Linux's")
GIB = 2**30


def test_a_limit_on_the_address_space_counts():
    process, before = psutil.Process(), memory.available_memory()
    limits = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + GIB // 4, limits[1]))
    try:
        assert GIB / 8 < memory.available_memory() <= GIB / 3 < before
    finally:
        process.rlimit(psutil.RLIMIT_AS, limits)


def test_so_does_that_of_a_control_group(tmp_path, monkeypatch):
    limit = str(psutil.Process().memory_info().rss + GIB // 4)
    (tmp_path / "memory").mkdir()
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        (tmp_path / name).write_text(limit)
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert GIB / 8 < memory.available_memory() <= GIB / 3
