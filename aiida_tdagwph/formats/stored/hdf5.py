"""What the package's HDF5 formats share: a name, a version, and errors that name the file."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from aiida_tdagwph import __version__
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.atomic import replacing_stream
from aiida_tdagwph.memory import require_memory


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open for reading. Any `InputError` raised within gains the file's name."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: is truncated, damaged or not HDF5 ({error})") from error
    except TooLargeError as error:
        raise TooLargeError(f"{path}: {error}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


@dataclass(frozen=True)
class Format:
    """A format's name, and the newest version of it that this release reads and writes."""

    name: str
    version: int
    optional: bool = False  # whether a file may lack these two attributes

    def _check(self, file: h5py.File) -> None:
        """Refuse a file of another format or of a later version."""
        name, version = text_attribute(file, "format"), text_attribute(file, "version")
        if name.lower() != self.name:
            raise InputError(f'its "format" attribute is "{name}", but a "{self.name}" file is needed here')
        if version.removesuffix(".0") not in map(str, range(1, self.version + 1)):
            raise InputError(
                f"it has version {version} of the {self.name} format, and aiida-tdagwph {__version__} reads up "
                f"to version {self.version}; upgrade the package"
            )

    @contextmanager
    def reading(self, path: Path) -> Iterator[h5py.File]:
        with open_hdf5(path) as file:
            if "format" in file.attrs or not self.optional:
                self._check(file)
            yield file

    @contextmanager
    def writing(self, path: Path) -> Iterator[h5py.File]:
        with replacing_stream(path) as stream, h5py.File(stream, "w") as file:
            file.attrs.update(format=self.name, version=self.version, written_by=f"aiida-tdagwph {__version__}")
            yield file


def text_attribute(node: h5py.HLObject, name: str) -> str:
    """An attribute as text, also where Fortran stored it as padded bytes or as an array of one."""
    if name not in node.attrs:
        raise InputError(f'the attribute "{name}" is missing')
    value = np.ravel(node.attrs[name])
    first = value[0] if value.size == 1 else value
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()


def json_attribute(node: h5py.HLObject, name: str) -> Any:
    """An attribute that holds JSON."""
    try:
        return json.loads(text_attribute(node, name))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f'the attribute "{name}" is not JSON: {error}') from error


def read_array(file: h5py.File, name: str, kind: type[float] | type[complex] = float) -> NDArray[Any]:
    """A dataset of numbers, in double precision."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise InputError(f'the dataset "{name}" is missing')
    if not np.can_cast(dataset.dtype, kind, "same_kind"):
        wanted = "real numbers" if kind is float else 'real numbers, or complex ones as a compound of "r" and "i"'
        raise InputError(f'"{name}" has the type {dataset.dtype}, but must hold {wanted}')
    require_memory(2 * dataset.size * np.dtype(kind).itemsize, f'reading "{name}"')
    return np.asarray(dataset[()], dtype=kind)


def read_grid(file: h5py.File, name: str) -> Grid:
    """A dataset of three whole numbers."""
    size = read_array(file, name)
    if size.shape != (3,) or not np.isfinite(size).all() or (size % 1).any():
        raise InputError(f'"{name}" must be three whole numbers, not {size.tolist()}')
    return Grid(tuple(int(n) for n in size))
