"""What a System's excitons are in any gauge."""

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS


def solve(system, q):
    """Energies, and amplitudes (k, c, v, exciton) with k the hole's."""
    pairs = system.pairs(q)
    energies, vectors = np.linalg.eigh(np.diag(system.pair_energies(*pairs)) + system.kernel.block(q, pairs, pairs))
    return energies, vectors.reshape(len(system.grid), system.conduction.shape[1], system.valence.shape[1], -1)


def exciton_bands(system):
    return np.array([solve(system, q)[0] for q in range(len(system.grid))])


def summed_couplings(system):
    """(Q, q), eV²: Σ |⟨m Q+q|Δ_qν V|n Q⟩|² over the modes and the excitons, weighted towards the lowest."""
    grid, count = system.grid, len(system.grid)
    solved = [solve(system, q) for q in range(count)]
    weighted = [vectors * np.exp((energies[0] - energies) / 0.5) for energies, vectors in solved]
    electron, hole = (
        system.vibrations.coupling(name, np.arange(levels.size)).reshape(count, -1, *levels.shape, levels.shape[1])
        for name, levels in zip(MANIFOLDS, (system.conduction, system.valence), strict=True)
    )
    sums = np.empty((count, count))
    for start, q in np.ndindex(sums.shape):
        initial, final = weighted[start], weighted[grid.plus[start, q]].conj()
        elements = np.einsum("kbvm,ukab,kavn->umn", final, electron[q][:, grid.plus[start]], initial)
        elements -= np.einsum("kcbm,ukba,kcan->umn", final, hole[q], initial[grid.plus[q]])
        sums[start, q] = (np.abs(elements) ** 2).sum()
    return sums
