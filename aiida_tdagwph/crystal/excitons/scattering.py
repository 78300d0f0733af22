"""The phonons' matrix elements between excitons, with q = Q_b − Q_a and the hole at k:

    G_ν(b, a) = Nq^(−1/2) Σ [ A_b*(k,c′,v) g_c[q,k+Q_a,ν,c′,c] A_a(k,c,v) − A_b*(k,c,v′) g_v[q,k,ν,v,v′] A_a(k+q,c,v) ]

Both sums run over those k that put the state from which g starts on the inner grid, and over the pairs that hold
nearly all of A_a. So the work for one element does not grow with the grid.
"""

import math
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS, Manifold
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.phonons.vibrations import Vibrations

CHUNK = 64  # states whose coupling, or excitons whose elements, are worked out at once
FEWEST_PAIRS = 48


@dataclass(frozen=True, eq=False)
class InnerCoupling:
    """g/√Nq from the states of the inner grid, for a pair that gains the momentum q."""

    energies: Floats  # (q, mode), eV
    tables: dict[Manifold, Complexes]  # (q, inner state, final band, mode), eV


def inner_coupling(grid: InnerGrid, vibrations: Vibrations) -> InnerCoupling:
    """A mode of zero energy does not couple."""
    tables, points = {}, len(grid.system.grid)
    scale = ((vibrations.energies > 0) / math.sqrt(points)).astype(np.float32)[:, None, None]
    for manifold, bands in zip(MANIFOLDS, grid.bands, strict=True):
        states = (grid.points[:, None] * bands + np.arange(bands)).ravel()
        tables[manifold] = table = np.empty((points, len(states), bands, scale.shape[-1]), dtype=np.complex64)
        for start in range(0, len(states), CHUNK):
            some = vibrations.coupling(manifold, states[start : start + CHUNK])
            table[:, start : start + CHUNK] = np.moveaxis(some, 1, 3) * scale
    return InnerCoupling(vibrations.energies, tables)


class Sources:
    """The excitons a, each as its strongest pairs on every shifted copy of the inner grid."""

    def __init__(self, grid: InnerGrid, multiplets: list[Multiplet], dropped: float) -> None:
        self._grid, fine, bands = grid, grid.system.grid, math.prod(grid.bands)
        self.momenta = np.repeat([multiplet.q for multiplet in multiplets], list(map(len, multiplets)))
        self._copy = np.ravel_multi_index(tuple((fine.steps % grid.strides).T), grid.strides)  # of each k
        self._inner = grid.grid.number(fine.steps // grid.strides)
        members = np.argsort(self._copy.repeat(bands), kind="stable").reshape(grid.weight, -1)  # (copy, pair)
        amplitudes = np.concatenate([multiplet.amplitudes.T for multiplet in multiplets])[:, members]
        weights = np.abs(amplitudes) ** 2 * grid.weight
        needed = (np.cumsum(np.sort(weights[:, 0]), axis=1) > dropped).sum(axis=1)
        count = min(max(int(np.quantile(needed, 0.75)), FEWEST_PAIRS), members.shape[1])
        strongest = np.sort(np.argpartition(-weights, count - 1, axis=2)[..., :count])
        self._values = np.take_along_axis(amplitudes, strongest, axis=2) * grid.weight  # (exciton, copy, pair)
        self._k, self._c, self._v = np.unravel_index(
            members[np.arange(grid.weight)[:, None], strongest], (len(fine), *grid.bands)
        )
        # The electron's term takes the same pairs for every q.
        at = np.arange(len(self.momenta)), self._copy[fine.minus[0, self.momenta]]
        k, c, v, (conduction, valence) = self._k[at], self._c[at], self._v[at], grid.bands
        self._electron_values = self._values[at]
        self._electrons = self._inner[fine.plus[self.momenta[:, None], k]] * conduction + c
        self._electron_targets = (k[..., None] * conduction + np.arange(conduction)) * valence + v[..., None]

    def scattered(
        self, coupling: InnerCoupling, rows: Integers, momentum: int
    ) -> list[tuple[Integers, Complexes, Complexes]]:
        """V A_a at one final `momentum`, as the electron's term and the hole's.

        Each has the pairs that it reaches (row, pair, band), A_a (row, pair), and g (row, pair, band, mode).
        """
        fine, (conduction, valence) = self._grid.system.grid, self._grid.bands
        q = fine.minus[momentum, self.momenta[rows]]
        at, electron, hole = (rows, self._copy[q]), coupling.tables["conduction"], coupling.tables["valence"]
        k, bands = fine.minus[:, q].T[np.arange(len(rows))[:, None], self._k[at]], np.arange(valence)
        targets = (k * conduction + self._c[at])[..., None] * valence + bands
        hole_rows = ((q[:, None] * len(self._grid.points) + self._inner[k])[..., None] * valence + bands) * valence
        electron_rows = q[:, None] * electron.shape[1] + self._electrons[rows]
        return [
            (
                self._electron_targets[rows],
                self._electron_values[rows],
                electron.reshape(-1, *electron.shape[2:]).take(electron_rows, axis=0),
            ),
            (
                targets,
                -self._values[at],
                hole.reshape(-1, hole.shape[3]).take(hole_rows + self._v[at][..., None], axis=0),
            ),
        ]

    def matrix_elements(self, coupling: InnerCoupling, momentum: int, amplitudes: Complexes) -> Complexes:
        """G: (a, b, mode), eV, for the excitons b with `amplitudes` (pair, b) at one momentum."""
        bras, parts = amplitudes.conj(), []
        for rows in np.array_split(np.arange(len(self.momenta)), -(-len(self.momenta) // CHUNK)):
            elements = np.zeros((len(rows), bras.shape[1], coupling.energies.shape[1]), dtype=np.complex64)
            for targets, values, g in self.scattered(coupling, rows, momentum):
                overlaps = bras.take(targets.reshape(len(rows), -1), axis=0).reshape(*values.shape, -1)
                overlaps *= values[..., None]
                overlaps = overlaps.reshape(len(rows), -1, bras.shape[1])
                elements += overlaps.swapaxes(1, 2) @ g.reshape(len(rows), -1, g.shape[3])
            parts.append(elements)
        return np.concatenate(parts)
