"""Writing a file, or a set of files, whole or not at all."""

import io
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from aiida_tdagwph.errors import InputError, WriteError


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


def _scratch_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


def _flush(path: Path) -> None:
    """A network disk may only now find that it has no room."""
    with path.open("rb+") as written:
        os.fsync(written.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if the block ends well, and vanishes if not."""
    check_writable(path)
    scratch = _scratch_in(path.parent)
    try:
        yield scratch
        _flush(scratch)
        scratch.replace(path)
    except OSError as error:
        raise WriteError.of(path, error) from error
    finally:
        scratch.unlink(missing_ok=True)


class _Stream(io.FileIO):
    """It notes its first failure instead of raising it, and writes nothing after that."""

    failure: BaseException | None = None

    def write(self, content: Any) -> int:
        whole = left = memoryview(content).cast("B") if len(content) else memoryview(b"")
        with self._noting():
            while left and self.failure is None:
                left = left[super().write(left) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._noting():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyboardInterrupt) as error:
            self.failure = self.failure or error


@contextmanager
def replacing_stream(path: Path) -> Iterator[io.FileIO]:
    """`replacing`, for a library that cannot close a file after a failed write. HDF5 then crashes the interpreter.

    The library never learns of the failure, which is raised once the block has ended.
    """
    with replacing(path) as scratch, _Stream(scratch, "w+") as stream:
        try:
            yield stream
        finally:
            if stream.failure is not None:  # it is also the cause of whatever else went wrong
                raise stream.failure


@contextmanager
def filling(folder: Path) -> Iterator[None]:
    """Make a folder, and remove again what was made if the block fails and leaves it empty."""
    made = [level for level in (folder, *folder.parents) if not os.path.lexists(level)]
    try:
        make_folder(folder)
        yield
    except BaseException:
        for level in made:
            with suppress(OSError):
                level.rmdir()
        raise


@contextmanager
def replacing_files(folder: Path) -> Iterator[Path]:
    """A scratch folder for files that belong together. They all move into `folder` if the block ends well, or none."""
    scratch = _scratch_in(folder)
    with filling(folder):
        try:
            scratch.mkdir()
            yield scratch
            names = sorted(path.name for path in scratch.iterdir())
            for name in names:
                check_writable(folder / name)
                _flush(scratch / name)
            for name in names:
                (scratch / name).replace(folder / name)
        except OSError as error:
            raise WriteError.of(folder, error) from error
        except WriteError as error:
            raise WriteError(str(error).replace(str(scratch), str(folder))) from error
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
