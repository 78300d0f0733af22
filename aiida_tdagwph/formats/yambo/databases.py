"""Yambo's databases of the DFT run and the screening: SAVE/ns.db1, and a job's ndb.pp or ndb.em1s.

They are in Hartree and bohr, and usually in single precision. Indices start at 1, and a last axis is (re, im).
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.coulomb.interaction import slab_coulomb
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point, reciprocal
from aiida_tdagwph.crystal.lattice.space_group import SpaceGroup
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.gw_results import DielectricMatrices, MeanField, StartingEnergies, screens
from aiida_tdagwph.formats.yambo.netcdf import Database, open_database
from aiida_tdagwph.formats.yambo.reports import energies_of_kind
from aiida_tdagwph.units import BOHR, RYDBERG

HARTREE = 2 * RYDBERG
OLDEST = 5, 1  # the first version with RIM_W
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
    kinetic: Floats  # (G,), Ry, ascending: that of each of the density's plane waves

    def cutoff_ry(self, plane_waves: int) -> float:
        return float(self.kinetic[:plane_waves].max())


@dataclass(frozen=True)
class ResponseSums:
    """How far the sums of a screening went."""

    plane_waves: int
    first_band: int
    last_band: int
    windowed: bool  # whether EhEngy left out some transitions


@dataclass(frozen=True, eq=False)
class ResponseFiles(DielectricMatrices):
    """ndb.pp or ndb.em1s, which hold √v χ √v with one list of plane waves for all q."""

    millers: Integers  # (G, 3)
    numbers: tuple[int, ...]  # Yambo's, of each of the `points`
    fragmented: bool  # whether each q has a file of its own
    sums: ResponseSums
    energies: StartingEnergies  # as its header says, which lacks XfnQPdb if that run had GfnQPdb too

    def inverse(self, q: int) -> tuple[Integers, Complexes]:
        number, point, count = self.numbers[q], self.points[q], len(self.millers)
        path = self.path.with_name(f"{self.path.name}_fragment_{number}") if self.fragmented else self.path
        with open_database(path) as file:
            if f"X_Q_{number}" not in file:
                raise InputError(f"yambo stopped before it had written the matrix at q = {format_point(point)}")
            values = file.numbers(f"X_Q_{number}", first_only=True)
            frequency = HARTREE * np.abs(file.numbers(f"FREQ_sec_iq{number}")[0]).max()
            if frequency > STATIC or values.shape != (count, count, 2):
                raise InputError(f"it does not begin with the static response in {count} plane waves")
            induced = values.view(complex)[..., 0].T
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
    with open_database(path) as file:
        sizes, vectors = file.numbers("DIMENSIONS"), file.numbers("LATTICE_VECTORS")
        if sizes[_SPINS] != 1 or file.numbers("mag_syms").any():
            raise InputError("it is of a magnet, and magnets are not supported")
        counts, spinors = file.numbers("N_ATOMS").astype(int), bool(sizes[_SPINORS] == 2)
        positions = np.concatenate([row[:n] for row, n in zip(file.numbers("ATOM_POS"), counts, strict=True)])
        elements = np.repeat(file.numbers("atomic_numbers"), counts)
        to_crystal = vectors / file.numbers("LATTICE_PARAMETER")[:, None]
        points, energies = file.numbers("K-POINTS").T @ to_crystal, HARTREE * file.numbers("EIGENVALUES")[0]
        filled = round(sizes[_ELECTRONS]) // (2 - spinors)
        if filled >= energies.shape[1] or energies[:, filled].min() <= energies[:, filled - 1].max():
            raise InputError("it has no gap below an empty band, and the method needs a semiconductor")
        crystal = BOHR * vectors.T, BOHR * positions, elements
        grid = _grid_of(points, SpaceGroup.of(*crystal))
        momenta = np.rint(file.numbers("G-VECTORS").T @ to_crystal) @ reciprocal(vectors.T)
    mean_field = MeanField(*crystal, spinors, filled, np.rint(points * grid.size) / grid.size, energies)
    return Save(path, int(sizes[_SERIAL]), mean_field, grid, to_crystal, np.sort((momenta**2).sum(axis=1)))


def read_response(path: Path, save: Save) -> tuple[ResponseFiles, ResponseFiles]:
    """From the header ndb.pp or ndb.em1s: the finite q, and the tiny one that stands for q = 0."""
    with open_database(path) as file:
        check_header(file, path, save)
        check_kernel(file.text("X_TDDFT_KERNEL"))
        if (count := int(file.numbers("HEAD_R_LATT")[1])) != len(save.grid):
            raise MismatchError(f"{path}: is on a grid of {count} points, and {save.path} on {save.grid}")
        points = np.rint(file.numbers("HEAD_QPT").T @ save.to_crystal * save.grid.size) / save.grid.size
        millers = np.rint(file.numbers("X_RL_vecs").T @ save.to_crystal).astype(np.int64)
        sizes, fragmented = file.numbers("X_PARS_1"), bool(file.numbers("FRAGMENTED")[0])
        sums = ResponseSums(len(millers), int(sizes[1]), int(sizes[2]), bool(sizes[3:].max() > 0))
        energies = starting_energies(file, "Xp", "Xs")
        lattice, small = save.mean_field.lattice, file.numbers("X_PARS_3")[3:6] / BOHR  # Cartesian
        if not np.linalg.norm(small[:2]) > 1e3 * abs(small[2]):
            raise InputError("its field at q → 0 (LongDrXp or LongDrXs) must lie in the layer's plane")
    finite = ResponseFiles(
        path,
        save.mean_field,
        save.grid,
        points[1:],
        save.cutoff_ry(len(millers)),
        sums.last_band,
        millers,
        numbers=tuple(range(2, len(points) + 1)),
        fragmented=fragmented,
        sums=sums,
        energies=energies,
    )
    return finite, replace(finite, points=(small * [1, 1, 0] @ lattice.T / (2 * np.pi))[None], numbers=(1,))


def check_header(file: Database, path: Path, save: Save) -> None:
    """That of any database of a job."""
    if (version := tuple(int(number) for number in file.numbers("HEAD_VERSION")[:2])) < OLDEST:
        raise InputError("it is from Yambo {}.{}, and {}.{} or later is needed".format(*version, *OLDEST))
    if file.numbers("SERIAL_NUMBER")[0] != save.serial:
        raise MismatchError(f"{path}: was made from another run of p2y than {save.path}")
    if (geometry := file.text("CUTOFF")).lower().split()[:2] != ["slab", "z"]:
        raise InputError(f'it was made with CUTGeo= "{geometry}", and a layer needs "slab z"')
    if any(file.text(name).startswith("SC ") for name in file.variables if name.endswith("_xc_KIND")):
        raise InputError("it was made from the states of yambo_sc, and the Material's are those of DFT")


def check_kernel(kernel: str) -> None:
    """Yambo 5.1 writes "none" for the random-phase approximation, and so do later ones if Chimod is left out."""
    if kernel.upper() not in ("HARTREE", "NONE"):
        raise InputError(f'it was made with Chimod= "{kernel}", and GW needs "HARTREE"')


def starting_energies(file: Database, *parts: str) -> StartingEnergies:
    """As the header has them for the first of the `parts` that it names."""
    part = next((part for part in parts if f"{part}_energies_xc_KIND" in file), None)
    if part is None:
        return StartingEnergies.DFT
    energies, states = (file.text(f"{part}_{name}_xc_KIND") for name in ("energies", "wavefunctions"))
    if not energies.startswith(states):
        raise InputError(
            f'it was built from the energies of "{energies}" and the states of "{states}", so nothing shows whether '
            "its method is G0W0 or a self-consistent one"
        )
    return energies_of_kind(energies)


def _grid_of(points: Floats, group: SpaceGroup) -> Grid:
    """The grid that the irreducible `points` unfold to."""
    images, counts = (points @ group.matrices).reshape(-1, 3), np.arange(1, 257)
    multiples = images * counts[:, None, None]
    whole = (np.abs(multiples - np.rint(multiples)) < 2e-4).all(axis=1)
    grid = Grid(tuple(int(count) for count in counts[whole.argmax(axis=0)]))
    if not whole.any(axis=0).all() or grid.size[2] != 1 or len(np.unique(grid.nearest(images))) != len(grid):
        raise InputError("its k points are not a whole grid through Γ in the layer's plane")
    return grid
