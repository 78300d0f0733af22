"""epw.x's input file. Its output files cannot be read without a few of these settings."""

import contextlib
import io
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import f90nml

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.espresso.namelist import format_namelist
from aiida_tdagwph.formats.text import read_text

UNSUPPORTED = {
    "lifc": "the force constants are then not in epwdata.fmt",
    "eig_read": "the Hamiltonian then holds other energies than those that the dipoles need",
    "shortrange": "the vertex then loses its phases",
    "lsda": "it marks one spin of a magnet, and magnets are not supported",
}
_NOT_IN_JOBS = UNSUPPORTED | {"lpolar": "a Material treats the long-range term itself"}
SYSTEMS_2D = "no", "gaussian", "dipole_sp", "dipole_sh", "quadrupole"


@dataclass(frozen=True)
class EpwInput:
    prefix: str
    outdir: str
    dvscf_dir: str
    electron_grid: Grid
    phonon_grid: Grid
    use_ws: bool
    writes: bool  # whether a run with it writes the Wannier-basis files
    polar_form: str | None  # its system_2d, if it has lpolar
    unsupported: str | None  # a key of UNSUPPORTED that it sets


def _first_set(values: Mapping[str, Any], keys: Iterable[str]) -> str | None:
    return next((key for key in keys if values.get(key) and str(values[key]).strip().lower() != "none"), None)


def format_epw_input(values: Mapping[str, Any]) -> str:
    """A title and the &inputepw namelist."""
    if key := _first_set(values, _NOT_IN_JOBS):
        raise InputError(f"{key} is not supported, since {_NOT_IN_JOBS[key]}")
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
    system_2d = values.get("system_2d", False)  # a logical before Quantum ESPRESSO 7.3
    system_2d = SYSTEMS_2D[system_2d] if isinstance(system_2d, bool) else str(system_2d).strip().lower()
    if values.get("lpolar") and system_2d not in SYSTEMS_2D:
        raise InputError(f"{path}: system_2d = '{system_2d}' is not supported; those of EPW 6.0 are {SYSTEMS_2D}")

    def grid(stem: str) -> Grid:
        size = tuple(values.get(f"{stem}{axis}") for axis in "123")
        if not all(isinstance(n, int) and 0 < n <= 200 for n in size):
            raise InputError(f"{path}: {stem}1, {stem}2 and {stem}3 must give the coarse grid, and are {size}")
        return Grid(size)

    electron_grid, phonon_grid = grid("nk"), grid("nq")
    if any(k % q for k, q in zip(electron_grid.size, phonon_grid.size, strict=True)):
        raise InputError(f"{path}: the k grid {electron_grid} is not a multiple of the q grid {phonon_grid}")
    prefix, outdir = str(values.get("prefix", "pwscf")).strip(), str(values.get("outdir", ".")).strip()
    return EpwInput(
        prefix,
        outdir,
        str(values.get("dvscf_dir", ".")).strip(),
        electron_grid,
        phonon_grid,
        use_ws=bool(values.get("use_ws")),
        writes=bool(values.get("elph") and values.get("epwwrite", True) and not values.get("epwread")),
        polar_form=system_2d if values.get("lpolar") else None,
        unsupported=_first_set(values, UNSUPPORTED),
    )
