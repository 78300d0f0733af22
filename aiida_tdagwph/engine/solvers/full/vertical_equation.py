"""Eq. (8) on clamped nuclei, where ρ is one small matrix for each k, in variables that are slow for a weak pump.

The excitons' amplitudes a make up P, and δc = c − P P† and δh = h − P† P are what the carriers hold beyond P:

    da/dt  = −(i/ħ)(E − iħ/T2) a − (i/ħ) E(t)·d + N
    dδc/dt = −(i/ħ)[ε_c, δc] − δc/T1 + 2γ P P† − N P† − P N†,    and likewise δh

N = (i/ħ)(c D + D h) is Pauli blocking, D = E(t)·r + K P, and γ the rate of pure dephasing. As in `rotation`, P is
in units of the pump's amplitude and the carriers of its square. Blocks of ρ have the axes (time, band, band, k).
"""

from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.excitons.optical import VerticalExcitons
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.full.rotation import Density
from aiida_tdagwph.units import HBAR


class VerticalEquation:
    """Its variables y are a, δc and δh side by side. They obey dy/dt = −`rates` y + pump + `sources`."""

    def __init__(self, problem: Problem, excitons: VerticalExcitons, backend: Backend) -> None:
        system, damping = problem.system, problem.damping
        self._backend, self._scale, self._dephasing = backend, problem.pump.amplitude, damping.pure_dephasing_rate
        points, conduction, valence = system.dipole.shape[:3]
        self._shapes = (conduction, valence, points), (conduction, conduction, points), (valence, valence, points)
        self._ends = np.cumsum([0, *map(np.prod, self._shapes)]).tolist()
        self.count = self._ends[1]  # of excitons

        # Pairs outside a window are dark, and each is its own exciton.
        bare, outside = system.pair_energies(*system.pairs(0)), np.setdiff1d(np.arange(self.count), excitons.pairs)
        energies = np.concatenate([excitons.energies, bare[outside]])
        self.levels: Complexes = damping.complex_energies(energies)  # (exciton,), eV
        self.kernel = float(np.abs(np.sort(energies) - np.sort(bare)).max())  # eV: about the norm of K
        self.dipoles: Complexes = np.pad(excitons.dipoles, ((0, len(outside)), (0, 0))).T / self._scale  # (3, exciton)
        order = np.arange(self.count).reshape(points, conduction, valence).transpose(1, 2, 0).ravel()
        places = np.argsort(np.concatenate([excitons.pairs, outside]))[order]
        self._to_blocks, self._from_blocks = backend.put(places), backend.put(np.argsort(places))
        self._vectors = [backend.xp.astype(block, backend.dtype, copy=False) for block in excitons.vectors]
        self._energies, self._dipoles = backend.put(energies), backend.put(self.dipoles)
        self._bare = backend.put(bare[order].reshape(self._shapes[0]))

        splittings = [(bands.T[:, None] - bands.T).ravel() for bands in (system.conduction, system.valence)]
        carriers = 1j * np.concatenate(splittings) / HBAR + 1 / damping.lifetime
        self.rates: Complexes = np.concatenate([1j * self.levels / HBAR, carriers])  # 1/fs
        self.diagonal = np.flatnonzero(  # the occupations' places among δc and δh
            np.concatenate([np.eye(bands).repeat(points) for bands in (conduction, valence)])
        )

    def variables(self, density: Density) -> Array:
        """(1, variable), from ρ with the axes (k, band, band)."""
        xp = self._backend.xp
        c, pairs, h = (xp.permute_dims(block, (1, 2, 0))[None, ...] for block in density)
        electrons, holes = self._squares(pairs, pairs)
        return self._joined(pairs, c - electrons, h - holes)

    def density(self, variables: Array) -> Density:
        """The way back."""
        pairs = self.pairs(variables[:, : self.count])
        c, h = map(add, self._excess(variables), self._squares(pairs, pairs))
        return Density(*(self._backend.xp.permute_dims(block[0, ...], (2, 0, 1)) for block in (c, pairs, h)))

    def pairs(self, amplitudes: Array) -> Array:
        """P, from a (time, exciton)."""
        flat = self._transformed(amplitudes, [block.mT for block in self._vectors])
        return self._backend.xp.reshape(self._backend.gather(flat, self._to_blocks), (-1, *self._shapes[0]))

    def sources(self, variables: Array, fields: Array) -> tuple[Array, Array]:
        """(time, variable) in 1/fs, and the largest |ρ_cv|, occupation and |D| in eV. `fields` are (time, 3), V/Å."""
        xp, amplitudes, times = self._backend.xp, variables[:, : self.count], variables.shape[0]
        both = self.pairs(xp.concat([amplitudes, amplitudes * self._energies + fields @ self._dipoles]))
        pairs = both[:times, ...]
        potential, squares = both[times:, ...] - self._bare * pairs, self._squares(pairs, pairs)
        c, h = map(add, self._excess(variables), squares)
        blocking = (_product(c, potential) + _product(potential, h)) * (1j * self._scale**2 / HBAR)
        halves = self._squares(blocking - pairs * self._dephasing if self._dephasing else blocking, pairs)
        sizes = [
            xp.max(xp.abs(pairs)) * self._scale,
            xp.maximum(xp.max(xp.real(c)), xp.max(xp.real(h))) * self._scale**2,
            xp.max(xp.abs(potential)) * self._scale,
        ]
        return self._joined(blocking, *(-(half + self._adjoint(half)) for half in halves)), xp.stack(sizes)

    def _excess(self, variables: Array) -> list[Array]:
        """δc and δh."""
        parts = zip(pairwise(self._ends[1:]), self._shapes[1:], strict=True)
        return [self._backend.xp.reshape(variables[:, start:stop], (-1, *shape)) for (start, stop), shape in parts]

    def _joined(self, pairs: Array, *carriers: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        amplitudes = xp.conj(self._transformed(xp.conj(backend.gather(pairs, self._from_blocks)), self._vectors))
        return xp.concat([amplitudes, *(xp.reshape(block, (pairs.shape[0], -1)) for block in carriers)], axis=1)

    def _transformed(self, rows: Array, blocks: list[Array]) -> Array:
        parts, start = [], 0
        for block in blocks:
            parts.append(rows[:, start : start + block.shape[0]] @ block)
            start += block.shape[0]
        return self._backend.xp.concat([*parts, rows[:, start:]] if start < self.count else parts, axis=1)

    def _squares(self, left: Array, pairs: Array) -> tuple[Array, Array]:
        """left P† and P† left."""
        adjoint = self._adjoint(pairs)
        return _product(left, adjoint), _product(adjoint, left)

    def _adjoint(self, block: Array) -> Array:
        return self._backend.xp.permute_dims(self._backend.xp.conj(block), (0, 2, 1, 3))


def _product(left: Array, right: Array) -> Array:
    """Over the bands. They are so few that sums along k are much faster than a batch of matrix products."""
    return reduce(add, (left[:, :, n : n + 1, :] * right[:, n : n + 1, :, :] for n in range(left.shape[2])))
