"""epw.x's input file. Its output files cannot be read without a few of these settings."""

import contextlib
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import f90nml

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.espresso.namelist import format_namelist
from aiida_tdagwph.formats.text import read_text

_UNSUPPORTED = {
    "lpolar": "it takes EPW's own long-range term out of the files, and the 3D one is wrong for a monolayer",
    "lifc": "the force constants are then not in epwdata.fmt",
    "eig_read": "the Hamiltonian then holds other energies than those that the dipoles need",
}


@dataclass(frozen=True)
class EpwInput:
    prefix: str
    outdir: str
    electron_grid: Grid
    phonon_grid: Grid
    use_ws: bool


def format_epw_input(values: Mapping[str, Any]) -> str:
    """A title and the &inputepw namelist."""
    for key, reason in _UNSUPPORTED.items():
        if values.get(key):
            raise InputError(f"{key} is not supported, since {reason}")
    return f"aiida-tdagwph\n{format_namelist('inputepw', values)}"


def read_epw_input(path: Path) -> EpwInput:
    """Read the &inputepw namelist."""
    text = read_text(path)
    start = re.search(r"^\s*&inputepw\b", text, re.IGNORECASE | re.MULTILINE)
    if start is None:
        raise InputError(f"{path}: holds no &inputepw namelist")
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # f90nml prints its tables when it fails
            values = f90nml.reads(text[start.start() :] + "\n")["inputepw"]
    except (ValueError, AssertionError, StopIteration, IndexError, KeyError) as error:
        raise InputError(f"{path}: the &inputepw namelist is truncated or malformed") from error
    for key, reason in _UNSUPPORTED.items():
        if values.get(key, False):
            raise InputError(f"{path}: {key} = .true. is not supported, since {reason}; run epw.x without it")
    if str(values.get("lsda", "none")).strip().lower() != "none":
        raise InputError(f"{path}: lsda marks one spin of a magnet, and magnets are not supported")

    def grid(stem: str) -> Grid:
        size = tuple(values.get(f"{stem}{axis}") for axis in "123")
        if not all(isinstance(n, int) and 0 < n <= 200 for n in size):
            raise InputError(f"{path}: {stem}1, {stem}2 and {stem}3 must give the coarse grid, and are {size}")
        return Grid(size)

    electron_grid, phonon_grid = grid("nk"), grid("nq")
    if any(k % q for k, q in zip(electron_grid.size, phonon_grid.size, strict=True)):
        raise InputError(f"{path}: the k grid {electron_grid} is not a multiple of the q grid {phonon_grid}")
    prefix, outdir = str(values.get("prefix", "pwscf")).strip(), str(values.get("outdir", ".")).strip()
    return EpwInput(prefix, outdir, electron_grid, phonon_grid, bool(values.get("use_ws")))
