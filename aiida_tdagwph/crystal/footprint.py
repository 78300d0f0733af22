"""The memory and the disk that Quantum ESPRESSO needs for a Material, from the sizes of its largest arrays."""

import math
import warnings

import numpy as np
import spglib

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import Layer
from aiida_tdagwph.units import BOHR

PROGRAM = 0.15e9  # bytes of a program, its libraries and its pseudopotentials


def irreducible_count(layer: Layer, grid: Grid) -> int:
    """The points of a grid that symmetry and time reversal do not relate."""
    numbers = [layer.symbols.index(symbol) for symbol in layer.symbols]
    cell = layer.lattice, layer.positions @ np.linalg.inv(layer.lattice), numbers
    with warnings.catch_warnings(action="ignore"):
        found = spglib.get_ir_reciprocal_mesh(grid.size, cell)  # type: ignore[arg-type]
    return len(grid) if found is None else len(set(found[0]))


def espresso_footprint(
    layer: Layer, cutoff_ry: float, spinors: bool, filled: int, bands: int, functions: int, k: Grid, q: Grid
) -> tuple[float, float, float]:
    """Bytes: the largest job's memory on one rank, all the jobs' folders, and what AiiDA stores."""
    volume, modes = abs(np.linalg.det(layer.lattice)) / BOHR**3, 3 * len(layer.symbols)
    state = 16 * (1 + spinors) * volume * cutoff_ry**1.5 / (6 * math.pi**2)
    potential = 16 * (1 + 3 * spinors) * volume * (2 * math.sqrt(cutoff_ry) / math.pi) ** 3
    vertex, points = 16 * functions**2 * len(k) * len(q) * modes, irreducible_count(layer, q)
    ground, full = state * filled * irreducible_count(layer, k), state * bands * len(k)
    phonons = points * (2 * ground + 2 * state * filled * len(k) + 2 * modes * potential)
    memory = PROGRAM + max(4 * vertex * (bands / functions) ** 2, 20 * state * bands + 4 * modes * potential)
    return memory, 3 * ground + 3 * full + phonons + 3 * vertex, 0.1 * vertex + 5e6
