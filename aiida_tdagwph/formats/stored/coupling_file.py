"""Electron-phonon matrix elements between the bands of pw.x. A file without attributes is version 1."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, check_array
from aiida_tdagwph.crystal.lattice.grid import TYPED, Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.hdf5 import Format, read_array

FORMAT = Format("tdagwph-couplings", 1, optional=True)


@dataclass(frozen=True, eq=False)
class BandCouplings:
    """k and q are in the grid's order."""

    name: str
    bands: Integers  # counted from 0
    energies: Floats  # (q, mode), eV
    values: Complexes  # (q, k, mode, m, n), eV


def read_couplings(path: Path, grid: Grid) -> BandCouplings:
    """The file may list its points in any order and any zone."""
    with FORMAT.reading(path) as file:
        q, k = (_order(file, name, grid) for name in ("qpoints", "kpoints"))
        bands, energies = read_array(file, "bands"), read_array(file, "phonon_energies")
        check_array("bands", bands, band=None)
        check_array("phonon_energies", energies, q=len(q), mode=None)
        if not len(bands) or (bands % 1).any() or bands.min() < 1 or len(set(bands)) < len(bands):
            raise InputError('"bands" must hold the numbers that pw.x gives them, from 1 and each once')
        values = read_array(file, "coupling", complex)
        check_array("coupling", values, q=len(q), k=len(k), mode=energies.shape[1], m=len(bands), n=len(bands))
    return BandCouplings(str(path), bands.astype(np.int64) - 1, energies[q], values[np.ix_(q, k)])


def _order(file: h5py.File, name: str, grid: Grid) -> Integers:
    points = read_array(file, name)
    check_array(name, points, point=len(grid), xyz=3)
    found = grid.find(points, TYPED)
    if found is None or len(set(found)) < len(grid):
        raise InputError(f'"{name}" must be the whole {grid} grid, in units of the reciprocal lattice vectors')
    return np.argsort(found)
