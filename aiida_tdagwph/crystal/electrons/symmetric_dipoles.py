"""Dipoles with the crystal's symmetry, and how far a Material's own lack it."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, adjoint
from aiida_tdagwph.crystal.electrons.bands import BlochStates, bloch_hamiltonian, bloch_states, dipoles
from aiida_tdagwph.crystal.electrons.basis_check import rotations
from aiida_tdagwph.crystal.electrons.orbital_symmetry import with_symmetric_operators
from aiida_tdagwph.crystal.lattice.grid import Grid, reciprocal
from aiida_tdagwph.crystal.material import Material

SAME_LEVEL = 0.05  # eV; the half width within which a level of the averaged H stands for one of the Material's
TEST_GRID = Grid((12, 12, 1))
EDGE_WIDTH = 0.1  # eV above the direct gap, over which the weight of a transition in that test falls by e

_averaged = lru_cache(maxsize=1)(with_symmetric_operators)


def symmetric_dipoles(material: Material, conduction: BlochStates, valence: BlochStates) -> Complexes:
    """⟨c k|r|v k⟩: (k, c, v, 3), Å, of the averaged H and r, in the gauge of the Material's own states."""
    averaged, operations = _averaged(material)
    if operations == 1:
        return dipoles(material, conduction, valence)
    levels, vectors = np.linalg.eigh(bloch_hamiltonian(averaged, valence.points))

    def counterparts(states: BlochStates) -> BlochStates:
        nearness = 1 / (1 + ((levels[:, :, None] - states.energies[:, None]) / SAME_LEVEL) ** 4)
        projected = vectors @ (nearness * (adjoint(vectors) @ states.vectors))
        return replace(states, vectors=projected / np.linalg.norm(projected, axis=1, keepdims=True))

    return dipoles(averaged, counterparts(conduction), counterparts(valence))


def dipole_asymmetry(material: Material) -> tuple[float, float]:
    """Of the Material's own dipoles, and of the `symmetric_dipoles`.

    Each is the largest relative difference in the absorption at the band edge, between two polarisations in the plane
    that the crystal's symmetry makes equivalent.
    """
    states, filled = bloch_states(material, TEST_GRID.points), material.filled_bands
    conduction, valence = states.select(slice(filled, filled + 4)), states.select(slice(max(filled - 4, 0), filled))
    gaps = conduction.energies[:, :, None] - valence.energies[:, None]
    weights = np.exp((gaps.min() - gaps) / EDGE_WIDTH)
    vectors = reciprocal(material.lattice)[:2, :2]
    turns = np.array([m[:2, :2] for m in rotations(material) if TEST_GRID.find(TEST_GRID.points @ m) is not None])
    turns = np.linalg.inv(vectors) @ turns @ vectors

    def asymmetry(values: Complexes) -> float:
        tensor = np.einsum("kcv,kcvx,kcvy->xy", weights, values[..., :2], values[..., :2].conj())
        excess = tensor - (turns.mT @ tensor.real @ turns).mean(axis=0)
        return float(np.ptp(np.linalg.eigvalsh(excess)) / max(np.trace(tensor).real / 2, 1e-300))

    stored, averaged = (asymmetry(of(material, conduction, valence)) for of in (dipoles, symmetric_dipoles))
    return stored, averaged
