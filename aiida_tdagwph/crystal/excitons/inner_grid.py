"""The Bethe-Salpeter equation on every second or third k of a fine grid.

An exciton's momentum Q needs a fine grid, but the sum over k inside it converges as soon as the supercell holds the
exciton. So the hole is put on an inner grid, with W cut off at half of that grid's supercell. Fourier interpolation in
the Wannier basis then gives the amplitude A(k, c, v) at the other k.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.device import HOST, Array, Device, plus_diagonal, rows_of
from aiida_tdagwph.crystal.electrons.bands import BlochStates
from aiida_tdagwph.crystal.kernel.blocks import Pairs
from aiida_tdagwph.crystal.kernel.convolution import ConvolvedBlock
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.system import System

DROPPED_ORBITALS = 1e-5  # the share of the bands' weight that the interpolation leaves out


def stride_of(side: int, smallest: int, multiple_of: int = 1) -> int:
    """The largest stride that divides a grid's `side`, and leaves at least `smallest` points."""
    return max((n for n in range(multiple_of, side // smallest + 1, multiple_of) if side % n == 0), default=multiple_of)


class InnerGrid:
    """The pairs whose hole is on the inner grid, in the order (k, c, v). Without orbitals it keeps every k.

    Blocks and sums over its pairs are worked out on its `device`.
    """

    def __init__(self, system: System, strides: tuple[int, ...], device: Device = HOST) -> None:
        self.device = device
        self.system, self.strides, grid = system, strides, system.grid
        self.grid = Grid(tuple(side // stride for side, stride in zip(grid.size, strides, strict=True)))
        self.points: Integers = grid.number(self.grid.steps * strides)
        self.weight = math.prod(strides)  # the points of the fine grid that each stands for
        self.bands = system.conduction.shape[1], system.valence.shape[1]

    @classmethod
    def of(cls, system: System, smallest: int, device: Device = HOST) -> Self:
        """The coarsest one with at least `smallest` points along each axis."""
        interpolable = system.kernel.orbitals is not None
        strides = tuple(stride_of(side, smallest) if interpolable else 1 for side in system.grid.size)
        return cls(system, strides, device)

    def coarsened(self, smallest: int) -> "InnerGrid":
        """The coarsest part of this one that has at least `smallest` points along each axis."""
        sides = zip(self.system.grid.size, self.strides, strict=True)
        strides = tuple(stride_of(side, smallest, stride) for side, stride in sides)
        return (
            self
            if strides == self.strides or self.system.kernel.orbitals is None
            else InnerGrid(self.system, strides, self.device)
        )

    @cached_property
    def positions(self) -> Integers:
        """(pair,): where each is among all the pairs of its momentum."""
        return (self.points[:, None] * math.prod(self.bands) + np.arange(math.prod(self.bands))).ravel()

    def pairs(self, q: int) -> Pairs:
        """The electron and the hole state of each pair, numbered as in the System."""
        (conduction, valence), grid = self.bands, self.system.grid
        shifted = grid.number(grid.steps[self.points] + grid.steps[q])
        electrons = (shifted[:, None] * conduction + np.arange(conduction)).repeat(valence)
        return electrons, (self.points[:, None] * valence + np.tile(np.arange(valence), conduction)).ravel()

    def pair_energies(self, q: int) -> Floats:
        """(pair,), eV."""
        return self.system.pair_energies(*self.pairs(q))

    def channels(self, q: int) -> list[Integers]:
        """The positions among `pairs` of each set that the kernel couples, in ascending order of energy."""
        pairs = self.pairs(q)
        order = np.argsort(self.system.pair_energies(*pairs), kind="stable")
        channels = self.system.kernel.channels(*pairs)[order]
        return [order[channels == channel] for channel in np.flatnonzero(np.bincount(channels))]

    def hamiltonian(self, q: int, positions: Integers, double: bool = False) -> Array:
        """(pair, pair), eV."""
        electrons, holes = (states[positions] for states in self.pairs(q))
        matrix = self.system.kernel.inner_block(q, (electrons, holes), self.grid, self.device, double)
        return plus_diagonal(matrix, self.system.pair_energies(electrons, holes), self.device)

    def convolved(self, q: int, positions: Integers, double: bool = False) -> ConvolvedBlock | None:
        """The same as a convolution, where that is the faster to apply."""
        electrons, holes = (states[positions] for states in self.pairs(q))
        energies, kernel = self.system.pair_energies(electrons, holes), self.system.kernel
        return kernel.convolved(q, (electrons, holes), energies, self.grid, double) if self.device.on_host else None

    def operator(self, q: int, positions: Integers) -> Array:
        """The faster of the two. It is good only for the left side of `@`."""
        return self.convolved(q, positions) or self.hamiltonian(q, positions)

    def on_all_points(self, q: int, amplitudes: Complexes) -> Complexes:
        """(exciton, k, c, v) on the System's grid, from (exciton, pair). Norms change little."""
        inner = amplitudes.reshape(len(amplitudes), len(self.grid), *self.bands)
        if self.weight == 1:
            return inner
        grid, device, (conduction, valence) = self.system.grid, self.device, self._orbitals
        shifted, sectors = grid.number(grid.steps + grid.steps[q]), self.system.kernel.sectors
        whole = np.zeros((len(inner), len(grid), *self.bands), dtype=np.complex64)
        for electron_sector, electrons in conduction.items():
            for hole_sector, holes in valence.items():
                members = (sectors[0][shifted] == electron_sector)[..., None] & (sectors[1] == hole_sector)[:, None]
                there = np.flatnonzero((np.abs(inner * members[self.points]) ** 2).sum(axis=(1, 2, 3)) > 1e-7)
                if len(there):
                    targets = rows_of(electrons, shifted, device), holes
                    sources = rows_of(targets[0], self.points, device), rows_of(holes, self.points, device)
                    found = through_orbitals(np.moveaxis(inner[there], 0, 3), sources, self._series, targets, device)
                    whole[there] += np.moveaxis(found, 3, 0)
        return whole / np.float32(math.sqrt(self.weight))

    def _series(self, waves: Array) -> Array:
        across, along = self._interpolators
        return along_both_axes(across, along, waves, self.device)

    @cached_property
    def _orbitals(self) -> list[dict[int, Array]]:
        """For each manifold, by sector."""
        orbitals, put = self.system.kernel.orbitals, self.device.put_single
        assert orbitals is not None
        return [
            {sector: put(vectors) for sector, vectors in leading_orbitals(states).items()}
            for states in (orbitals.conduction, orbitals.valence)
        ]

    @cached_property
    def _interpolators(self) -> list[Array]:
        """For each axis in the plane: (point, inner point). An exciton hardly reaches the supercell's corners."""
        matrices = []
        for side, inner in zip(self.system.grid.size[:2], self.grid.size[:2], strict=True):
            cells = np.arange(-(inner // 2), inner // 2 + 1)
            shares = np.where(2 * np.abs(cells) == inner, 0.5, 1.0) / inner
            turns = np.arange(side)[:, None] / side - np.arange(inner) / inner
            matrices.append(self.device.put_single(np.cos(2 * np.pi * turns[..., None] * cells) @ shares + 0j))
        return matrices


def along_both_axes(across: Array, along: Array, values: Array, device: Device) -> Array:
    """(point, column): the `values` (point of a plane grid, column) times one matrix for each axis."""
    xp = device.xp
    halfway = along @ xp.reshape(values, (across.shape[1], along.shape[1], -1))
    return xp.reshape(across @ xp.reshape(halfway, (across.shape[1], -1)), (-1, values.shape[1]))


def through_orbitals(
    amplitudes: Complexes,
    sources: tuple[Array, Array],
    series: Callable[[Array], Array],
    targets: tuple[Array, Array],
    device: Device,
) -> Complexes:
    """Amplitudes (k, c, v, exciton) at other points. The `series` takes their (k, column) in the orbitals there.

    The `sources` and the `targets` are the electrons and the holes at both kinds of points, as (k, orbital, band).
    """
    xp, (points, conduction, valence, count) = device.xp, amplitudes.shape
    kets = device.put_single(amplitudes.swapaxes(1, 2).reshape(points, valence, -1))
    waves = xp.reshape(xp.conj(sources[1]) @ kets, (points, -1, conduction, count))
    waves = sources[0] @ xp.reshape(xp.permute_dims(waves, (0, 2, 1, 3)), (points, conduction, -1))
    waves = xp.reshape(series(xp.reshape(waves, (points, -1))), (*targets[0].shape[:2], -1))
    waves = xp.reshape(device.adjoint(targets[0]) @ waves, (waves.shape[0], conduction, -1, count))
    return device.get(targets[1].mT[:, None, ...] @ waves)


def leading_orbitals(states: BlochStates) -> dict[int, Complexes]:
    """For each sector: its states (k, orbital, band) in the few combinations of orbitals that they need."""
    sectors, (points, size, bands) = {}, states.vectors.shape
    for sector in np.unique(states.sectors).tolist():
        vectors = (states.vectors * (states.sectors == sector)[:, None]).swapaxes(1, 2).reshape(-1, size)
        weights, orbitals = np.linalg.eigh(vectors.T @ vectors.conj())
        needed = np.cumsum(weights) > DROPPED_ORBITALS * weights.sum()
        combined = (vectors @ orbitals[:, needed].conj()).reshape(points, bands, -1)
        sectors[sector] = np.ascontiguousarray(combined.swapaxes(1, 2), dtype=np.complex64)
    return sectors
