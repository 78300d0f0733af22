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
    """Each is (vector, 3)."""

    electrons: Integers
    phonons: Integers
    vertex: list[Integers]  # one for each rule that may have made them


def read_vectors(path: Path) -> EpwVectors:
    """Read wigner.fmt. Its weights are not needed, since the arrays are stored without them."""
    file = Numbers(path)
    *counts, orbitals, atoms = file.counts("the array sizes", 5)
    electrons, phonons, vertex = (
        file.reals("the vectors", count, 4 + weights)[:, :3].astype(np.int64)
        for count, weights in zip(counts, (orbitals**2, atoms**2, orbitals * atoms), strict=True)
    )
    file.finish()
    return EpwVectors(electrons, phonons, [vertex])


def implied_vectors(settings: EpwInput, crystal: EpwCrystal) -> EpwVectors:
    """Those that epw.x builds for these settings."""
    centres, atoms = (crystal.centres, crystal.atom_positions) if settings.use_ws else np.zeros((2, 1, 3))
    midpoints = (centres[:, None] + centres) / 2
    # 6.7 measures the displaced atom from the midpoint of two orbitals, and later versions from the first.
    rules = [atoms - midpoints[:, :, None], atoms - centres[:, None]][crystal.layout > (6, 7) :]
    return EpwVectors(
        _shortest(settings.electron_grid, crystal, centres - centres[:, None]),
        _shortest(settings.phonon_grid, crystal, atoms - atoms[:, None]),
        [_shortest(settings.phonon_grid, crystal, offsets) for offsets in rules],
    )


def _shortest(grid: Grid, crystal: EpwCrystal, offsets: Floats) -> Integers:
    images = grid.steps[:, None] + (Grid((7, 7, 5)).steps - [3, 3, 2]) * grid.size  # (cell, image, 3)
    positions, found = images @ crystal.lattice, {}
    for offset in offsets.reshape(-1, 3):
        squares = ((positions + offset) ** 2).sum(axis=-1) / crystal.scale**2
        nearest = images[squares < squares.min(axis=1, keepdims=True) + TIE]
        found.update(dict.fromkeys(sorted(map(tuple, nearest.tolist()))))
    return np.array(list(found))
