"""Phonons, and their coupling g[q, k, ν, m, n] = ⟨m k+q|Δ_qν V|n k⟩ in eV, zero-point length included.

The whole of g takes 6 GB at 48×48 with 2+2 bands, so solvers ask for the initial states that they keep.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.device import HOST, Array, Device
from aiida_tdagwph.crystal.electrons.bands import BlochStates, Manifold
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.modes import Phonons
from aiida_tdagwph.crystal.phonons.vertex import UnfoldedVertex, state_coupling


class Vibrations(Protocol):
    """A mode of zero energy gets no thermal amplitude."""

    @property
    def energies(self) -> Floats:
        """(q, mode), eV."""

    def coupling(self, manifold: Manifold, states: Integers, device: Device = HOST) -> Array:
        """(q, mode, state, m), eV: from these states, each numbered k × bands + band, to band m at k + q."""


@dataclass(frozen=True, eq=False)
class StoredVibrations:
    """A coupling that another code computed in full."""

    energies: Floats
    couplings: dict[Manifold, Complexes]  # (q, k, mode, m, n)

    def coupling(self, manifold: Manifold, states: Integers, device: Device = HOST) -> Array:
        k, band = np.divmod(states, self.couplings[manifold].shape[-1])
        return device.put_as_is(np.moveaxis(self.couplings[manifold][:, k, :, :, band], 0, 2) + 0j)

    def emitting(self, grid: Grid) -> Self:
        """The adjoint coupling, by which a state gains q as it emits the phonon −q. A real potential makes it g."""
        opposite = grid.minus[0]
        couplings = {name: adjoint(g[opposite[:, None], grid.plus]) for name, g in self.couplings.items()}
        return replace(self, energies=self.energies[opposite], couplings=couplings)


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

    def coupling(self, manifold: Manifold, states: Integers, device: Device = HOST) -> Array:
        return state_coupling(self.vertex, self.grid, self.states[manifold], self.phonons, states, device)

    def conjugates(self) -> Complexes:
        """M (q, mode, mode′): the conjugate of mode′ at −q in the modes at q. The adjoint coupling is g M."""
        displacements = self.phonons.displacements
        return np.linalg.pinv(displacements) @ displacements[self.grid.minus[0]].conj()
