"""Settings that libraries read as they load. So this module, and its callers, import none first."""

import os

THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS")


def set_environment(one_thread: bool) -> None:
    os.environ.setdefault("RUST_LOG", "error")
    if one_thread:
        os.environ.update(dict.fromkeys(THREAD_COUNTS, "1"))
