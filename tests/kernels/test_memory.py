"""Asking Windows for its memory, with a stand-in for its kernel."""

import ctypes
import struct
from types import SimpleNamespace

from scipy_ipm._linalg.memory import ASSUMED_MEMORY, _windows_memory

GIB = 2**30


def kernel_with(physical, addresses_left):
    def fill(pointer):
        assert ctypes.string_at(pointer, 4) == struct.pack("=I", 64)
        record = struct.pack("=2I7Q", 64, 50, physical, 1, 2, 3, 4, addresses_left, 0)
        ctypes.memmove(pointer, record, len(record))
        return 1

    return SimpleNamespace(GlobalMemoryStatusEx=fill)


def test_the_lesser_of_memory_and_address_space_counts():
    assert _windows_memory(kernel_with(96 * GIB, 2**47)) == 96 * GIB
    assert _windows_memory(kernel_with(96 * GIB, 2 * GIB)) == 2 * GIB


def test_a_failed_query_leaves_the_assumption():
    assert _windows_memory(SimpleNamespace(GlobalMemoryStatusEx=lambda _: 0)) == ASSUMED_MEMORY
