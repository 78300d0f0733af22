"""What Quantum ESPRESSO needs for a Material: memory and disk from its largest arrays, and time scaled from one run."""

import math
import warnings
from typing import Any

import numpy as np
import spglib

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import Layer
from aiida_tdagwph.units import BOHR

PROGRAM = 0.15e9  # bytes of a program, its libraries and its pseudopotentials
# Seconds of one core for WSe2 with spinors at 32 Ry, in a cell of 891 bohr³, with 26 filled bands.
_SCF, _BANDS = 7.4, 1.85  # for each k
_RESPONSE = 8.2  # of ph.x, for each k and perturbation, to a tr2_ph of 1e-13
_VERTEX = 0.18  # of epw.x, for each k, q and mode
_FOURIER_SHARE = 0.7  # the rest is products of bands and projectors, which grow with the electrons once more
_RELAXATION = 15  # scf runs, as a guess


def _spglib_cell(layer: Layer) -> Any:
    numbers = [layer.symbols.index(symbol) for symbol in layer.symbols]
    return layer.lattice, layer.positions @ np.linalg.inv(layer.lattice), numbers


def _irreducible_points(layer: Layer, grid: Grid) -> Floats:
    with warnings.catch_warnings(action="ignore"):
        found = spglib.get_ir_reciprocal_mesh(grid.size, _spglib_cell(layer))
    return grid.points if found is None else found[1][np.unique(found[0])] / np.array(grid.size)


def irreducible_count(layer: Layer, grid: Grid) -> int:
    """The points of a grid that symmetry and time reversal do not relate."""
    return len(_irreducible_points(layer, grid))


def response_counts(layer: Layer, k: Grid, q: Grid) -> list[int]:
    """For each irreducible q, the k that ph.x solves at: those that the small group of q does not relate."""
    counts = []
    with warnings.catch_warnings(action="ignore"):
        symmetry = spglib.get_symmetry(_spglib_cell(layer))
        rotations = np.eye(3, dtype=np.intc)[None] if symmetry is None else symmetry["rotations"]
        for point in _irreducible_points(layer, q):
            found = spglib.get_stabilized_reciprocal_mesh(
                k.size, rotations, is_time_reversal=not point.any(), qpoints=[point]
            )
            counts.append(len(k) if found is None else len(set(found[0])))
    return counts


def espresso_seconds(
    layer: Layer, cutoff_ry: float, spinors: bool, filled: int, k: Grid, q: Grid, threshold: float, relax: bool
) -> float:
    """Of one core, for all the jobs of a Material. `threshold` is ph.x's tr2_ph."""
    volume, modes = abs(np.linalg.det(layer.lattice)) / BOHR**3, 3 * len(layer.symbols)
    coefficients = (1 + spinors) / 2 * volume / 891 * (cutoff_ry / 32) ** 1.5
    scale = coefficients * filled / 26 * (_FOURIER_SHARE + (1 - _FOURIER_SHARE) * filled / 26)
    ground, counts = irreducible_count(layer, k), response_counts(layer, k, q)
    solves = modes * sum(counts) + 3 * ground  # with the electric field at Γ
    iterations = max(math.log(threshold) / math.log(1e-13), 0.3)
    electrons = _SCF * ground * (2 + _RELAXATION * relax) + _BANDS * len(k)
    return scale * (electrons + _RESPONSE * solves * iterations + _VERTEX * len(k) * len(q) * modes)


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
