"""The lattice vectors of EPW's arrays, in their order. Only from Quantum ESPRESSO 7.4 on does a file list them.

Each bond has the vectors that make it shortest, first index slowest. An array has those of all its bonds in turn,
each vector once. Without `use_ws` there is one bond, of zero length.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.formats.epw.input_file import EpwInput
from aiida_tdagwph.formats.epw.records import EpwCrystal, Numbers

TIE = 1e-6  # EPW's, for squared lengths in its own unit


class EpwVectors(NamedTuple):
    """The first three are (vector, 3)."""

    electrons: Integers
    phonons: Integers
    vertex: list[Integers]  # one for each rule that may have made them
    weights: Floats  # (vector, m, n) of the electrons' bonds. Without `use_ws`, m and n have one value.


def read_vectors(path: Path) -> EpwVectors:
    """Read wigner.fmt."""
    file = Numbers(path)
    *counts, orbitals, atoms = file.counts("the array sizes", 5)
    tables = [
        file.reals("the vectors", count, 4 + bonds)
        for count, bonds in zip(counts, (orbitals**2, atoms**2, orbitals * atoms), strict=True)
    ]
    file.finish()
    electrons, phonons, vertex = (table[:, :3].astype(np.int64) for table in tables)
    ties = tables[0][:, 4:].reshape(-1, orbitals, orbitals)
    return EpwVectors(electrons, phonons, [vertex], (ties > 0) / np.maximum(ties, 1))


def implied_vectors(settings: EpwInput, crystal: EpwCrystal) -> EpwVectors:
    """Those that epw.x builds for these settings."""
    centres, atoms = (crystal.centres, crystal.atom_positions) if settings.use_ws else np.zeros((2, 1, 3))
    midpoints = (centres[:, None] + centres) / 2
    # 6.7 measures the displaced atom from the midpoint of two orbitals, and later versions from the first.
    rules = [atoms - midpoints[:, :, None], atoms - centres[:, None]][crystal.layout > (6, 7) :]
    electrons, weights = _shortest(settings.electron_grid, crystal, centres - centres[:, None])
    return EpwVectors(
        electrons,
        _shortest(settings.phonon_grid, crystal, atoms - atoms[:, None])[0],
        [_shortest(settings.phonon_grid, crystal, offsets)[0] for offsets in rules],
        weights,
    )


def _shortest(grid: Grid, crystal: EpwCrystal, offsets: Floats) -> tuple[Integers, Floats]:
    """The vectors (vector, 3), and their weights (vector, ...) for the bonds `offsets` (..., 3)."""
    images = grid.steps[:, None] + (Grid((7, 7, 5)).steps - [3, 3, 2]) * grid.size  # (cell, image, 3)
    positions = images @ crystal.lattice
    found: dict[tuple[int, ...], Floats] = {}
    for bond in np.ndindex(offsets.shape[:-1]):
        squares = ((positions + offsets[bond]) ** 2).sum(axis=-1) / crystal.scale**2
        nearest = squares < squares.min(axis=1, keepdims=True) + TIE
        ties = nearest.sum(axis=1)
        for vector, count in sorted(zip(map(tuple, images[nearest].tolist()), ties.repeat(ties), strict=True)):
            found.setdefault(vector, np.zeros(offsets.shape[:-1]))[bond] = 1 / count
    return np.array(list(found)), np.array(list(found.values()))
