"""Settings of the whole process that suit a run. Only the command makes them, since a library must not."""

import ctypes
import os
import platform

ARENA_MAX, MMAP_THRESHOLD, TRIM_THRESHOLD = -8, -3, -1  # as glibc's mallopt numbers them
KEPT = {ARENA_MAX: 1, MMAP_THRESHOLD: 32 << 20, TRIM_THRESHOLD: 256 << 20}


def tune_process() -> None:
    """Before NumPy is imported. What the user has set in the environment stays."""
    # OpenBLAS's idle threads would spin for a tenth of a second, on the cores that our own threads need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    # Each step frees arrays of many megabytes, which would go back to the system and come back zeroed.
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        for setting, value in KEPT.items():
            ctypes.CDLL(None).mallopt(setting, value)
