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

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import Grid, zone_distance
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.epw.records import EpwCrystal, EpwData
from aiida_tdagwph.formats.espresso.dynamical_matrices import DIELECTRIC_DECIMALS, MATRIX_STEP, Star, read_star

SAME_MATRIX = 2 * MATRIX_STEP  # eV/Å²; real runs are within 1e-10
WHOLE_STEP = 0.01  # how far from a whole number of steps an element may be; real runs are within 1e-4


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
