"""The valence bands and the excitons' amplitudes on a mesh that divides the steps of a System's grid.

An amplitude is A(k) = [K A](k) / (E − Δ(k)), where Δ is the energy of the free pair. The denominator makes it sharp,
and is known at every k. The numerator is smooth: in the Wannier basis it is a Fourier series over the distances of
electron and hole, which the grid gives within its supercell. So A is multiplied by a denominator, its series is summed
on the mesh, and it is divided again. Any denominator returns A at the grid's points, so one serves all the excitons of
a momentum: that of the lowest pairs, bound as the lowest exciton is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.device import HOST, Array, Device
from aiida_tdagwph.crystal.electrons.bands import BlochStates
from aiida_tdagwph.crystal.excitons.inner_grid import along_both_axes, leading_orbitals, through_orbitals
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.wigner_seitz import nearest_images
from aiida_tdagwph.crystal.lattice.zone_map import ZoneMap, plane_basis
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.sampling import Sampling, states_at
from aiida_tdagwph.crystal.system import System

CHUNK = 2048  # points whose Bloch states are found at once
SMALLEST_SIDE = 3  # of a grid on which a rotation can be told from its inverse
WEAKEST_BINDING = 0.05  # eV; a denominator stays above it, or it would make peaks between the grid's points
COARSEST = 24  # points a side; the steps of a coarser grid, which shows no finer detail, are divided as this one's are


@dataclass(frozen=True, eq=False)
class FineMesh:
    """The `system` is the Material's with this `sampling`. Nothing is computed before it is needed."""

    material: Material
    sampling: Sampling
    system: System
    binding: float  # eV, of the lowest exciton
    side: int  # the points that are wanted along the grid's longer axis

    @property
    def factor(self) -> int:
        """Into how many parts a step of the grid is divided."""
        return self._factor(max(self.system.grid.size))

    def size(self, points: int) -> int:
        """The points of the mesh, if the grid had so many."""
        return points * self._factor(round(max(self.system.grid.size) * math.sqrt(points / len(self.system.grid)))) ** 2

    def _factor(self, side: int) -> int:
        return max(2, math.ceil(self.side / max(side, COARSEST)))

    @cached_property
    def grid(self) -> Grid:
        across, along, _ = self.system.grid.size
        return Grid((self.factor * across, self.factor * along, 1))

    @cached_property
    def valence(self) -> Floats:
        """(point, v), eV."""
        levels = self._states[1][1]
        return levels + (self.system.valence[0, -1] - levels[0, -1])

    @cached_property
    def from_grid(self) -> ZoneMap:
        """For what is smooth on the System's grid, and has no gauge."""
        lattice, grid = self.system.lattice, self.system.grid
        return ZoneMap(lattice, grid, grid.points, self.grid.points[:, :2] @ plane_basis(lattice))

    def shifted(self, q: int) -> Integers:
        """(point,): the number of k + q, for a q of the System's grid."""
        numbers = np.arange(len(self.grid)).reshape(self.grid.size)
        return np.roll(numbers, -self.factor * self.system.grid.steps[q], axis=(0, 1, 2)).ravel()

    def images(self, points: Integers) -> Integers:
        """(point,): where an operation takes the mesh, if it takes the System's grid to these `points`."""
        grid = self.system.grid
        axes = grid.points[points[grid.number(np.eye(3, dtype=np.int64))]]
        return self.grid.nearest(self.grid.points @ np.rint((axes - np.rint(axes)) * np.array(grid.size)[:, None]))

    def amplitudes(self, vertical: Complexes, device: Device = HOST) -> Complexes:
        """(point, c, v, exciton) from (k, c, v, exciton) at q = 0, in single precision and in the mesh's gauge."""
        count, sectors, series = len(self.system.grid), self.system.kernel.sectors, self._series(device)
        conduction, valence = ({sector: device.put_single(x) for sector, x in one.items()} for one in self._orbitals)
        on_grid, on_mesh = self._denominators(0)
        amplitudes, parts = vertical.astype(np.complex64) * on_grid[..., None], []
        weights = np.abs(amplitudes) ** 2
        for electron, hole in product(conduction, valence):
            within = weights[(sectors[0] == electron)[..., None] & (sectors[1] == hole)[:, None]].sum(axis=0)
            there = np.flatnonzero(within > 1e-10 * weights.sum(axis=(0, 1, 2)))
            parts += [(conduction[electron], valence[hole], exciton) for exciton in there.tolist()]

        def interpolated(part: tuple[Array, Array, int]) -> Complexes:
            electrons, holes, exciton = part
            sources, targets = ((electrons[at, ...], holes[at, ...]) for at in (slice(count), slice(count, None)))
            return through_orbitals(amplitudes[..., exciton, None], sources, series, targets, device)[..., 0]

        found = np.zeros((vertical.shape[3], len(self.grid), *vertical.shape[1:3]), dtype=np.complex64)
        for (*_, exciton), values in zip(parts, device.map(interpolated, parts), strict=True):
            found[exciton] += values
        return np.ascontiguousarray(np.moveaxis(found / on_mesh, 0, 3))

    def hole_weights(self, q: int, amplitudes: Complexes, device: Device = HOST) -> Array:
        """Σ_c |A|² as (point, v, exciton) on the device, from A (k, c, v, exciton) with the electron at k + q.

        An exciton that interferes with no other needs no phases, so this sums the series of the moduli, which has no
        orbitals. Where two valence bands cross, each one's modulus jumps, so they only share out that of their sum.
        """
        xp, squares = device.xp, (np.abs(amplitudes) ** 2).sum(axis=1)
        moduli = np.sqrt(np.concatenate([squares, squares.sum(axis=1, keepdims=True)], axis=1), dtype=np.float32)
        on_grid, on_mesh = self._denominators(q)
        waves = self._series(device)(device.put_single((moduli * on_grid).reshape(len(moduli), -1) + 0j))
        weights = (xp.reshape(xp.real(waves), (-1, *moduli.shape[1:])) / device.put_single(on_mesh)) ** 2
        return weights[:, :-1, :] * (weights[:, -1:, :] / (xp.sum(weights[:, :-1, :], axis=1, keepdims=True) + 1e-30))

    def _denominators(self, q: int) -> tuple[Floats, Floats]:
        """(k, 1, 1) and (point, 1, 1), eV."""
        free = self._states[0][1][self.shifted(q), 0] - self.valence[:, -1]
        on_mesh = (free - free.min() + max(self.binding, WEAKEST_BINDING)).astype(np.float32)[:, None, None]
        return on_mesh[self.grid.number(self.factor * self.system.grid.steps)], on_mesh

    def _series(self, device: Device) -> Callable[[Array], Array]:
        """What takes (k, column) to (point, column)."""
        *transforms, shares = map(device.put_single, self._transforms)

        def series(waves: Array) -> Array:
            cells = along_both_axes(transforms[0], transforms[1], waves, device) * shares
            return along_both_axes(transforms[2], transforms[3], cells, device)

        return series

    @cached_property
    def _transforms(self) -> list[Complexes | Floats]:
        """For each axis: from the grid to a box of cells, and from that to the mesh. Then each cell's share."""
        grid = self.system.grid
        cells, weights = nearest_images(grid, self.system.lattice, np.zeros(3))
        axes = [np.arange(column.min(), column.max() + 1) for column in cells.T[:2]]
        shares = np.zeros([len(axis) for axis in axes])
        shares[cells[:, 0] - axes[0][0], cells[:, 1] - axes[1][0]] = weights / len(grid)
        there, back = (
            [
                np.exp(2j * np.pi * np.outer(np.arange(side) / side, axis))
                for side, axis in zip(size, axes, strict=False)
            ]
            for size in (grid.size, self.grid.size)
        )
        return [*map(adjoint, there), *back, shares.reshape(-1, 1)]

    @cached_property
    def _states(self) -> list[tuple[BlochStates, Floats]]:
        """The conduction and the valence states, each with their energies before any rigid shift."""

        def some(start: int) -> list[tuple[BlochStates, Floats]]:
            manifolds = states_at(self.material, self.sampling, self.grid.points[start : start + CHUNK])
            return [(replace(one, vectors=one.vectors.astype(np.complex64)), levels) for one, levels in manifolds]

        manifolds = zip(*HOST.map(some, range(0, len(self.grid), CHUNK)), strict=True)
        return [(_joined([one for one, _ in parts]), np.concatenate([x for _, x in parts])) for parts in manifolds]

    @cached_property
    def _orbitals(self) -> list[dict[int, Complexes]]:
        """For each manifold and sector: (k and then point, orbital, band)."""
        on_grid = self.system.kernel.orbitals
        assert on_grid is not None
        pairs = zip((on_grid.conduction, on_grid.valence), (states for states, _ in self._states), strict=True)
        return [leading_orbitals(_joined(pair)) for pair in pairs]


def _joined(parts: Sequence[BlochStates]) -> BlochStates:
    return BlochStates(
        *(np.concatenate([getattr(part, entry.name) for part in parts]) for entry in fields(BlochStates))
    )
