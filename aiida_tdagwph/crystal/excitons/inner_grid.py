"""The Bethe-Salpeter equation on every second or third k of a fine grid.

An exciton's momentum Q needs a fine grid, but the sum over k inside it converges as soon as the supercell holds the
exciton. So the hole is put on an inner grid, with W cut off at half of that grid's supercell. Fourier interpolation in
the Wannier basis then gives the amplitude A(k, c, v) at the other k.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers, adjoint
from aiida_tdagwph.crystal.electrons.bands import BlochStates
from aiida_tdagwph.crystal.kernel.blocks import Pairs
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.system import System

DROPPED_ORBITALS = 1e-5  # the share of the bands' weight that the interpolation leaves out


def stride_of(side: int, smallest: int, multiple_of: int = 1) -> int:
    """The largest stride that divides a grid's `side`, and leaves at least `smallest` points."""
    return max((n for n in range(multiple_of, side // smallest + 1, multiple_of) if side % n == 0), default=multiple_of)


class InnerGrid:
    """The pairs whose hole is on the inner grid, in the order (k, c, v). Without orbitals it keeps every k."""

    def __init__(self, system: System, strides: tuple[int, ...]) -> None:
        self.system, self.strides, grid = system, strides, system.grid
        self.grid = Grid(tuple(side // stride for side, stride in zip(grid.size, strides, strict=True)))
        self.points: Integers = grid.number(self.grid.steps * strides)
        self.weight = math.prod(strides)  # the points of the fine grid that each stands for
        self.bands = system.conduction.shape[1], system.valence.shape[1]

    @classmethod
    def of(cls, system: System, smallest: int) -> Self:
        """The coarsest one with at least `smallest` points along each axis."""
        interpolable = system.kernel.orbitals is not None
        return cls(system, tuple(stride_of(side, smallest) if interpolable else 1 for side in system.grid.size))

    def pairs(self, q: int) -> Pairs:
        """The electron and the hole state of each pair, numbered as in the System."""
        k, c, v = np.indices((len(self.points), *self.bands)).reshape(3, -1)
        grid, holes = self.system.grid, self.points[k]
        return grid.number(grid.steps[holes] + grid.steps[q]) * self.bands[0] + c, holes * self.bands[1] + v

    def channels(self, q: int) -> list[Integers]:
        """The positions among `pairs` of each set that the kernel couples, in ascending order of energy."""
        pairs = self.pairs(q)
        order = np.argsort(self.system.pair_energies(*pairs), kind="stable")
        channels = self.system.kernel.channels(*pairs)[order]
        return [order[channels == channel] for channel in np.unique(channels)]

    def hamiltonian(self, q: int, positions: Integers) -> Complexes:
        """(pair, pair), eV, in single precision."""
        electrons, holes = (states[positions] for states in self.pairs(q))
        matrix = self.system.kernel.inner_block(q, (electrons, holes), self.grid)
        matrix[np.diag_indices(len(matrix))] += self.system.pair_energies(electrons, holes)
        return matrix

    def on_all_points(self, q: int, amplitudes: Complexes) -> Complexes:
        """(exciton, k, c, v) on the System's grid, from (exciton, pair). Norms change little."""
        inner = amplitudes.reshape(len(amplitudes), len(self.grid), *self.bands)
        if self.weight == 1:
            return inner
        grid, (conduction, valence) = self.system.grid, self._orbitals
        shifted, (across, along) = grid.number(grid.steps + grid.steps[q]), self._interpolators
        whole = np.zeros((len(inner), len(grid), *self.bands), dtype=np.complex64)
        for electrons in (vectors[shifted] for vectors in conduction):
            for holes in valence:
                sector = np.any(electrons[self.points, ..., None], 1) & np.any(holes[self.points, :, None], 1)
                for exciton in np.flatnonzero((np.abs(inner * sector) ** 2).sum(axis=(1, 2, 3)) > 1e-7):
                    waves = _products(_products(electrons[self.points], inner[exciton]), adjoint(holes[self.points]))
                    waves = along @ (across @ waves.reshape(across.shape[1], -1)).reshape(
                        len(across), along.shape[1], -1
                    )
                    waves = waves.reshape(len(grid), electrons.shape[1], holes.shape[1])
                    whole[exciton] += adjoint(electrons) @ (waves @ holes)
        return whole / np.float32(math.sqrt(self.weight))

    @cached_property
    def _orbitals(self) -> list[list[Complexes]]:
        orbitals = self.system.kernel.orbitals
        assert orbitals is not None
        return [leading_orbitals(states) for states in (orbitals.conduction, orbitals.valence)]

    @cached_property
    def _interpolators(self) -> list[Complexes]:
        """For each axis in the plane: (point, inner point). An exciton hardly reaches the supercell's corners."""
        matrices = []
        for side, inner in zip(self.system.grid.size[:2], self.grid.size[:2], strict=True):
            cells = np.arange(-(inner // 2), inner // 2 + 1)
            shares = np.where(2 * np.abs(cells) == inner, 0.5, 1.0) / inner
            turns = np.arange(side)[:, None] / side - np.arange(inner) / inner
            matrices.append((np.cos(2 * np.pi * turns[..., None] * cells) @ shares).astype(np.complex64))
        return matrices


def _products(left: Complexes, right: Complexes) -> Complexes:
    """A stack of matrix products with a short inner axis, for which BLAS is slow."""
    return sum((left[..., n, None] * right[:, None, n] for n in range(1, left.shape[2])), left[..., :1] * right[:, :1])


def leading_orbitals(states: BlochStates) -> list[Complexes]:
    """For each sector: its states (k, orbital, band) in the few combinations of orbitals that they need."""
    sectors = []
    for sector in np.unique(states.sectors):
        vectors = states.vectors * (states.sectors == sector)[:, None]
        weights, orbitals = np.linalg.eigh(np.einsum("kib,kjb->ij", vectors, vectors.conj()))
        needed = np.cumsum(weights) > DROPPED_ORBITALS * weights.sum()
        sectors.append((adjoint(orbitals[:, needed]) @ vectors).astype(np.complex64))
    return sectors
