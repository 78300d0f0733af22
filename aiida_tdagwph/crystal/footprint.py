"""What Quantum ESPRESSO needs for a Material: memory and disk from its largest arrays, and time scaled from one run."""

import math
import warnings
from dataclasses import dataclass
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
_RELAXATION = 10  # scf runs; WSe2 took 7 from within 0.1% of its lattice constant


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


@dataclass(frozen=True)
class EspressoTimes:
    """The seconds of one core for each kind of job. `threshold` is ph.x's tr2_ph."""

    layer: Layer
    cutoff_ry: float
    spinors: bool
    electrons: int

    def scf(self, k: Grid) -> float:
        return self._scale * _SCF * irreducible_count(self.layer, k)

    def relaxation(self, k: Grid) -> float:
        return _RELAXATION * self.scf(k)

    def bands(self, k: Grid) -> float:
        return self._scale * _BANDS * len(k)

    def field(self, k: Grid, threshold: float) -> float:
        return self._response(3 * irreducible_count(self.layer, k), threshold)

    def phonons(self, k: Grid, q: Grid, threshold: float) -> float:
        """With the electric field at Γ."""
        solves = 3 * len(self.layer.symbols) * sum(response_counts(self.layer, k, q))
        return self._response(solves, threshold) + self.field(k, threshold)

    def vertex(self, k: Grid, q: Grid) -> float:
        return self._scale * _VERTEX * len(k) * len(q) * 3 * len(self.layer.symbols)

    def _response(self, solves: int, threshold: float) -> float:
        return self._scale * _RESPONSE * solves * max(math.log(threshold) / math.log(1e-13), 0.3)

    @property
    def _scale(self) -> float:
        volume, filled = abs(np.linalg.det(self.layer.lattice)) / BOHR**3, self.electrons / (1 if self.spinors else 2)
        coefficients = (1 + self.spinors) / 2 * volume / 891 * (self.cutoff_ry / 32) ** 1.5
        return float(coefficients * filled / 26 * (_FOURIER_SHARE + (1 - _FOURIER_SHARE) * filled / 26))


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
