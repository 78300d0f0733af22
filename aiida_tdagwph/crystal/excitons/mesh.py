"""The valence bands and the excitons' amplitudes on a mesh that divides the steps of a System's grid.

In the Wannier basis an amplitude is the Fourier series of the pair's wave function, u_c(k) A(k) u_v†(k) = Σ_R ψ(R)
exp(ik·R). The grid gives ψ within its supercell, and the series then gives A at any k.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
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
COARSEST = 24  # points a side; the steps of a coarser grid, which shows no finer detail, are divided as this one's are


def mesh_factor(side: int, wanted: int) -> int:
    """Into how many parts a step of the grid is divided, for a mesh with the `wanted` points along that `side`."""
    return max(2, math.ceil(wanted / max(side, COARSEST)))


@dataclass(frozen=True, eq=False)
class FineMesh:
    """The `system` is the Material's with this `sampling`. Nothing is computed before it is needed."""

    material: Material
    sampling: Sampling
    system: System
    side: int  # the points that are wanted along the grid's longer axis

    @property
    def factor(self) -> int:
        return mesh_factor(max(self.system.grid.size), self.side)

    @cached_property
    def grid(self) -> Grid:
        across, along, _ = self.system.grid.size
        return Grid((self.factor * across, self.factor * along, 1))

    @property
    def valence(self) -> Floats:
        """(point, v), eV."""
        return self._states[2]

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
        for exciton, amplitude in enumerate(np.moveaxis(vertical, -1, 0).astype(np.complex64)):
            for electrons in conduction:
                for holes in valence:
                    waves = electrons[:count] @ amplitude @ adjoint(holes[:count])
                    if np.linalg.norm(waves) > 1e-5 * np.linalg.norm(amplitude):
                        found[..., exciton] += adjoint(electrons[count:]) @ (self._series(waves) @ holes[count:])
        return found

    def hole_weights(self, amplitudes: Complexes) -> Floats:
        """Σ_c |A|² as (point, v, exciton), from A (k, c, v, exciton) at any q, with the hole at k.

        An exciton that interferes with no other needs no phases, so this sums the series of the moduli, which has no
        orbitals. Where two valence bands cross, each one's modulus jumps, so they only share out that of their sum.
        """
        squares = (np.abs(amplitudes) ** 2).sum(axis=1)
        moduli = np.sqrt(np.concatenate([squares, squares.sum(axis=1, keepdims=True)], axis=1), dtype=np.float32)
        weights = self._series(moduli).real ** 2
        return weights[:, :-1] * (weights[:, -1:] / (weights[:, :-1].sum(axis=1, keepdims=True) + 1e-30))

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
    def _states(self) -> tuple[BlochStates, BlochStates, Floats]:
        points = self.grid.points
        chunks = (points[start : start + CHUNK] for start in range(0, len(points), CHUNK))
        parts = [
            (_joined([conduction]), _joined([valence]), energies.copy())  # views would keep all bands alive
            for (conduction, _), (valence, energies) in (states_at(self.material, self.sampling, at) for at in chunks)
        ]
        conduction, valence, energies = zip(*parts, strict=True)
        levels = np.concatenate(energies)
        return _joined(conduction), _joined(valence), levels + (self.system.valence[0, -1] - levels[0, -1])

    @cached_property
    def _orbitals(self) -> list[list[Complexes]]:
        """For each manifold and sector: (k and then point, orbital, band)."""
        on_grid = self.system.kernel.orbitals
        assert on_grid is not None
        pairs = zip((on_grid.conduction, on_grid.valence), self._states[:2], strict=True)
        return [leading_orbitals(_joined(pair)) for pair in pairs]


def _joined(parts: Sequence[BlochStates]) -> BlochStates:
    return BlochStates(
        *(np.concatenate([getattr(part, entry.name) for part in parts]) for entry in fields(BlochStates))
    )
