"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from aiida_tdagwph.errors import InputError


def check_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a destination before any work is spent on it."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not an ordinary file; give a file name")
    if path.exists() and any(source.exists() and source.samefile(path) for source in inputs):
        raise InputError(f"{path}: is one of the inputs, and would be overwritten; choose another name")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} cannot be written to")


def check_folder(path: Path) -> None:
    """Refuse a folder that could not be made or written to, before any work is spent on its files."""
    existing = next(level for level in (path, *path.absolute().parents) if level.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"{path}: cannot be used as a folder, since {existing} is not a folder that can be written to")


def make_folder(path: Path) -> None:
    """Make a folder for several files, unless it is there."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be used as a folder: {error.strerror}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if the block ends well, and vanishes if not."""
    check_writable(path)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)
