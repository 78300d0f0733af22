"""The excitons at q = 0 of a window, which are all that light reaches."""

from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.solvers.splitting.folding import folded_hamiltonian
from aiida_tdagwph.engine.solvers.splitting.window import Window


@dataclass(frozen=True, eq=False)
class VerticalExcitons:
    """Block after block, and then the free pairs, each of which is its own exciton."""

    pairs: Integers  # (pair,): positions in P
    energies: Floats  # (exciton,), eV
    dipoles: Complexes  # (exciton, 3), Å
    vectors: list[Complexes]  # for each block: (pair, exciton)

    def to_pairs(self, amplitudes: Complexes) -> Complexes:
        """(..., pair), from (..., exciton)."""
        *bound, free = np.split(amplitudes, np.cumsum([block.shape[1] for block in self.vectors], dtype=int), axis=-1)
        return np.concatenate([*(x @ vectors.T for x, vectors in zip(bound, self.vectors, strict=True)), free], -1)


def vertical_excitons(system: System, window: Window) -> VerticalExcitons:
    """Diagonalise the window's blocks at q = 0."""
    pairs, energies, vectors = [], [], []
    dipoles: list[Complexes] = []
    for block in (block for block in window.blocks if block.q == 0):
        values, amplitudes = np.linalg.eigh(folded_hamiltonian(system, window, block))
        pairs.append(block.pairs)
        energies.append(values)
        dipoles.append(adjoint(amplitudes) @ system.pair_dipoles(*window.states(block.pairs)))
        vectors.append(amplitudes)
    pairs.append(np.setdiff1d(window.vertical, np.concatenate([window.vertical[:0], *pairs])))
    energies.append(system.pair_energies(*window.states(pairs[-1])))
    dipoles.append(system.pair_dipoles(*window.states(pairs[-1])))
    return VerticalExcitons(np.concatenate(pairs), np.concatenate(energies), np.concatenate(dipoles), vectors)
