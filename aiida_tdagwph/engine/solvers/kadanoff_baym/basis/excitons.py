"""The excitons below the cut-off, at the momenta that symmetry does not relate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.kernel.inner_grid import InnerGrid
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis.doublets import separate_valleys, valley_labels
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis.eigenstates import refine, starting_states
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis.images import Symmetry, star
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements

PARTNER_REACH = 0.1  # eV above the cut-off, where the upper half of a doublet is still taken in


@dataclass(frozen=True, eq=False)
class Multiplet:
    """Some excitons of one momentum. H is diagonal in them, but for a positive element within each doublet."""

    q: int
    hamiltonian: Complexes  # (exciton, exciton), eV
    partners: Integers  # (exciton,): the other half of its doublet, or itself
    inner: Complexes  # (pair of the inner grid, exciton)
    amplitudes: Complexes  # (pair, exciton), with the pairs in the order (k, c, v) and the hole at k
    weight: float = 1.0  # the momenta that it stands for, symmetry aside

    def __len__(self) -> int:
        return len(self.partners)

    @cached_property
    def elements(self) -> MatrixElements:
        return MatrixElements(self.partners)

    @cached_property
    def energies(self) -> Floats:
        """(exciton,), eV: the diagonal of H."""
        return self.hamiltonian.diagonal().real


def make_multiplet(
    grid: InnerGrid, q: int, hamiltonian: Complexes, partners: Integers, vectors: Complexes, weight: int = 1
) -> Multiplet:
    """From `vectors` (pair of the inner grid, exciton) of unit length."""
    vectors = vectors.astype(np.complex64)
    amplitudes = grid.on_all_points(q, vectors.T).reshape(len(partners), grid.weight * len(vectors))
    amplitudes = amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True)
    return Multiplet(q, hamiltonian, partners, vectors, np.ascontiguousarray(amplitudes.T), weight)


def low_excitons(grid: InnerGrid, cutoff: float, q: int) -> Multiplet:
    """Those up to `cutoff` eV, and the other halves of their doublets."""
    pairs, limit = grid.pairs(q), cutoff + PARTNER_REACH
    labels, size = valley_labels(grid.system, pairs), len(pairs[0])
    blocks, partners, columns = [np.zeros((0, 0))], [np.zeros(0, dtype=np.int64)], [np.zeros((size, 0))]
    for channel in grid.channels(q):
        energies, vectors = starting_states(grid, q, channel, limit)
        if len(vectors) < len(channel) and len(energies) and energies[0] < limit:
            energies, vectors = refine(grid.hamiltonian(q, channel), vectors, limit)
        if not (energies <= cutoff).any():
            continue
        rotation, partner = separate_valleys(vectors, labels[:, channel], energies, len(grid.grid))
        exchange = np.vecdot(rotation[:, partner].T, rotation.T * energies)
        rotation *= np.where(partner < np.arange(len(partner)), np.exp(-1j * np.angle(exchange)), 1)
        kept = np.flatnonzero(np.minimum(energies, energies[partner]) <= cutoff)
        blocks.append(((adjoint(rotation) * energies) @ rotation)[np.ix_(kept, kept)])
        partners.append(sum(map(len, partners)) + np.searchsorted(kept, partner[kept]))
        columns.append(np.zeros((size, len(kept)), dtype=complex))
        columns[-1][channel] = vectors @ rotation[:, kept]
    return make_multiplet(grid, q, linalg.block_diag(*blocks) + 0j, np.concatenate(partners), np.hstack(columns))


@dataclass(frozen=True, eq=False)
class ExcitonBasis:
    """Multiplets below the cut-off, then doorways. Their excitons are numbered in that order.

    Every operation of the `group` gives an image of each multiplet. Where several reach one momentum they share it.
    """

    grid: InnerGrid
    group: list[Symmetry]
    low: list[Multiplet]  # the first has q = 0
    doorways: list[Multiplet]
    doorway_strides: tuple[int, ...]  # between their momenta

    @property
    def multiplets(self) -> list[Multiplet]:
        return self.low + self.doorways

    @cached_property
    def starts(self) -> Integers:
        """(multiplet + 1,): the number of each one's first exciton, and the count of all."""
        return np.cumsum([0, *map(len, self.multiplets)])

    @property
    def low_count(self) -> int:
        return int(self.starts[len(self.low)])

    @cached_property
    def momenta(self) -> Integers:
        """(exciton,)."""
        return np.repeat([multiplet.q for multiplet in self.multiplets], np.diff(self.starts))

    @cached_property
    def weights(self) -> Floats:
        """(exciton,): how many excitons of the crystal each stands for."""
        stars = [len(star(self.group, m.q)) for m in self.multiplets]
        return np.repeat(np.multiply(stars, [m.weight for m in self.multiplets]), np.diff(self.starts)).astype(float)

    @cached_property
    def elements(self) -> MatrixElements:
        pairs = zip(self.starts, self.multiplets, strict=False)
        return MatrixElements(np.concatenate([start + multiplet.partners for start, multiplet in pairs]))

    @cached_property
    def hamiltonian(self) -> Floats:
        """(element,), eV."""
        return np.concatenate([m.hamiltonian[m.elements.rows, m.elements.columns].real for m in self.multiplets])
