"""The Bethe-Salpeter equation in the Tamm-Dancoff approximation.

(ε_c(k+q) − ε_v(k)) A + Σ K A = E A
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.device import HOST, Array, Device, plus_diagonal
from aiida_tdagwph.crystal.kernel.blocks import Pairs
from aiida_tdagwph.crystal.kernel.inner_grid import InnerGrid
from aiida_tdagwph.crystal.kernel.lanczos import bright_eigenstates
from aiida_tdagwph.crystal.system import System

BRIGHT = 0.1  # of the strongest exciton's oscillator strength


def bethe_salpeter(system: System, q: int, electrons: Integers, holes: Integers, device: Device = HOST) -> Array:
    """(pair, pair), eV: the Hamiltonian of these pairs, which all have the momentum q."""
    matrix = system.kernel.block(q, (electrons, holes), (electrons, holes), device)
    return plus_diagonal(matrix, system.pair_energies(electrons, holes), device)


def optical_excitons(
    system: System, exact: bool = True, inner: InnerGrid | None = None, device: Device = HOST
) -> tuple[Floats, Complexes]:
    """The excitons at q = 0, ascending: energies (exciton,) in eV and dipoles (exciton, 3) in Å.

    Unless they are to be `exact`, only the low ones are, and the high ones of a fine grid are lumped together.
    With an `inner` grid they are found on that.
    """
    energies, dipoles = [], []
    for hamiltonian, pairs in _blocks(system, 0, inner, device):
        bare = system.pair_dipoles(*pairs) * np.sqrt(inner.weight if inner else 1)
        found = bright_eigenstates(hamiltonian, bare, exact, device)
        energies.append(found.energies)
        dipoles.append(found.dipoles)
    order = np.argsort(np.concatenate(energies))
    return np.concatenate(energies)[order], np.concatenate(dipoles)[order]


def _blocks(system: System, q: int, inner: InnerGrid | None, device: Device = HOST) -> Iterator[tuple[Array, Pairs]]:
    """The Hamiltonian of each channel, and its pairs."""
    if inner is None or inner.weight == 1:
        electrons, holes = system.pairs(q)
        channels = system.kernel.channels(electrons, holes)
        for members in (channels == channel for channel in np.unique(channels)):
            pairs = electrons[members], holes[members]
            yield bethe_salpeter(system, q, *pairs, device), pairs
    else:
        electrons, holes = inner.pairs(q)
        for channel in inner.channels(q):
            yield device.put_as_is(inner.hamiltonian(q, channel).astype(complex)), (electrons[channel], holes[channel])


def lowest_excitons(system: System, q: int, count: int, inner: InnerGrid | None = None) -> Floats:
    """(exciton,), eV, ascending: the lowest `count` at one momentum, or all if there are fewer."""
    energies = [
        linalg.eigvalsh(hamiltonian, subset_by_index=(0, min(count, len(hamiltonian)) - 1))
        for hamiltonian, _ in _blocks(system, q, inner)
    ]
    return np.sort(np.concatenate(energies))[:count]


def lowest_bright(energies: Floats, dipoles: Complexes, polarization: Complexes) -> float | None:
    """The energy of the lowest exciton that light of this polarisation reaches, or None if it reaches none."""
    strengths = np.abs(dipoles @ polarization) ** 2
    # How a degenerate level shares out its strength is arbitrary, so each exciton gets its level's sum.
    level = np.concatenate([[0], np.cumsum(np.diff(energies) > 1e-5)])
    summed = np.bincount(level, strengths)[level]
    return float(energies[np.argmax(summed >= BRIGHT * summed.max())]) if summed.max() > 1e-12 else None
