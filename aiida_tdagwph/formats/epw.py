"""A Material from the folder of an epw.x run, after checking that its files belong together."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.bands import BAND_EDGE
from aiida_tdagwph.crystal.grid import Grid
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.vertex import hermitian_vertex, translation_residual
from aiida_tdagwph.crystal.wigner_seitz import fourier_sum, nearest_images
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats import epw_records
from aiida_tdagwph.formats.epw_input import read_epw_input

NOT_HERMITIAN = 0.02  # of the norm; converged DFPT leaves about 1e-4
SUM_RULE = 0.2  # eV/Å; WSe2 has 0.002 when right, and 3 when epw.x misses the 2D cut-off


class EpwFiles(NamedTuple):
    input: Path
    data: Path
    crystal: Path
    position: Path
    vertex: Path


def find_epw_files(folder: Path, input_file: Path | None = None) -> EpwFiles:
    """The files of a run, in any letter case. PREFIX.epmatwp may also be in the run's outdir."""
    input_file = input_file or _find(folder, "epw.in")
    settings = read_epw_input(input_file)
    data, crystal, position = (_find(folder, name) for name in ("epwdata.fmt", "crystal.fmt", "vmedata.fmt"))
    vertex = _find(folder, f"{settings.prefix}.epmatwp", folder / settings.outdir)
    return EpwFiles(input_file, data, crystal, position, vertex)


def read_epw(files: EpwFiles) -> Material:
    """The Material, with the DFT gap."""
    settings = read_epw_input(files.input)
    data = epw_records.read_data(files.data)
    crystal = epw_records.read_crystal(files.crystal, data)
    lattice, k_grid, q_grid = crystal.lattice, settings.electron_grid, settings.phonon_grid
    if k_grid.size[2] != 1:
        raise InputError(f"{files.input}: the k grid is {k_grid}; only monolayers, with nk3 = 1, can be imported")

    hamiltonian = _fold(data.hamiltonian, 0, k_grid, lattice, files.data)
    springs = _fold(data.force_constants, 0, q_grid, lattice, files.data)
    position = _fold(epw_records.read_position(files.position, data), 0, k_grid, lattice, files.position)
    vertex = _fold(epw_records.read_vertex(files.vertex, data), 0, q_grid, lattice, files.vertex)
    vertex = _fold(vertex, 2, k_grid, lattice, files.vertex)

    # EPW's finite differences give a position operator that is not quite Hermitian and whose diagonal
    # falls short of the Wannier centres.
    position = _hermitian_part(position, k_grid)
    orbitals = np.arange(len(crystal.centres))
    position[0, orbitals, orbitals] = crystal.centres
    source = f"EPW, from {k_grid} k and {q_grid} q points"
    material = Material(
        name=settings.prefix,
        lattice=lattice,
        atom_positions=crystal.atom_positions,
        masses=crystal.masses,
        centres=crystal.centres,
        filled_bands=_filled_bands(hamiltonian, k_grid, crystal.electrons, data.fermi_energy, files.data),
        spinors=crystal.spinors,
        electron_grid=k_grid,
        phonon_grid=q_grid,
        hamiltonian=_hermitian(hamiltonian, _hermitian_part(hamiltonian, k_grid), files.data),
        position=position,
        force_constants=_hermitian(springs, _hermitian_part(springs, q_grid), files.data).real,
        vertex=_hermitian(vertex, hermitian_vertex(vertex, k_grid, q_grid), files.vertex),
        dielectric_tensor=data.dielectric_tensor,
        born_charges=data.born_charges,
        quasiparticle_gap=None,
        origin={
            "bands": f"DFT, {len(crystal.centres)} {'spinor' if crystal.spinors else 'spinless'} Wannier functions",
            "phonons": f"DFPT through {source}, with no long-range term",
            "files": ", ".join(f"{path.name} (SHA-256 {_digest(path)})" for path in files[1:]),
        },
    )
    _check_sum_rule(material, files.vertex)
    return material


def _find(folder: Path, name: str, *other_folders: Path) -> Path:
    for place in (folder, *other_folders):
        candidates = [place / name, *sorted(p for p in place.glob("*") if p.name.lower() == name.lower())]
        for path in candidates:
            if path.is_file():
                return path
    raise InputError(
        f"{folder}: holds no {name}. An import needs epw.x's input file, and the files that it writes with "
        "epwwrite = .true. and vme = .true."
    )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _fold(values: Complexes, axis: int, grid: Grid, lattice: Floats, path: Path) -> Complexes:
    """From EPW's Wigner-Seitz vectors, first index slowest, to the cells of the grid's supercell."""
    vectors, _ = nearest_images(grid, lattice, np.zeros((1, 3)))
    squares = ((vectors @ lattice) ** 2).sum(axis=1) / (lattice[0] @ lattice[0])
    equivalent = grid.number(vectors)[:, None] == grid.number(vectors)
    vectors = vectors[squares < np.where(equivalent, squares, np.inf).min(axis=1) + 1e-6]  # EPW's test for a tie
    if len(vectors) != values.shape[axis]:
        raise InputError(
            f"{path}: has {values.shape[axis]} lattice vectors, but the {grid} grid of the input file has "
            f"{len(vectors)}; they belong to different runs"
        )
    cells = grid.number(vectors[np.lexsort(vectors.T[::-1])])
    folded = values.take(np.unique(cells, return_index=True)[1], axis=axis)
    if np.abs(folded.take(cells, axis=axis) - values).max() > 1e-4 * np.abs(values).max():
        raise InputError(
            f"{path}: values at equivalent lattice vectors of the {grid} grid differ; "
            "the file is damaged or belongs to another run"
        )
    return folded


def _hermitian_part(values: Complexes, grid: Grid) -> Complexes:
    """The mean of ⟨m 0|A|n R⟩ and ⟨n 0|A|m −R⟩*, for `values` (R, m, n, ...)."""
    return (values + values[grid.minus[0]].conj().swapaxes(1, 2)) / 2


def _hermitian(values: Complexes, symmetrised: Complexes, path: Path) -> Complexes:
    norm = np.linalg.norm(values)
    if norm == 0:
        raise InputError(f"{path}: an array in it is all zeros; epw.x did not finish writing it")
    error = np.linalg.norm(values - symmetrised) / norm
    if error > NOT_HERMITIAN:
        raise InputError(f"{path}: is {error:.0%} away from Hermitian; the file is damaged or belongs to another run")
    return symmetrised


def _filled_bands(hamiltonian: Complexes, grid: Grid, electrons: float, fermi_energy: float, path: Path) -> int:
    """The Wannier bands below the Fermi energy. The electrons cannot tell, since any band may be left out."""
    energies = np.linalg.eigvalsh(fourier_sum(grid.points, grid.steps, hamiltonian))
    filled = int((energies.min(axis=0) < fermi_energy + 1e-3).sum())
    top, bottom = energies[:, :filled].max(initial=-np.inf), energies[:, filled:].min(initial=np.inf)
    # pw.x puts the Fermi energy at the highest level of its own grid, which may miss the band's top.
    if not 0.01 < bottom - top < np.inf or top > fermi_energy + 0.5 or abs(electrons / 2 - round(electrons / 2)) > 1e-6:
        raise InputError(
            f"{path}: the Wannier bands have no gap at the Fermi energy, {fermi_energy:.3f} eV, with {electrons:g} "
            "electrons. The method needs a semiconductor, and Wannier bands on both sides of its gap"
        )
    return filled


def _check_sum_rule(material: Material, path: Path) -> None:
    residual = translation_residual(material)
    if residual > SUM_RULE:
        raise InputError(
            f"{path}: breaks the translational sum rule: moving the whole crystal shifts a band by "
            f"{residual:.2f} eV/Å (limit {SUM_RULE}). It is from an epw.x before Quantum ESPRESSO 7.1, which gets "
            "the 2D Coulomb cut-off wrong; or it belongs to another Wannierisation; or the frozen window does not "
            f"reach {BAND_EDGE:g} eV into the bands on both sides of the gap"
        )
