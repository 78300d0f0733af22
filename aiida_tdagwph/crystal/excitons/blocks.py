"""Blocks of the Bethe-Salpeter equation in the Tamm-Dancoff approximation, each of one momentum q.

    (ε_c(k+q) − ε_v(k)) A + Σ K A = E A

The states outside a window are folded in, to second order. Dropping them would move the excitons by up to tens of meV,
unequally in K and Q, mostly because they screen the exchange term. With i inside and o outside, Löwdin's
partitioning gives

    pairs     H = H_ii − K_io (ε_o − E + K^x_oo)⁻¹ K_oi
    phonons   V = V_ii + V_io (ε − ε_o)⁻¹ V_oi,    at every instant

ε is the band edge. E is a pair energy and not an exciton's, because the direct term lowers the pairs outside by about
as much as it binds the exciton. The phonons also keep a share 1 − Z of each exciton outside, about 1%, which slows all
of its motion by the factor Z.
"""

from collections.abc import Iterator

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.device import HOST, Array, Device, plus_diagonal
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.window import Block, Window
from aiida_tdagwph.crystal.kernel.blocks import Pairs
from aiida_tdagwph.crystal.system import System

OFFSET = 0.2  # eV; how far above a block's lowest pair its occupied excitons are taken to be, binding aside
HEAT = 0.2  # eV; Z is the mean over the states within this of their band edge
CLEARANCE = 0.25  # eV; the smallest denominator


def bethe_salpeter(system: System, q: int, electrons: Integers, holes: Integers, device: Device = HOST) -> Array:
    """(pair, pair), eV: the Hamiltonian of these pairs, which all have the momentum q."""
    matrix = system.kernel.block(q, (electrons, holes), (electrons, holes), device)
    return plus_diagonal(matrix, system.pair_energies(electrons, holes), device)


def channel_blocks(inner: InnerGrid, q: int) -> Iterator[tuple[Array, Pairs]]:
    """The Hamiltonian of each channel in double precision, and its pairs."""
    electrons, holes = inner.pairs(q)
    for channel in map(np.sort, inner.channels(q)):
        yield inner.hamiltonian(q, channel, double=True), (electrons[channel], holes[channel])


def folded_hamiltonian(system: System, window: Window, block: Block, device: Device = HOST) -> Array:
    """(pair, pair), eV: the Bethe-Salpeter Hamiltonian of a block, with the other pairs folded in."""
    kernel, inside, xp = system.kernel, window.states(block.pairs), device.xp
    hamiltonian = bethe_salpeter(system, block.q, *inside, device)
    electrons, holes = system.pairs(block.q)
    others = kernel.channels(electrons, holes) == kernel.channels(*inside)[0]
    others &= ~np.isin(electrons * system.valence.size + holes, inside[0] * system.valence.size + inside[1])
    outside = electrons[others], holes[others]
    factor = kernel.exchange_factor(block.q, outside, device) if others.any() else None
    if factor is None:
        return hamiltonian
    energies = system.pair_energies(*outside)
    reference = min(system.pair_energies(*inside).min() + OFFSET, energies.min() - CLEARANCE)
    # Single precision is ample for a correction, and halves its cost.
    inverse = device.put_as_is(1 / (energies - reference).astype(np.float32))
    coupling, factor = (
        xp.astype(part, xp.complex64) for part in (kernel.block(block.q, inside, outside, device), factor)
    )
    weighted = coupling * inverse
    # Exchange is too strong to expand in, but of low rank: Woodbury's identity sums it to all orders.
    projected = weighted @ factor
    screening = plus_diagonal((xp.conj(factor).mT * inverse) @ factor, np.ones(factor.shape[1]), device)
    hamiltonian -= weighted @ xp.conj(coupling).mT - projected @ xp.linalg.solve(screening, xp.conj(projected).mT)
    return hamiltonian


def scattering_denominators(depths: Floats) -> Floats:
    """eV: how far above an occupied exciton lie those whose electron or hole is this far from its band edge."""
    return np.maximum(depths, CLEARANCE)
