"""Which releases work together, and whose results AiiDA's cache may reuse."""

import hashlib
from functools import cache
from pathlib import Path

# Raise it when the input that we write for Quantum ESPRESSO or a GW code, or what we parse of their output, changes.
PROGRAM_CACHE_VERSION = 2
_OUTSIDE_JOBS = "app", "campaign", "profile", "workflows"
_SOURCES = ".py", ".c", ".h"


def same_series(one: str, other: str) -> bool:
    """Whether two versions agree in their first two numbers. Within a series, files and flags are the same."""
    return one.strip().split(".")[:2] == other.strip().split(".")[:2]


@cache
def engine_cache_version(package: Path = Path(__file__).parent) -> int:
    """A digest of the source that a job of `tdagwph` and its parser run, so that nobody has to remember to raise it."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package) for path in package.rglob("*") if _is_source(path)):
        if name.parts[0] not in _OUTSIDE_JOBS:
            digest.update(name.as_posix().encode() + b"\0" + (package / name).read_bytes())
    return int.from_bytes(digest.digest()[:6])


def _is_source(path: Path) -> bool:
    return path.suffix in _SOURCES and path.is_file()
