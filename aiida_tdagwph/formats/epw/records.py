"""The records of EPW's Wannier-basis files, as Quantum ESPRESSO 6.7 to 7.5 write them, in our units.

Arrays in real space come back with one entry per Wigner-Seitz vector, which `vectors.py` tells.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.text import read_text
from aiida_tdagwph.memory import require_memory
from aiida_tdagwph.units import BOHR, RYDBERG, RYDBERG_MASS

_SPECIES = 10  # the length of Quantum ESPRESSO's list of masses
# What crystal.fmt has gained: 7.3 the cut-off's flag and a length, 7.4 the skipped bands, 7.5 two for the smearing.
_ADDED_VALUES = {0: (6, 7), 2: (7, 3), 3: (7, 4), 5: (7, 5)}


class Numbers:
    """The values of a list-directed Fortran file, taken in order. Compilers break its lines differently."""

    def __init__(self, path: Path) -> None:
        self.path, self._taken = path, 0
        text = read_text(path).upper()
        if not text.rstrip(" ").endswith(("\n", ")")):
            raise InputError(f"{path}: ends in the middle of a line, so it is truncated")
        self._words = re.sub(r"(?<=\d)D(?=[-+]?\d)", "E", text).translate(str.maketrans("(),", "   ")).split()

    def words(self, count: int, record: str) -> list[str]:
        words = self._words[self._taken : self._taken + count]
        self._taken += count
        if len(words) < count:
            raise InputError(
                f"{self.path}: ends within {record}, after {len(words)} of its {count} values; "
                "it is truncated or belongs to another run"
            )
        return words

    def reals(self, record: str, *shape: int) -> Floats:
        words = self.words(math.prod(shape), record)
        try:
            values = np.array(words, dtype=float).reshape(shape)
        except ValueError as error:
            raise self.unexpected(f"{record} should be numbers ({error})") from error
        if not np.isfinite(values).all():
            raise InputError(f"{self.path}: there is NaN or infinity in {record}")
        return values

    def counts(self, record: str, count: int) -> list[int]:
        values = self.reals(record, count)
        if (values % 1).any() or (values < 1).any():
            raise self.unexpected(f"{record} should be positive whole numbers")
        return [int(value) for value in values]

    def complexes(self, record: str, *shape: int) -> Complexes:
        return self.reals(record, *shape, 2).view(complex)[..., 0]

    def flag(self, record: str) -> bool:
        (word,) = self.words(1, record)
        if word not in ("T", "F"):
            raise self.unexpected(f"{record} is not where it belongs")
        return word == "T"

    @property
    def left(self) -> int:
        return len(self._words) - self._taken

    def finish(self) -> None:
        if self.left:
            raise self.unexpected(f"it has {self.left} values too many")

    def unexpected(self, what: str) -> InputError:
        return InputError(
            f"{self.path}: {what}; it belongs to another run, or is not in a format of Quantum ESPRESSO 6.7 to 7.5"
        )


@dataclass(frozen=True, eq=False)
class EpwData:
    """epwdata.fmt."""

    fermi_energy: float  # eV
    vertex_vectors: int
    born_charges: Floats  # (atom, 3, 3), e
    dielectric_tensor: Floats  # (3, 3)
    hamiltonian: Complexes  # (R, m, n), eV
    force_constants: Complexes  # (P, atom·3, atom·3), eV/Å²


@dataclass(frozen=True, eq=False)
class EpwCrystal:
    """crystal.fmt."""

    electrons: float
    lattice: Floats  # (3, 3), Å
    atom_positions: Floats  # (atom, 3), Å
    masses: Floats  # (atom,), daltons
    spinors: bool
    centres: Floats  # (orbital, 3), Å
    scale: float  # Å; Quantum ESPRESSO's unit of length
    layout: tuple[int, int]  # the first version that writes these records
    isolated_slab: bool  # whether system_2d = 'dipole_sh' took the slab to be alone
    separation: float  # Å; L of system_2d = 'dipole_sp' or 'quadrupole', and otherwise zero


def read_data(path: Path) -> EpwData:
    """Read epwdata.fmt."""
    file = Numbers(path)
    fermi_energy = float(file.reals("the Fermi energy")) * RYDBERG
    orbitals, electron_vectors, modes, phonon_vectors, vertex_vectors = file.counts("the array sizes", 5)
    charges, dielectric = file.reals("the Born charges", modes // 3, 3, 3), file.reals("the dielectric tensor", 3, 3)
    hamiltonian = file.complexes("the Hamiltonian", orbitals, orbitals, electron_vectors)
    force_constants = file.complexes("the force constants", modes, modes, phonon_vectors)
    file.finish()
    return EpwData(
        fermi_energy,
        vertex_vectors,
        charges.swapaxes(1, 2),
        dielectric.T,
        np.moveaxis(hamiltonian, 2, 0) * RYDBERG,
        np.moveaxis(force_constants, 2, 0) * RYDBERG / BOHR**2,
    )


def read_crystal(path: Path, data: EpwData) -> EpwCrystal:
    """Read crystal.fmt."""
    file = Numbers(path)
    atoms, modes = file.counts("the numbers of atoms and modes", 2)
    if not modes == 3 * atoms == data.force_constants.shape[1]:
        raise file.unexpected(f"it has {atoms} atoms, and epwdata.fmt {data.force_constants.shape[1]} modes")
    added = file.left - (22 + _SPECIES + 4 * atoms + 3 * data.hamiltonian.shape[1])
    if added > 0 and added not in _ADDED_VALUES:
        raise file.unexpected("it has more values than its sizes call for")
    layout = _ADDED_VALUES[max(added, 0)]
    electrons = float(file.reals("the number of electrons", 1 + (layout >= (7, 4)))[0])
    lattice, inverse = file.reals("the lattice", 3, 3), file.reals("the reciprocal lattice", 3, 3)
    if not np.allclose(lattice @ inverse.T, np.eye(3), atol=1e-6):
        raise file.unexpected("its lattice and its reciprocal lattice disagree")
    scale = file.reals("the volume and the lattice constant", 2)[1] * BOHR
    positions, masses = file.reals("the atoms", atoms, 3), file.reals("the masses", _SPECIES)
    species, spinors = np.array(file.counts("the species", atoms)), file.flag("the spinor flag")
    if species.max() > _SPECIES:
        raise file.unexpected("the species are not where they belong")
    isolated_slab = layout >= (7, 3) and file.flag("the flag of the 2D cut-off")
    centres = file.reals("the Wannier centres", data.hamiltonian.shape[1], 3)
    ending = file.reals("the settings at its end", file.left)
    return EpwCrystal(
        electrons,
        lattice * scale,
        positions * scale,
        masses[species - 1] * RYDBERG_MASS,
        spinors,
        centres * scale,
        float(scale),
        layout,
        isolated_slab,
        float(ending[0]) * BOHR if len(ending) else 0.0,
    )


def read_position(path: Path, data: EpwData, crystal: EpwCrystal) -> tuple[Complexes, Complexes]:
    """Read vmedata.fmt, which despite its name holds the position operator: (R, m, n, 3), Å.

    From 7.3 on it has a second form of that operator, which is zero unless the run had quadrupoles.
    """
    vectors, orbitals, _ = data.hamiltonian.shape
    file = Numbers(path)
    position = file.complexes("the position matrix", orbitals, orbitals, vectors, 3, 1 + (crystal.layout >= (7, 3)))
    file.finish()
    position = np.moveaxis(position, 2, 0) * BOHR
    return position[..., 0], position[..., 1:].sum(axis=-1)


def read_quadrupoles(path: Path, atoms: int) -> Floats:
    """Read quadrupole.fmt: (atom, 3 displacements, 3, 3), e Å. Like epw.x, skip the title and what follows a row."""
    rows = [line.replace(",", " ").split()[:8] for line in read_text(path).upper().splitlines() if line.strip()]
    try:
        table = np.array([[word.replace("D", "E") for word in row] for row in rows[1 : 3 * atoms + 1]], dtype=float)
    except ValueError:
        table = np.zeros(0)
    labels = [(atom + 1, axis + 1) for atom in range(atoms) for axis in range(3)]
    if table.shape != (3 * atoms, 8) or sorted(map(tuple, table[:, :2])) != labels or not np.isfinite(table).all():
        raise InputError(
            f"{path}: must have a title and then one row for each of {atoms} atoms and 3 directions, with "
            "the atom, the direction, Qxx, Qyy, Qzz, Qyz, Qxz and Qxy"
        )
    return quadrupole_tensors(table[np.lexsort((table[:, 1], table[:, 0])), 2:])


def quadrupole_tensors(rows: Floats) -> Floats:
    """(atom, 3 displacements, 3, 3) in e Å, from epw.x's rows (atom·3, 6) of xx, yy, zz, yz, xz and xy in e bohr."""
    return rows[:, [0, 5, 4, 5, 1, 3, 4, 3, 2]].reshape(-1, 3, 3, 3) * BOHR


def read_vertex(path: Path, data: EpwData) -> Complexes:
    """Read PREFIX.epmatwp: (P, atom·3, R, m, n), eV/Å."""
    shape = (data.vertex_vectors, data.force_constants.shape[1], *data.hamiltonian.shape)
    expected, found = 16 * math.prod(shape), path.stat().st_size
    if found != expected:
        raise InputError(
            f"{path}: has {found} bytes, but the sizes in epwdata.fmt call for {expected}; "
            "it is truncated or belongs to another run"
        )
    require_memory(6 * expected, f"importing {path.name}")
    vertex = np.fromfile(path, dtype="<c16").reshape(shape)
    if not np.isfinite(vertex).all():
        raise InputError(f"{path}: there is NaN or infinity in the vertex")
    return vertex.swapaxes(-1, -2) * (RYDBERG / BOHR)


def read_rotation(path: Path, points: int, bands: int, orbitals: int) -> Complexes:
    """Read PREFIX.ukk: ⟨band k|orbital k⟩ (k, band, orbital), in pw.x's order, and zero for the bands left out."""
    text = read_text(path)
    flags = np.array(re.findall(r"\b[TF]\b", text.upper().rpartition(")")[2])) == "T"
    try:
        values = np.array(re.findall(r"\(([^,()]+),([^,()]+)\)", text), dtype=float).view(complex)
    except ValueError as error:
        raise InputError(f"{path}: is damaged: {error}") from error
    # The header differs between versions. The flags at the end tell the same: the window at each k, and the bands.
    kept = np.flatnonzero(~flags[-bands:])
    if len(flags) != points * len(kept) + bands or values.size != points * len(kept) * orbitals:
        raise MismatchError(f"{path}: is truncated, or not of {orbitals} functions from {bands} bands at {points} k")
    rotation = np.zeros((points, bands, orbitals), dtype=complex)
    windows = flags[:-bands].reshape(points, -1)
    for k, (window, packed) in enumerate(zip(windows, np.split(values, points), strict=True)):
        rotation[k, kept[window]] = packed.reshape(-1, orbitals)[: window.sum()]
    return rotation
