"""Yambo's netCDF-4 databases: SAVE/ns.db1, and a job's ndb.QP and ndb.pp or ndb.em1s.

They are in Hartree and bohr, and usually in single precision. Indices start at 1, and a last axis is (re, im).
"""

from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point, reciprocal
from aiida_tdagwph.crystal.lattice.slab import slab_coulomb
from aiida_tdagwph.crystal.lattice.space_group import SpaceGroup
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.gw_results import DielectricMatrices, MeanField, Quasiparticles, screens
from aiida_tdagwph.formats.stored.hdf5 import open_hdf5, read_array
from aiida_tdagwph.units import BOHR, RYDBERG

HARTREE = 2 * RYDBERG
DEGENERATE = 1e-4  # eV; Yambo's own limit
STATIC = 0.01  # eV; a static run has a damping of 1 meV
SHORTEST_SCREENING = 0.1  # Å; any layer has a longer r0
_SERIAL, _SPINORS, _SPINS, _ELECTRONS = 0, 11, 12, 14  # places in DIMENSIONS


@dataclass(frozen=True, eq=False)
class Save:
    """The DFT run as p2y converted it."""

    path: Path
    serial: int  # drawn by p2y, and repeated in each database that builds on it
    mean_field: MeanField
    grid: Grid
    to_crystal: Floats  # (3, 3): from Yambo's units of momentum to crystal coordinates

    def points_in(self, file: h5py.File, name: str) -> Floats:
        """(point, 3), in crystal coordinates and exactly on the grid."""
        return np.rint(read_array(file, name).T @ self.to_crystal * self.grid.size) / self.grid.size


@dataclass(frozen=True, eq=False)
class Corrections:
    """The content of ndb.QP."""

    table: Quasiparticles
    method: str
    plane_waves: int  # of the screening
    summed_bands: int  # of the self-energy
    splitting: float  # eV; the largest of a degenerate level, before the table's were averaged


@dataclass(frozen=True, eq=False)
class ResponseFiles(DielectricMatrices):
    """The fragments of ndb.pp or ndb.em1s, which hold √v χ √v with one list of plane waves for all q."""

    millers: Integers  # (G, 3)
    fragments: tuple[int, ...]  # the number of each of the `points`

    def inverse(self, q: int) -> tuple[Integers, Complexes]:
        number, point, count = self.fragments[q], self.points[q], len(self.millers)
        with open_hdf5(self.path.with_name(f"{self.path.name}_fragment_{number}")) as file:
            values = read_array(file, f"X_Q_{number}")
            frequency = HARTREE * np.abs(read_array(file, f"FREQ_sec_iq{number}")[0]).max()
            if frequency > STATIC or values.shape[1:] != (
                count,
                count,
                2,
            ):
                raise InputError(f"it does not begin with the static response in {count} plane waves")
            induced = values.view(complex)[0, ..., 0].T
            if not np.abs(induced).max() < 1e3:  # netCDF fills with 1e37 what was never written
                raise InputError(f"its matrix at q = {format_point(point)} is unfinished or holds NaN")
            if not screens(head := 1 + induced[0, 0].real):
                raise InputError(f"the head of ε⁻¹ at q = {format_point(point)} is {head:g}, which is no screening")
            size = np.linalg.norm(point @ reciprocal(self.mean_field.lattice))
            if number == 1 and 1 / head - 1 < SHORTEST_SCREENING * size:
                raise InputError("it does not screen at q → 0, as happens with the slab's cut-off if RandQpts is 0")
        root = np.sqrt(slab_coulomb(self.mean_field.lattice, point + self.millers))
        return self.millers, np.eye(count) + root[:, None] * induced / root


def read_save(path: Path) -> Save:
    """From ns.db1."""
    with open_hdf5(path) as file:
        sizes, vectors = read_array(file, "DIMENSIONS"), read_array(file, "LATTICE_VECTORS")
        if sizes[_SPINS] != 1 or read_array(file, "mag_syms").any():
            raise InputError("it is of a magnet, and magnets are not supported")
        counts, spinors = read_array(file, "N_ATOMS").astype(int), bool(sizes[_SPINORS] == 2)
        positions = np.concatenate([row[:n] for row, n in zip(read_array(file, "ATOM_POS"), counts, strict=True)])
        elements = np.repeat(read_array(file, "atomic_numbers"), counts)
        to_crystal = vectors / read_array(file, "LATTICE_PARAMETER")[:, None]
        points, energies = read_array(file, "K-POINTS").T @ to_crystal, HARTREE * read_array(file, "EIGENVALUES")[0]
        filled = round(sizes[_ELECTRONS]) // (2 - spinors)
        if filled >= energies.shape[1] or energies[:, filled].min() <= energies[:, filled - 1].max():
            raise InputError("it has no gap below an empty band, and the method needs a semiconductor")
        crystal = BOHR * vectors.T, BOHR * positions, elements
        grid = _grid_of(points, SpaceGroup.of(*crystal))
    mean_field = MeanField(*crystal, spinors, filled, np.rint(points * grid.size) / grid.size, energies)
    return Save(path, int(sizes[_SERIAL]), mean_field, grid, to_crystal)


def read_corrections(path: Path, save: Save) -> Corrections:
    """From ndb.QP, with its DFT energies from `save`."""
    with open_hdf5(path) as file:
        _check_header(file, path, save)
        band, other, k = read_array(file, "QP_table").astype(int)[:3] - 1
        before, after = HARTREE * read_array(file, "QP_Eo"), HARTREE * read_array(file, "QP_E")[:, 0]
        if not np.abs(after - before).max() < 100:
            raise InputError("it holds NaN, or a correction above 100 eV")
        if "QP_X_Gs" not in file:
            raise InputError("it was made without a screened interaction, so its gap is not that of GW")
        approximation = _text(file, "QP_GW_approximation") if "QP_GW_approximation" in file else "COHSEX"
        plane_waves, levels = int(read_array(file, "QP_X_Gs")[0]), save.mean_field.energies
        summed = int(read_array(file, "QP_Sc_G_bands")[1]) if "QP_Sc_G_bands" in file else 0
        if k.max() >= len(levels) or band.max() >= levels.shape[1] or np.ptp(levels[k, band] - before) > 2e-3:
            raise InputError(f"its DFT energies are not those of {save.path}")
        shifts = np.full(levels.shape, np.nan)
        shifts[k[band == other], band[band == other]] = (after - before)[band == other]
        table, splitting = _table(save.mean_field, shifts)
    method = "static COHSEX" if "COHSEX" in approximation else "G0W0"
    return Corrections(table, method, plane_waves, summed, splitting)


def read_response(path: Path, save: Save) -> tuple[ResponseFiles, ResponseFiles]:
    """From the header ndb.pp or ndb.em1s: the finite q, and the tiny one that stands for q = 0."""
    with open_hdf5(path) as file:
        _check_header(file, path, save)
        if (kernel := _text(file, "X_TDDFT_KERNEL")).upper() != "HARTREE":
            raise InputError(f'it was made with Chimod= "{kernel}", and GW needs "HARTREE"')
        points, bands = save.points_in(file, "HEAD_QPT"), int(read_array(file, "X_PARS_1")[2])
        millers = np.rint(read_array(file, "X_RL_vecs").T @ save.to_crystal).astype(np.int64)
        lattice, small = save.mean_field.lattice, read_array(file, "X_PARS_3")[3:6] / BOHR  # Cartesian
        if not np.linalg.norm(small[:2]) > 1e3 * abs(small[2]):
            raise InputError("its field at q → 0 (LongDrXp or LongDrXs) must lie in the layer's plane")
    cutoff = float(((millers @ reciprocal(lattice) * BOHR) ** 2).sum(axis=1).max())
    numbers = tuple(range(2, len(points) + 1))
    finite = ResponseFiles(path, save.mean_field, save.grid, points[1:], cutoff, bands, millers, numbers)
    return finite, replace(finite, points=(small * [1, 1, 0] @ lattice.T / (2 * np.pi))[None], fragments=(1,))


def _table(mean_field: MeanField, shifts: Floats) -> tuple[Quasiparticles, float]:
    """From the corrections (k, band), NaN where there is none. Degenerate states get their mean; also their spread.

    If every k has the bands at the gap, any that only some have are kept. Otherwise only the common ones are.
    """
    listed = np.isfinite(shifts).any(axis=1)
    known, filled = np.isfinite(shifts[listed]), mean_field.filled
    kept = np.flatnonzero(known.any(axis=0) if known[:, filled - 1 : filled + 1].all() else known.all(axis=0))
    if not len(kept):
        raise InputError("its k points have no band in common")
    bands = np.arange(kept[0], kept[-1] + 1)
    levels, shifts, known = mean_field.energies[listed][:, bands], shifts[listed][:, bands], known[:, bands]
    nearest = np.where(known[:, None], np.abs(bands[:, None] - bands), np.inf).argmin(axis=-1)
    shifts = np.take_along_axis(shifts, nearest, axis=1)
    alike = (np.abs(levels[:, :, None] - levels[:, None]) < DEGENERATE) & known[:, None]  # (k, band, computed band)
    computed = np.asarray(alike.any(axis=-1))
    means = np.where(computed, (alike * shifts[:, None]).sum(axis=-1) / alike.sum(axis=-1).clip(1), shifts)
    table = Quasiparticles(mean_field.points[listed], range(bands[0], bands[-1] + 1), levels, levels + means, computed)
    return table, float((known[:, :, None] * alike * (shifts[:, :, None] - shifts[:, None])).max())


def _check_header(file: h5py.File, path: Path, save: Save) -> None:
    if read_array(file, "SERIAL_NUMBER")[0] != save.serial:
        raise MismatchError(f"{path}: was made from another run of p2y than {save.path}")
    if (geometry := _text(file, "CUTOFF")).lower().split()[:2] != ["slab", "z"]:
        raise InputError(f'it was made with CUTGeo= "{geometry}", and a layer needs "slab z"')


def _text(file: h5py.File, name: str) -> str:
    if name not in file:
        raise InputError(f'the dataset "{name}" is missing')
    return str(file[name][()].tobytes().decode(errors="replace").strip(" \0"))


def _grid_of(points: Floats, group: SpaceGroup) -> Grid:
    """The grid that the irreducible `points` unfold to."""
    images, counts = (points @ group.matrices).reshape(-1, 3), np.arange(1, 257)
    multiples = images * counts[:, None, None]
    whole = (np.abs(multiples - np.rint(multiples)) < 2e-4).all(axis=1)
    grid = Grid(tuple(int(count) for count in counts[whole.argmax(axis=0)]))
    if not whole.any(axis=0).all() or grid.size[2] != 1 or len(np.unique(grid.nearest(images))) != len(grid):
        raise InputError("its k points are not a whole grid through Γ in the layer's plane")
    return grid
