"""The limit on memory: what the machine, or the job's control group, has."""

import re
from contextlib import suppress
from pathlib import Path

import psutil

from aiida_tdagwph.errors import TooLargeError


def memory_limit() -> float:
    """The bytes that this process may hope for."""
    limits = [float(psutil.virtual_memory().total)]
    with suppress(OSError, IndexError):
        group = Path(re.findall(r"^0::/(.*)$", Path("/proc/self/cgroup").read_text(), re.MULTILINE)[0])
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(float(("/sys/fs/cgroup" / level / "memory.max").read_text()))
    return min(limits)


def require_memory(needed: float, task: str, advice: str = "", device: float | None = None) -> None:
    """Refuse a task that needs more bytes than the host has, or than a `device` with so many of its own."""
    limit = memory_limit() if device is None else device
    if needed > limit:
        kind = "memory" if device is None else "the GPU's memory"
        raise TooLargeError(
            f"{task} needs about {needed / 1e9:,.1f} GB of {kind}, and there are {limit / 1e9:,.1f} GB{advice}"
        )
