"""Excitons that exchange has mixed across valleys, taken apart again.

Phonons act on each valley by itself, so the self-energy is nearly diagonal between excitons that each sit in one
valley. Exchange mixes K with −K, and an eigenstate has no valley polarisation. Such a doublet is rotated to the two
combinations that lie apart in k, and its Hamiltonian keeps the element between them.
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.kernel.blocks import Pairs
from aiida_tdagwph.crystal.system import System

APART = 0.9  # the least squared half distance between the two, in `valley_labels`; K and −K have 2.25
MIXED = 0.01  # the least share of that which a rotation must gain
DEGENERATE = 2e-3  # eV; levels this close are rotated for any gain
SHARED = 0.35  # the largest Σ |A| |A′| of the two
VALLEY_GRID = 36  # points; a smaller grid resolves no valleys, and only its degenerate levels are rotated
NEIGHBOURS = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [1, -1, 0]])


def valley_labels(system: System, pairs: Pairs) -> Floats:
    """(label, pair): smooth functions of the hole's k, and the electron's sector, which is nearly its spin."""
    angles = 2 * np.pi * NEIGHBOURS @ system.grid.points[pairs[1] // system.valence.shape[1]].T
    spin = 2.0 * (system.kernel.sectors[0].ravel()[pairs[0]] % 2)
    return np.vstack([np.cos(angles), np.sin(angles), spin]).astype(np.float32)


def separate_valleys(vectors: Complexes, labels: Floats, energies: Floats, points: int) -> tuple[Complexes, Integers]:
    """A unitary matrix that acts on the columns of `vectors`, and each one's partner in it, or itself.

    `points` are those of the grid.
    """
    rotation, partners = np.eye(vectors.shape[1], dtype=complex), np.arange(vectors.shape[1])
    matrices = np.array([adjoint(vectors) @ (label[:, None] * vectors) for label in labels])
    first, second = np.triu_indices(vectors.shape[1], 1)
    diagonal, between = np.einsum("lii->li", matrices).real, matrices[:, first, second]
    # Each label is a vector on a doublet's Bloch sphere. The best axis is their leading principal component.
    spins = np.stack([between.real, -between.imag, (diagonal[:, first] - diagonal[:, second]) / 2], axis=-1)
    tensors = np.einsum("lpi,lpj->pij", spins, spins)
    distances, axes = (part[..., -1] for part in np.linalg.eigh(tensors))
    gains = np.where(distances > APART, 1 - tensors[:, 2, 2] / np.maximum(distances, APART), 0.0)
    degenerate = np.abs(energies[first] - energies[second]) < DEGENERATE
    gains *= gains > np.where(degenerate, 1e-4, MIXED if points >= VALLEY_GRID else 1.0)
    for n in np.argsort(-gains * distances, kind="stable")[: np.count_nonzero(gains)]:
        doublet = np.array([first[n], second[n]])
        if (partners[doublet] == doublet).all():
            x, y, z = axes[n] * (1 if axes[n, 2] >= 0 else -1)
            turn = np.array([[1 + z, -x + 1j * y], [x + 1j * y, 1 + z]]) / np.sqrt(2 + 2 * z)
            if np.abs(vectors[:, doublet] @ turn).prod(axis=1).sum() < SHARED:
                rotation[np.ix_(doublet, doublet)], partners[doublet] = turn, doublet[::-1]
    return rotation, partners
