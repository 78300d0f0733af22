"""The limit on memory: what the user allows, or else what the machine or the job's control group has."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

from aiida_tdagwph.errors import TooLargeError

_BUDGET: ContextVar[float | None] = ContextVar("budget", default=None)


def memory_limit() -> float:
    """The bytes that this process may hope for."""
    return _BUDGET.get() or min([float(psutil.virtual_memory().total), *control_group_limits()])


@contextmanager
def memory_budget(limit: float | None) -> Iterator[None]:
    """Within the block, so many bytes are the `memory_limit`, or else the machine's."""
    token = _BUDGET.set(limit)
    try:
        yield
    finally:
        _BUDGET.reset(token)


def control_group_limits(root: Path = Path("/")) -> list[float]:
    """Bytes: those of this process's control group and of each above it, in cgroup v2 or v1."""
    try:
        groups = re.findall(r"^\d+:([^:]*):/(.*)$", (root / "proc/self/cgroup").read_text(), re.MULTILINE)
    except (OSError, ValueError):
        return []
    limits = []
    for controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        # A container sees its own group at the top, whatever path it is told.
        for level in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):
                limits.append(float((root / "sys/fs/cgroup" / controllers / level / name).read_text()))
    return limits


def require_memory(needed: float, task: str, advice: str = "", device: float | None = None) -> None:
    """Refuse a task that needs more bytes than the host has, or than a `device` with so many of its own."""
    limit = memory_limit() if device is None else device
    if needed > limit:
        kind = "memory" if device is None else "the GPU's memory"
        raise TooLargeError(
            f"{task} needs about {gigabytes(needed)} of {kind}, and there are {gigabytes(limit)}{advice}"
        )


def gigabytes(size: float) -> str:
    """A number of bytes as text."""
    return f"{size / 1e9:,.1f} GB" if 1e8 <= size < 1e18 else f"{size / 1e9:.2g} GB"
