"""Whether force constants are those that ph.x computed, with no long-range term missing or added twice.

ph.x's dyn files tell, if they are at hand. If they were text, epwdata.fmt tells by itself: they had eight decimals and
it has about sixteen digits, so the whole matrix at an irreducible q has zeros after the eighth decimal.

Only the shortest q count, where a term is largest. Only blocks between two atoms count, since epw.x changes the others
to impose the acoustic sum rule.
"""

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import Grid, zone_distance
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.epw.records import EpwCrystal, EpwData
from aiida_tdagwph.formats.espresso.xml_files import numbers_in, read_xml
from aiida_tdagwph.formats.text import read_text
from aiida_tdagwph.units import BOHR, RYDBERG

MATRIX_STEP = 1e-8 * RYDBERG / BOHR**2  # eV/Å²; the last digit of a matrix in a text file
DIELECTRIC_DECIMALS = 12  # in a text file
_DECIMAL = r"-?\d*\.\d+(?:e[-+]?\d+)?"
SAME_MATRIX = 2 * MATRIX_STEP  # eV/Å²; real runs are within 1e-10
WHOLE_STEP = 0.01  # how far from a whole number of steps an element may be; real runs are within 1e-4


class Star(NamedTuple):
    """A dyn file of ph.x, as text or XML: the dynamical matrices of one star of q."""

    points: Floats  # (q, 3), Cartesian, in 2π over Quantum ESPRESSO's unit of length
    matrices: Complexes  # (q, atom·3, atom·3), eV/Å², not divided by the masses
    dielectric_tensor: Floats | None  # (3, 3); only the file of Γ may have it


def read_star(path: Path, atoms: int) -> Star:
    """Read a dyn file of a crystal with that many atoms."""
    text = read_text(path).lower()
    try:
        points, blocks, tensor = _xml_parts(path, atoms) if text.lstrip().startswith("<") else _text_parts(text, atoms)
    except ValueError as error:
        raise InputError(f"{path}: is truncated, or is not a dyn file of {atoms} atoms") from error
    matrices = blocks.swapaxes(2, 3).reshape(len(points), 3 * atoms, 3 * atoms)
    return Star(points, matrices * RYDBERG / BOHR**2, tensor)


def _text_parts(text: str, atoms: int) -> tuple[Floats, Complexes, Floats | None]:
    """The points, the blocks (q, atom, atom, 3, 3) in Ry/bohr², and the dielectric tensor."""

    def after(title: str, count: int) -> Floats:
        rows = [re.findall(_DECIMAL, part)[:count] for part in re.split(title, text)[1:]]
        return np.array(rows, dtype=float).reshape(len(rows), count)

    rows = after(r"dynamical +matrix in cartesian axes", 3 + 18 * atoms**2)
    tensors = after("dielectric tensor:", 9).reshape(-1, 3, 3)
    blocks = rows[:, 3::2] + 1j * rows[:, 4::2]
    return rows[:, :3], blocks.reshape(len(rows), atoms, atoms, 3, 3), next(iter(tensors), None)


def _xml_parts(path: Path, atoms: int) -> tuple[Floats, Complexes, Floats | None]:
    """The same. Here the first index of a tensor runs fastest."""
    root = read_xml(path)
    members = [element for element in root if element.tag.startswith("DYNAMICAL_MAT_.")]
    points = np.array([numbers_in(member.findtext("Q_POINT")) for member in members]).reshape(len(members), 3)
    tags = [f"PHI.{first + 1}.{second + 1}" for first, second in np.ndindex(atoms, atoms)]
    pairs = np.array([numbers_in(member.findtext(tag)) for member in members for tag in tags])
    blocks = pairs.view(complex).reshape(len(members), atoms, atoms, 3, 3)
    tensor = numbers_in(root.findtext("DIELECTRIC_PROPERTIES/EPSILON"))
    return points, blocks.swapaxes(3, 4), tensor.reshape(3, 3).T if tensor.size else None


@dataclass(frozen=True, eq=False)
class PhMatrices:
    """What is known of the matrices that epw.x read."""

    shortest: Integers  # the numbers of the shortest q but Γ
    stored: list[tuple[int, Complexes]]  # from dyn files: the number of one of those q, and its matrix
    rounded: bool  # whether the files were text

    def confirmation(self, choices: Sequence[Iterable[Complexes]]) -> str | None:
        """What bears out one of the `choices`, which list the possible matrices at each q of the grid."""
        for q, stored in self.stored:
            if any(np.abs(_between_atoms(matrix - stored)).max() < SAME_MATRIX for matrix in choices[q]):
                return "ph.x's dyn files"
        if self.rounded and any(_is_rounded(matrix) for q in self.shortest for matrix in choices[q]):
            return "ph.x's last digits"
        return None


def find_ph_matrices(folders: Iterable[Path], crystal: EpwCrystal, data: EpwData, grid: Grid) -> PhMatrices | None:
    """None if nothing is known. A folder's dyn files count if one has the dielectric tensor of epwdata.fmt."""
    tensor = data.dielectric_tensor
    if len(grid) == 1 or len(crystal.masses) == 1 or not tensor.any():
        return None
    lengths = zone_distance(grid.points, np.zeros((1, 3)), crystal.lattice)[:, 0]
    shortest = np.flatnonzero(np.isclose(lengths, np.sort(lengths)[1], rtol=1e-4))
    stored: list[tuple[int, Complexes]] = []
    for folder in folders:
        stars = _stars(folder, len(crystal.masses))
        tensors = [star.dielectric_tensor for star in stars if star.dielectric_tensor is not None]
        if any(np.allclose(other, tensor, rtol=0, atol=1e-11) for other in tensors):
            for star in stars:
                points = star.points @ crystal.lattice.T / crystal.scale
                members, places = np.nonzero(zone_distance(points, grid.points[shortest], crystal.lattice) < 1e-5)
                stored += zip(shortest[places].tolist(), star.matrices[members], strict=True)
    rounded = _has_decimals(tensor, DIELECTRIC_DECIMALS) and not _has_decimals(tensor, DIELECTRIC_DECIMALS - 2)
    return PhMatrices(shortest, stored, rounded) if stored or rounded else None


def _stars(folder: Path, atoms: int) -> list[Star]:
    """Under the names that ph.x or epw.x gives them. An import does not need them, so a damaged one is passed over."""
    stars = []
    with contextlib.suppress(OSError):
        for path in sorted(folder.iterdir()):
            if re.search(r"(dyn|matrix)[-_q]*\d+(\.xml)?$", path.name, re.IGNORECASE) and path.is_file():
                with contextlib.suppress(InputError):
                    stars.append(read_star(path, atoms))
    return [star for star in stars if len(star.points)]


def _has_decimals(values: Floats, count: int) -> bool:
    return all(float(f"{value:.{count}f}") == value for value in values.flat)


def _between_atoms(matrix: Complexes) -> Complexes:
    atoms = np.arange(len(matrix)) // 3
    return matrix[atoms[:, None] != atoms]


def _is_rounded(matrix: Complexes) -> bool:
    steps = _between_atoms(matrix) / MATRIX_STEP
    return bool(np.abs(steps - np.round(steps)).max() < WHOLE_STEP)
