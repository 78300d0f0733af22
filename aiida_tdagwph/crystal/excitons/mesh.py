"""The valence bands and the excitons' amplitudes on a mesh that divides the steps of a System's grid.

An amplitude is A(k) = [K A](k) / (E − Δ(k)), where Δ is the energy of the free pair. The denominator makes it sharp,
and is known at every k. The numerator is smooth: in the Wannier basis it is a Fourier series over the distances of
electron and hole, which the grid gives within its supercell. So A is multiplied by a denominator, its series is summed
on the mesh, and it is divided again. Any denominator returns A at the grid's points, so one serves all the excitons of
a momentum: that of the lowest pairs, bound as the lowest exciton is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.electrons.bands import BlochStates
from aiida_tdagwph.crystal.excitons.inner_grid import leading_orbitals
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
        return self.grid.number(self.grid.steps + self.factor * self.system.grid.steps[q])

    def images(self, points: Integers) -> Integers:
        """(point,): where an operation takes the mesh, if it takes the System's grid to these `points`."""
        grid = self.system.grid
        axes = grid.points[points[grid.number(np.eye(3, dtype=np.int64))]]
        return self.grid.nearest(self.grid.points @ np.rint((axes - np.rint(axes)) * np.array(grid.size)[:, None]))

    def amplitudes(self, vertical: Complexes) -> Complexes:
        """(point, c, v, exciton) from (k, c, v, exciton) at q = 0, in single precision and in the mesh's gauge."""
        count, (conduction, valence) = len(self.system.grid), self._orbitals
        found = np.zeros((len(self.grid), *vertical.shape[1:]), dtype=np.complex64)
        on_grid, on_mesh = self._denominators(0)
        for exciton, amplitude in enumerate(np.moveaxis(vertical, -1, 0).astype(np.complex64) * on_grid):
            for electrons in conduction:
                for holes in valence:
                    waves = electrons[:count] @ amplitude @ adjoint(holes[:count])
                    if np.linalg.norm(waves) > 1e-5 * np.linalg.norm(amplitude):
                        found[..., exciton] += adjoint(electrons[count:]) @ (self._series(waves) @ holes[count:])
        return found / on_mesh[..., None]

    def hole_weights(self, q: int, amplitudes: Complexes) -> Floats:
        """Σ_c |A|² as (point, v, exciton), from A (k, c, v, exciton), with the hole at k and the electron at k + q.

        An exciton that interferes with no other needs no phases, so this sums the series of the moduli, which has no
        orbitals. Where two valence bands cross, each one's modulus jumps, so they only share out that of their sum.
        """
        squares = (np.abs(amplitudes) ** 2).sum(axis=1)
        moduli = np.sqrt(np.concatenate([squares, squares.sum(axis=1, keepdims=True)], axis=1), dtype=np.float32)
        on_grid, on_mesh = self._denominators(q)
        weights = (self._series(moduli * on_grid).real / on_mesh) ** 2
        return weights[:, :-1] * (weights[:, -1:] / (weights[:, :-1].sum(axis=1, keepdims=True) + 1e-30))

    def _denominators(self, q: int) -> tuple[Floats, Floats]:
        """(k, 1, 1) and (point, 1, 1), eV."""
        free = self._states[0][1][self.shifted(q), 0] - self.valence[:, -1]
        on_mesh = (free - free.min() + max(self.binding, WEAKEST_BINDING)).astype(np.float32)[:, None, None]
        return on_mesh[self.grid.number(self.factor * self.system.grid.steps)], on_mesh

    def _series(self, waves: Floats | Complexes) -> Complexes:
        """(point, ...) from (k, ...)."""
        cells = fft.fft2(waves.reshape(*self.system.grid.size[:2], -1), axes=(0, 1), norm="forward")
        padded = (self._padding @ cells.reshape(len(waves), -1)).reshape(*self.grid.size[:2], -1)
        return fft.ifft2(padded, axes=(0, 1), norm="forward", overwrite_x=True).reshape(-1, *waves.shape[1:])

    @cached_property
    def _padding(self) -> sparse.csr_array:
        """(cell of the mesh's supercell, cell of the grid's): each goes to its nearest image."""
        grid = self.system.grid
        cells, shares = nearest_images(grid, self.system.lattice, np.zeros(3))
        places = self.grid.number(cells), grid.number(cells)
        return sparse.csr_array((shares.astype(np.float32), places), (len(self.grid), len(grid)))

    @cached_property
    def _states(self) -> list[tuple[BlochStates, Floats]]:
        """The conduction and the valence states, each with their energies before any rigid shift."""
        found: tuple[list[BlochStates], list[BlochStates]] = [], []
        levels: tuple[list[Floats], list[Floats]] = [], []
        for start in range(0, len(self.grid), CHUNK):
            manifolds = states_at(self.material, self.sampling, self.grid.points[start : start + CHUNK])
            for number, (states, energies) in enumerate(manifolds):
                found[number].append(replace(states, vectors=states.vectors.astype(np.complex64)))
                levels[number].append(energies)
        return [(_joined(parts), np.concatenate(energies)) for parts, energies in zip(found, levels, strict=True)]

    @cached_property
    def _orbitals(self) -> list[list[Complexes]]:
        """For each manifold and sector: (k and then point, orbital, band)."""
        on_grid = self.system.kernel.orbitals
        assert on_grid is not None
        pairs = zip((on_grid.conduction, on_grid.valence), (states for states, _ in self._states), strict=True)
        return [leading_orbitals(_joined(pair)) for pair in pairs]


def _joined(parts: Sequence[BlochStates]) -> BlochStates:
    return BlochStates(
        *(np.concatenate([getattr(part, entry.name) for part in parts]) for entry in fields(BlochStates))
    )
