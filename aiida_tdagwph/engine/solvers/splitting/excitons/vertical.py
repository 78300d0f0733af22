"""The excitons at q = 0 of a window, which are all that light reaches."""

from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.device import HOST, Array, Device
from aiida_tdagwph.crystal.kernel.lanczos import bright_eigenstates
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.solvers.splitting.folding import folded_hamiltonian
from aiida_tdagwph.engine.solvers.splitting.window import Window


@dataclass(frozen=True, eq=False)
class VerticalExcitons:
    """Block after block, and then the free pairs, each of which is its own exciton."""

    pairs: Integers  # (pair,): positions in P
    energies: Floats  # (exciton,), eV
    dipoles: Complexes  # (exciton, 3), Å
    vectors: list[Array]  # for each block: (pair, exciton)
    device: Device = HOST  # that holds the `vectors`
    residuals: Floats | float = 0.0  # (exciton,), eV: how far each is from an eigenstate

    def to_pairs(self, amplitudes: Complexes) -> Complexes:
        """(..., pair), from (..., exciton)."""
        *bound, free = np.split(amplitudes, np.cumsum([block.shape[1] for block in self.vectors], dtype=int), axis=-1)
        parts = (self.device.put_as_is(x) @ vectors.mT for x, vectors in zip(bound, self.vectors, strict=True))
        return np.concatenate([*map(self.device.get, parts), free], -1)


def vertical_excitons(system: System, window: Window, device: Device = HOST, exact: bool = True) -> VerticalExcitons:
    """Diagonalise the window's blocks at q = 0. Unless they are to be `exact`, only the low excitons are."""
    pairs, found = [], []
    for block in (block for block in window.blocks if block.q == 0):
        dipoles = system.pair_dipoles(*window.states(block.pairs))
        found.append(bright_eigenstates(folded_hamiltonian(system, window, block, device), dipoles, exact, device))
        pairs.append(block.pairs)
    free = np.setdiff1d(window.vertical, np.concatenate([window.vertical[:0], *pairs]))
    return VerticalExcitons(
        np.concatenate([*pairs, free]),
        np.concatenate([*(block.energies for block in found), system.pair_energies(*window.states(free))]),
        np.concatenate([*(block.dipoles for block in found), system.pair_dipoles(*window.states(free))]),
        [block.vectors for block in found],
        device,
        np.concatenate([*(block.residuals for block in found), np.zeros(len(free))]),
    )
