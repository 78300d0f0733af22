"""Phonons, and their coupling g[q, k, ν, m, n] = ⟨m k+q|Δ_qν V|n k⟩ in eV, zero-point length included.

The whole of g takes 6 GB at 48×48 with 2+2 bands, so solvers ask for the initial states that they keep.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.electrons.bands import BlochStates, Manifold
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.modes import Phonons
from aiida_tdagwph.crystal.phonons.vertex import UnfoldedVertex, state_coupling


class Vibrations(Protocol):
    """A mode of zero energy gets no thermal amplitude."""

    @property
    def energies(self) -> Floats:
        """(q, mode), eV."""

    def coupling(self, manifold: Manifold, states: Integers) -> Complexes:
        """(q, mode, state, m), eV: from these states, each numbered k × bands + band, to band m at k + q."""


@dataclass(frozen=True, eq=False)
class StoredVibrations:
    """A coupling that another code computed in full."""

    energies: Floats
    couplings: dict[Manifold, Complexes]  # (q, k, mode, m, n)

    def coupling(self, manifold: Manifold, states: Integers) -> Complexes:
        k, band = np.divmod(states, self.couplings[manifold].shape[-1])
        return np.moveaxis(self.couplings[manifold][:, k, :, :, band], 0, 2)


@dataclass(frozen=True, eq=False)
class WannierVibrations:
    """A coupling that is interpolated when it is asked for."""

    grid: Grid
    phonons: Phonons
    vertex: UnfoldedVertex
    states: dict[Manifold, BlochStates]

    @property
    def energies(self) -> Floats:
        return self.phonons.energies

    def coupling(self, manifold: Manifold, states: Integers) -> Complexes:
        return state_coupling(self.vertex, self.grid, self.states[manifold], self.phonons, states)
