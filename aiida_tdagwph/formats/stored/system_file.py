"""The System file, by which any other code hands over bands, kernel and couplings."""

import json
from pathlib import Path

import h5py
import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, check_array
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.kernel.blocks import StoredKernel
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.stored.hdf5 import Format, json_attribute, read_array, read_grid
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
        if "strain_warning" in (origin := _read_origin(file)):
            warn(origin["strain_warning"])
        return System(
            read_array(file, "lattice"),
            grid,
            conduction,
            valence,
            read_array(file, "dipole", complex),
            StoredKernel(grid, kernel),
            _read_vibrations(file, grid, conduction, valence) if phonons else None,
            origin | {"system": f"bands, dipoles, kernel and couplings as given in {path.name}"},
            _read_spins(file),
            {name: read_array(file, f"states/{name}", complex) for name in MANIFOLDS} if "states" in file else None,
        )


def write_system(system: System, path: Path) -> None:
    """Write a System that has its phonons."""
    assert system.vibrations is not None
    count, pair = len(system.grid), (len(system.grid), system.conduction.shape[1], system.valence.shape[1])
    with FORMAT.writing(path) as file:
        file.attrs.update(origin=json.dumps(system.origin), spin_degeneracy=system.spin_degeneracy)
        file["lattice"], file["grid"], file["dipole"] = system.lattice, system.grid.size, system.dipole
        file["phonon_energies"] = system.vibrations.energies
        for manifold in MANIFOLDS:
            file[f"energies/{manifold}"] = levels = system.levels(manifold)
            coupling = system.vibrations.coupling(manifold, np.arange(levels.size))
            coupling = coupling.reshape(count, -1, *levels.shape, levels.shape[1])
            file[f"coupling/{manifold}"] = coupling.transpose(0, 2, 1, 4, 3)
        for manifold, expansion in (system.expansions or {}).items():
            file[f"states/{manifold}"] = expansion
        kernel = file.create_dataset("kernel", (count, *pair, *pair), complex)
        for q in range(count):
            kernel[q] = system.kernel.block(q, system.pairs(q), system.pairs(q)).reshape(*pair, *pair)


def _read_origin(file: h5py.File) -> dict[str, str]:
    origin = json_attribute(file, "origin") if "origin" in file.attrs else {}
    if not isinstance(origin, dict) or not all(isinstance(text, str) for text in origin.values()):
        raise InputError('the attribute "origin" must be a JSON object of texts')
    return origin


def _read_spins(file: h5py.File) -> int:
    spins = json_attribute(file, "spin_degeneracy") if "spin_degeneracy" in file.attrs else 1
    if spins not in (1, 2):
        raise InputError(f'the attribute "spin_degeneracy" must be 1 or 2, not {spins}')
    return int(spins)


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
    for (manifold, coupling), bands in zip(couplings.items(), (energies.shape[1] for energies in levels), strict=True):
        check_array(f"coupling/{manifold}", coupling, q=count, k=count, mode=energies.shape[1], m=bands, n=bands)
    if (energies < 0).any():
        q, mode = np.unravel_index(energies.argmin(), energies.shape)
        raise InputError(
            f"phonon mode {mode + 1} at q = {format_point(grid.points[q])} is unstable: "
            f"{energies[q, mode] / WAVENUMBER:.1f} /cm. To leave a mode out, set its energy to 0"
        )
    return StoredVibrations(energies, couplings)
