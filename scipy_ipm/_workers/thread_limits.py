"""Sharing the cores among workers, each of whose libraries would otherwise take them all."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"),
)
LIBRARIES = ("openblas", "mkl_rt", "libgomp", "libomp", "libiomp")
# The functions that get and set a library's number of threads.
CONTROLS = (
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("", "scipy_")
        for suffix in ("", "64_")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
    ("omp_get_max_threads", "omp_set_num_threads"),
)


def thread_variables(threads: int) -> dict[str, str]:
    """For libraries that are yet to be loaded. A lower limit that the user has set stands."""
    given = [os.environ.get(name, "") for name in VARIABLES]
    least = min([threads, *(int(text) for text in given if text.isdecimal())])
    return dict.fromkeys(VARIABLES, str(max(least, 1)))


def limit_loaded_libraries(threads: int) -> None:
    """For a forked process on Linux, whose libraries read the environment long ago."""
    lines = Path("/proc/self/maps").read_text(errors="replace").splitlines()
    for path in {line.split(maxsplit=5)[-1] for line in lines}:
        if any(name in os.path.basename(path) for name in LIBRARIES):
            for getter, setter in CONTROLS:
                with suppress(OSError, AttributeError):
                    library = ctypes.CDLL(path)
                    if library[getter]() > threads:
                        library[setter](threads)
