"""The excitons at q = 0, which light reaches: as lines alone, in a window, and around a cut-off."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.device import HOST, Array, Device
from aiida_tdagwph.crystal.excitons.blocks import folded_hamiltonian
from aiida_tdagwph.crystal.excitons.eigenstates import bright_eigenstates, lumped_eigenstates, needs_all_eigenstates
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.excitons.window import Window
from aiida_tdagwph.crystal.system import System

BRIGHT = 0.1  # of the strongest exciton's oscillator strength


def optical_excitons(
    system: System, exact: bool = True, inner: InnerGrid | None = None, device: Device = HOST
) -> tuple[Floats, Complexes]:
    """The excitons at q = 0, ascending: energies (exciton,) in eV and dipoles (exciton, 3) in Å.

    Unless they are to be `exact`, only the low ones are, and the high ones of a fine grid are lumped together.
    With an `inner` grid they are found on that.
    """
    grid = InnerGrid(system, inner.strides if inner else (1, 1, 1), device)

    channels, bare = grid.channels(0), system.pair_dipoles(*grid.pairs(0)) * np.sqrt(grid.weight)

    def solve(number: int) -> tuple[int, Floats, Complexes]:
        channel = np.sort(channels[number])
        convolved = None if needs_all_eigenstates(len(channel), exact) else grid.convolved(0, channel, double=True)
        found = bright_eigenstates(convolved or grid.hamiltonian(0, channel, double=True), bare[channel], exact, device)
        return number, found.energies, found.dipoles

    # Convolutions take no memory and one thread, so they go side by side. Matrices take both, and go in turn.
    ours, side_by_side = device.dealt(len(channels)), not exact and device.compiled("kernel", double=True) is not None
    found = device.pooled(device.map(solve, ours) if side_by_side else list(map(solve, ours)))
    _, energies, dipoles = zip(*sorted(found, key=lambda part: part[0]), strict=True)
    order = np.argsort(np.concatenate(energies))
    return np.concatenate(energies)[order], np.concatenate(dipoles)[order]


def lowest_bright(energies: Floats, dipoles: Complexes, polarization: Complexes) -> float | None:
    """The energy of the lowest exciton that light of this polarisation reaches, or None if it reaches none."""
    strengths = np.abs(dipoles @ polarization) ** 2
    # How a degenerate level shares out its strength is arbitrary, so each exciton gets its level's sum.
    level = np.concatenate([[0], np.cumsum(np.diff(energies) > 1e-5)])
    summed = np.bincount(level, strengths)[level]
    return float(energies[np.argmax(summed >= BRIGHT * summed.max())]) if summed.max() > 1e-12 else None


def bright_line(energies: Floats, dipoles: Complexes) -> float:
    """The energy of the lowest exciton that a field along the layer reaches, or else of the lowest of all."""
    lines = (lowest_bright(energies, dipoles, axis) for axis in np.eye(3, dtype=complex)[:2])
    return min(filter(None, lines), default=float(energies[0]))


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


@dataclass(frozen=True, eq=False)
class OpticalExcitons:
    """Those below the cut-off, then a few that respond to light as all the higher ones do."""

    partners: Integers  # (exciton below the cut-off,): as in a `Multiplet`
    hamiltonian: Complexes  # (exciton, exciton), eV
    amplitudes: Complexes  # (pair, exciton)
    dipoles: Complexes  # (exciton, 3), Å

    @property
    def low(self) -> int:
        return len(self.partners)

    def diagonalised(self) -> VerticalExcitons:
        """The eigenstates among them."""
        energies, rotation = np.linalg.eigh(self.hamiltonian)
        pairs = np.arange(len(self.amplitudes))
        return VerticalExcitons(pairs, energies, adjoint(rotation) @ self.dipoles, [self.amplitudes @ rotation])


def dipoles_of(system: System, amplitudes: Complexes) -> Complexes:
    """(exciton, 3), Å, from (pair, exciton) at q = 0."""
    return adjoint(amplitudes) @ system.dipole.reshape(-1, 3)


def with_higher_excitons(grid: InnerGrid, low: Multiplet) -> OpticalExcitons:
    """`low` has q = 0."""
    bare, channels = grid.system.pair_dipoles(*grid.pairs(0)), grid.channels(0)

    def lumped(channel: Integers) -> tuple[Floats, Complexes]:
        hamiltonian, below = grid.operator(0, channel), low.inner[channel]
        values, vectors = lumped_eigenstates(hamiltonian, bare[channel], below, np.abs(bare).max(), grid.device)
        columns = np.zeros((len(bare), len(values)), dtype=np.complex64)
        columns[channel] = vectors
        return values, columns

    energies, columns = zip(*grid.device.map(lumped, channels), strict=True)
    higher = grid.on_all_points(0, np.hstack(columns).T).reshape(-1, len(low.amplitudes))
    amplitudes = np.hstack([low.amplitudes, higher.T])
    hamiltonian = linalg.block_diag(low.hamiltonian, np.diag(np.concatenate(energies)))
    return OpticalExcitons(low.partners, hamiltonian, amplitudes, dipoles_of(grid.system, amplitudes))
