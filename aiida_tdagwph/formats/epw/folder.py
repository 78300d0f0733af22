"""A Material from the folder of an epw.x run, after checking that its files belong together."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.electrons.basis_check import check_basis, rotations
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.phonons.vertex import check_sum_rule, hermitian_vertex
from aiida_tdagwph.crystal.phonons.vertex_symmetry import FATAL, check_vertex_symmetry
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.epw import records as epw_records
from aiida_tdagwph.formats.epw.history import Profile, largest, read_history, tied_files
from aiida_tdagwph.formats.epw.input_file import read_epw_input
from aiida_tdagwph.formats.epw.ph_matrices import find_ph_matrices
from aiida_tdagwph.formats.epw.polar_term import PolarTerm, Quadrupoles
from aiida_tdagwph.formats.epw.removed_term import removed_term
from aiida_tdagwph.formats.epw.vectors import EpwVectors, implied_vectors, read_vectors
from aiida_tdagwph.formats.text import look_for
from aiida_tdagwph.units import BOHR, RYDBERG

NOT_HERMITIAN = 0.02  # of the norm; converged DFPT leaves about 1e-4
RESTORED_ASYMMETRY = 0.01  # the limit for a vertex that got a term back, which may have been the wrong one


class EpwFiles(NamedTuple):
    input: Path
    data: Path
    crystal: Path
    position: Path
    vertex: Path
    vectors: Path | None
    quadrupoles: Path | None


def find_epw_files(folder: Path, input_file: Path | None = None, vertex: Path | None = None) -> EpwFiles:
    """The files of a run, in any letter case. PREFIX.epmatwp may also be in the run's outdir."""
    input_file = input_file or _find(folder, "epw.in")
    settings = read_epw_input(input_file)
    data, crystal, position = (_find(folder, name) for name in ("epwdata.fmt", "crystal.fmt", "vmedata.fmt"))
    vertex = vertex or _find(folder, f"{settings.prefix}.epmatwp", folder / settings.outdir)
    optional = (look_for(name, folder) for name in ("wigner.fmt", "quadrupole.fmt"))
    return EpwFiles(input_file, data, crystal, position, vertex, *optional)


def read_epw(files: EpwFiles, own_vertex: bool = True) -> Material:
    """The Material, with the DFT gap, and with the long-range term if the run has Born charges.

    Without `own_vertex`, the vertex may be from another calculation in the run's Wannier basis.
    """
    folder = files.data.parent
    history = read_history(folder, files.input)
    settings = history.settings
    data = epw_records.read_data(files.data)
    crystal = epw_records.read_crystal(files.crystal, data)
    lattice, k_grid, q_grid = crystal.lattice, settings.electron_grid, settings.phonon_grid
    if k_grid.size[2] != 1:
        raise InputError(f"{files.input}: the k grid is {k_grid}; only monolayers, with nk3 = 1, can be imported")
    if not data.force_constants.any():
        raise InputError(f"{files.data}: its force constants are all zero, as after a run with lifc; run epw.x without")

    vectors = implied_vectors(settings, crystal) if files.vectors is None else read_vectors(files.vectors)
    hamiltonian = _fold(data.hamiltonian, 0, k_grid, [vectors.electrons], files.data)
    springs = _fold(data.force_constants, 0, q_grid, [vectors.phonons], files.data)
    position, quadrupole_position = epw_records.read_position(files.position, data, crystal)
    vertex = epw_records.read_vertex(files.vertex, data)
    profiles = [
        Profile(files.crystal, "decay.H", 0, np.linalg.norm(vectors.electrons @ lattice, axis=1)),
        Profile(files.data, "decay.H", 1, largest(data.hamiltonian) / RYDBERG),
        Profile(files.data, "decay.dynmat", 1, largest(data.force_constants) * BOHR**2 / RYDBERG),
        Profile(files.position, "decay.v", 1, largest(position) / BOHR),
        Profile(files.position, "decay.r", 1, largest(quadrupole_position) / BOHR),
        *[Profile(files.vertex, "decay.epmatp", 1, largest(vertex) * BOHR / RYDBERG)] * own_vertex,
    ]
    position = _fold(position, 0, k_grid, [vectors.electrons], files.position)
    vertex = _fold(vertex, 0, q_grid, vectors.vertex, files.vertex)
    vertex = _fold(vertex, 2, k_grid, [vectors.electrons], files.vertex)
    tied = tied_files(folder, profiles)
    history = history.of(crystal)

    # EPW's finite differences give a position operator that is not quite Hermitian and whose diagonal
    # falls short of the Wannier centres.
    position = _hermitian_part(position, k_grid)
    orbitals = np.arange(len(crystal.centres))
    position[0, orbitals, orbitals] = crystal.centres
    spreads = history.spreads(crystal)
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
        force_constants=springs.real,
        vertex=vertex,
        dielectric_tensor=data.dielectric_tensor,
        born_charges=data.born_charges,
        quasiparticle_gap=None,
        origin={},
        long_range=bool(data.born_charges.any()),
    )
    check_basis(material, spreads, str(files.data))

    quadrupoles = _quadrupoles(files, quadrupole_position, vectors, material)
    ph = find_ph_matrices([folder / settings.dvscf_dir, folder], crystal, data, q_grid)
    template = PolarTerm("no", crystal, data, q_grid, quadrupoles)
    finding = removed_term(material, springs, template, history, ph, one_run={files.data, files.vertex} <= tied)
    term = finding.term
    if term is not None:
        springs, vertex = term.restored_springs(springs, rotations(material)), term.restored_vertex(vertex)
    changes = np.abs(vertex - material.vertex).max(), np.abs(springs.real - material.force_constants).max()
    restoration = finding.describe(*changes)
    material = replace(
        material,
        force_constants=_hermitian(springs, _hermitian_part(springs, q_grid), files.data).real,
        vertex=_hermitian(vertex, hermitian_vertex(vertex, k_grid, q_grid), files.vertex),
        origin=_origin(files, material, spreads, restoration, tied, quadrupoles is not None),
    )
    check_sum_rule(material, str(files.vertex))
    check_vertex_symmetry(material, str(files.vertex), FATAL if term is None else RESTORED_ASYMMETRY)
    if (crystal.separation or quadrupoles) and material.screening_length and not material.long_range:
        warn(
            f"{files.data}: has no Born charges, since {'system_2d' if crystal.separation else 'a quadrupole.fmt'} "
            "without lpolar erases them; the long-range term is off, unless --dielectric gives them"
        )
    return material


def _quadrupoles(files: EpwFiles, position: Complexes, vectors: EpwVectors, material: Material) -> Quadrupoles | None:
    """A quadrupole.fmt counts only if the run that wrote the files used it, and then `position` is not zero."""
    if not position.any():
        return None
    if files.quadrupoles is None:
        raise InputError(
            f"{files.position}: is from a run with quadrupoles, whose term must be added back; "
            "put that run's quadrupole.fmt beside it. The run's log lists its values"
        )
    folded = np.zeros_like(material.position)
    # This matrix differs between equivalent vectors, so it needs the weights of epw.x, which it takes transposed.
    weighted = position * vectors.weights.swapaxes(1, 2)[..., None]
    np.add.at(folded, material.electron_grid.number(vectors.electrons), weighted)
    return Quadrupoles(epw_records.read_quadrupoles(files.quadrupoles, len(material.masses)), folded)


def _origin(
    files: EpwFiles, material: Material, spreads: Floats | None, restoration: str, tied: set[Path], quadrupoles: bool
) -> dict[str, str]:
    functions = f"{len(material.centres)} {'spinor' if material.spinors else 'spinless'} Wannier functions"
    grids = f"{material.electron_grid} k and {material.phonon_grid} q points"
    sources = [files.data, files.crystal, files.position, files.vertex]
    notes = ["the decay files show them to be of one run"] * (tied == set(sources))
    if files.quadrupoles is not None and quadrupoles:
        sources.append(files.quadrupoles)
    elif files.quadrupoles is not None:
        notes.append(f"the run did not use {files.quadrupoles.name}")
    return {
        "bands": f"DFT, {functions}" + ("" if spreads is None else f" with spreads of up to {spreads.max():.1f} Å²"),
        "phonons": f"DFPT through EPW, from {grids}, {restoration}",
        "files": "; ".join([", ".join(f"{path.name} (SHA-256 {digest(path)})" for path in sources), *notes]),
    }


def _find(folder: Path, name: str, *other_folders: Path) -> Path:
    if path := look_for(name, folder, *other_folders):
        return path
    raise InputError(
        f"{folder}: holds no {name}. An import needs epw.x's input file, and the files that it writes with "
        "epwwrite = .true. and vme at its default"
    )


def digest(path: Path) -> str:
    """As a Material's origin names a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _fold(values: Complexes, axis: int, grid: Grid, candidates: list[Integers], path: Path) -> Complexes:
    """From EPW's vectors to the cells of the grid's supercell. Vectors of one cell must hold equal values."""
    fitting = [grid.number(vectors) for vectors in candidates if len(vectors) == values.shape[axis]]
    if not fitting:
        raise InputError(
            f"{path}: has {values.shape[axis]} lattice vectors, but the {grid} grid of the input file has "
            f"{len(candidates[0])}; they belong to different runs, or use_ws was set otherwise"
        )
    for cells in fitting:
        folded = values.take(np.unique(cells, return_index=True)[1], axis=axis)
        whole = folded.shape[axis] == len(grid)
        if whole and np.abs(folded.take(cells, axis=axis) - values).max() <= 1e-4 * np.abs(values).max():
            return folded
    raise InputError(
        f"{path}: values at equivalent lattice vectors of the {grid} grid differ; "
        "the file is damaged or belongs to another run"
    )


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
