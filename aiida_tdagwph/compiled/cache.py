"""The folder in which compiled code outlives a job: ours for the CPU, and CuPy's for a GPU."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

VARIABLE = "TDAGWPH_CACHE_DIR"
NAME = "aiida-tdagwph"


def cache_folder() -> Path | None:
    """The first that can be written to: the user's choice, the home's cache, and the machine's temporary folder."""
    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    for name in filter(None, (os.environ.get(VARIABLE), f"{home}/{NAME}")):
        with suppress(OSError, RuntimeError):  # the latter is for a user without a home
            return _writable(Path(name).expanduser().absolute())
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"{NAME}-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        # Anyone could have made it, and a run executes what it holds.
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return _writable(folder)
    return None


def _writable(folder: Path) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder):
        return folder
