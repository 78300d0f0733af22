"""The System file, by which any other code hands over bands, kernel and couplings."""

from pathlib import Path

import h5py
import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, check_array
from aiida_tdagwph.crystal.bands import MANIFOLDS
from aiida_tdagwph.crystal.grid import Grid, format_point
from aiida_tdagwph.crystal.kernel import StoredKernel
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.crystal.vibrations import StoredVibrations
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.hdf5 import Format, read_array, read_grid
from aiida_tdagwph.units import WAVENUMBER

FORMAT = Format("tdagwph-system", 1)


def read_system(path: Path, phonons: bool = True) -> System:
    """Read and check a System file. Without `phonons`, their three datasets may be absent."""
    with FORMAT.reading(path) as file:
        grid = read_grid(file, "grid")
        conduction, valence = (_read_bands(file, manifold, grid) for manifold in MANIFOLDS)
        pair = {"k": len(grid), "c": conduction.shape[1], "v": valence.shape[1]}
        kernel = read_array(file, "kernel", complex)
        check_array("kernel", kernel, q=len(grid), **pair, **{f"{axis}'": n for axis, n in pair.items()})
        return System(
            read_array(file, "lattice"),
            grid,
            conduction,
            valence,
            read_array(file, "dipole", complex),
            StoredKernel(grid, kernel),
            _read_vibrations(file, grid, conduction, valence) if phonons else None,
            {"system": f"bands, dipoles, kernel and couplings as given in {path.name}"},
        )


def _read_bands(file: h5py.File, manifold: str, grid: Grid) -> Floats:
    energies = read_array(file, f"energies/{manifold}")
    check_array(f"energies/{manifold}", energies, k=len(grid), **{manifold[0]: None})
    if (np.diff(energies, axis=1) < -1e-6).any():
        raise InputError(f'"energies/{manifold}" needs its bands in ascending order of energy')
    return energies


def _read_vibrations(file: h5py.File, grid: Grid, *levels: Floats) -> StoredVibrations:
    energies, count = read_array(file, "phonon_energies"), len(grid)
    check_array("phonon_energies", energies, q=count, mode=None)
    couplings = {manifold: read_array(file, f"coupling/{manifold}", complex) for manifold in MANIFOLDS}
    for (manifold, coupling), bands in zip(couplings.items(), (own.shape[1] for own in levels), strict=True):
        check_array(f"coupling/{manifold}", coupling, q=count, k=count, mode=energies.shape[1], m=bands, n=bands)
    if (energies < 0).any():
        q, mode = np.unravel_index(energies.argmin(), energies.shape)
        raise InputError(
            f"phonon mode {mode + 1} at q = {format_point(grid.points[q])} is unstable: "
            f"{energies[q, mode] / WAVENUMBER:.1f} /cm. To leave a mode out, set its energy to 0"
        )
    return StoredVibrations(energies, couplings)
