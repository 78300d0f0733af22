"""One of Yambo's databases, in netCDF-4, which is HDF5, or in the classic netCDF of a build without HDF5."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.stored.hdf5 import open_hdf5
from aiida_tdagwph.memory import require_memory


@dataclass(frozen=True, eq=False)
class Database:
    """An open file. Its axes are the reverse of Fortran's."""

    variables: Mapping[str, Any]

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def numbers(self, name: str, first_only: bool = False) -> Floats:
        """In double precision, whole or at the first index of the first axis."""
        variable = self._variable(name)
        require_memory(16 * math.prod(variable.shape[first_only:]), f'reading "{name}"')
        return np.array(variable[0] if first_only else variable[...], dtype=float)

    def text(self, name: str) -> str:
        return str(self._variable(name)[...].tobytes().decode(errors="replace").strip(" \0"))

    def value(self, name: str) -> str:
        """Text or a few numbers, as a message would quote them."""
        if self._variable(name)[...].dtype.kind == "S":
            return self.text(name)
        return " ".join(f"{number:g}" for number in self.numbers(name).ravel())

    def _variable(self, name: str) -> Any:
        if name not in self:
            raise InputError(f'the variable "{name}" is missing')
        return self.variables[name]


@contextmanager
def open_database(path: Path) -> Iterator[Database]:
    """Any `InputError` raised within gains the file's name."""
    if not _is_classic(path):
        with open_hdf5(path) as file:
            yield Database(file)
        return
    with warnings.catch_warnings():
        # The file is mapped, since it may hold every q. All that leaves it is copied, so closing it is safe.
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file", RuntimeWarning)
        with path.open("rb") as stream:
            classic = _read_classic(stream)
            if classic is None:
                raise InputError(f"{path}: is truncated or damaged, or in the format CDF-5, which `nccopy -4` converts")
            try:
                yield Database(classic.variables)
            except InputError as error:
                kind = TooLargeError if isinstance(error, TooLargeError) else InputError
                raise kind(f"{path}: {error}") from error
            finally:
                classic.close()


def _is_classic(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(3) == b"CDF"
    except OSError:
        return False


def _read_classic(stream: Any) -> Any:
    try:
        return netcdf_file(stream, mmap=True)
    except (ValueError, TypeError, LookupError):
        return None
