"""Bloch states and dipoles, interpolated from the Wannier basis.

H(k) = Σ_R exp(ik·R) ⟨0|H|R⟩ = U ε U†
r_cv = (U† A U)_cv + i (U† ∂H/∂k U)_cv / (ε_v − ε_c),    A(k) = Σ_R exp(ik·R) ⟨0|r|R⟩

Sectors are sets of orbitals that neither hopping nor a potential on the sites can mix.
In a monolayer with a horizontal mirror these are the two mirror eigenvalues: nearly spin up and down.
The kernel then falls into blocks, which saves most of its memory. They are found from the Hamiltonian
alone, so a crystal without such a symmetry simply has one sector.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.electrons.gauge import fixed_eigenvectors
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum, interpolated, pair_images
from aiida_tdagwph.crystal.material import Material

NOISE = 2e-4  # eV; hopping between sectors below this is the Wannier data's numerical noise. MoS2 has 2.4e-5
BAND_EDGE = 1.0  # eV; carriers reach states this far from the edge of their bands
UNRESOLVED = 1e-8  # eV; rounding decides the eigenvectors of levels closer than this

Manifold: TypeAlias = Literal["conduction", "valence"]
MANIFOLDS: tuple[Manifold, Manifold] = "conduction", "valence"


def sector_bases(material: Material) -> list[Complexes]:
    """For each sector, an orthonormal basis as columns: (orbital, member)."""
    sites, site = material.sites
    projectors = np.array([np.diag(site == s) for s in range(len(sites))])
    operators = np.concatenate([material.hamiltonian, projectors])
    # Each eigenvector of a combination without symmetry of its own lies within one sector.
    mixture = np.tensordot(np.exp(1j * np.arange(1.0, len(operators) + 1) ** 2), operators, axes=1)
    basis = fixed_eigenvectors((mixture + adjoint(mixture))[None], degenerate=1e-8)[1][0]
    linked = np.abs(adjoint(basis) @ operators @ basis).max(axis=0) > NOISE
    count, sector = connected_components(linked, directed=False)
    return [basis[:, sector == s] for s in range(count)]


@dataclass(frozen=True, eq=False)
class BlochStates:
    """Some bands at some points. Dipoles, vertex and kernel take their gauge from these vectors."""

    points: Floats  # (k, 3)
    energies: Floats  # (k, band), eV, DFT
    vectors: Complexes  # (k, orbital, band)
    sectors: Integers  # (k, band), as numbered by `sector_bases`

    def select(self, bands: slice = slice(None), points: slice | Integers = slice(None)) -> "BlochStates":
        """Fewer bands, or fewer points."""
        return BlochStates(
            self.points[points],
            self.energies[points, bands],
            self.vectors[points, :, bands],
            self.sectors[points, bands],
        )


def bloch_hamiltonian(material: Material, points: Floats) -> Complexes:
    """(k, orbital, orbital), eV."""
    grid = material.electron_grid
    return interpolated(material.hamiltonian, grid, material.lattice, material.orbital_positions, points)


def bloch_states(material: Material, points: Floats) -> BlochStates:
    """All Wannier bands at `points` (k, 3), each state within one sector."""
    hamiltonian, bases = bloch_hamiltonian(material, points), sector_bases(material)
    solutions = [fixed_eigenvectors(adjoint(basis) @ hamiltonian @ basis, UNRESOLVED) for basis in bases]
    energies = np.concatenate([values for values, _ in solutions], axis=-1)
    vectors = np.concatenate([basis @ mixing for basis, (_, mixing) in zip(bases, solutions, strict=True)], axis=-1)
    sectors = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
    order = np.argsort(energies + UNRESOLVED * sectors, axis=-1, kind="stable")
    return BlochStates(points, np.sort(energies), np.take_along_axis(vectors, order[:, None], -1), sectors[order])


def quasiparticle_states(material: Material, points: Floats) -> tuple[BlochStates, Floats]:
    """The states of DFT, and their energies (k, band) with the Material's self-energy, by which they are ordered."""
    states, sigma = bloch_states(material, points), material.self_energy
    if sigma is None:
        return states, states.energies
    filled = np.arange(len(material.centres)) < material.filled_bands
    matrix = interpolated(sigma.remainder, material.electron_grid, material.lattice, material.orbital_positions, points)
    remainder = (states.vectors.conj() * (matrix @ states.vectors)).sum(axis=1)
    energies = states.energies + sigma.shifts[filled.astype(int)] + remainder.real
    k, order = np.arange(len(points))[:, None], np.lexsort((energies, np.broadcast_to(~filled, energies.shape)))
    vectors = np.take_along_axis(states.vectors, order[:, None], -1)
    return BlochStates(points, states.energies[k, order], vectors, states.sectors[k, order]), energies[k, order]


def dipoles(material: Material, conduction: BlochStates, valence: BlochStates) -> Complexes:
    """⟨c k|r|v k⟩: (k, c, v, 3), Å. It uses DFT energies, since shifting a band leaves its states alone."""
    vectors, weights = pair_images(material.electron_grid, material.lattice, material.orbital_positions)
    cells = material.electron_grid.number(vectors)

    def between_bands(values: Complexes) -> Complexes:
        matrices = fourier_sum(valence.points, vectors, values * weights[..., None])
        return np.moveaxis(adjoint(conduction.vectors) @ np.moveaxis(matrices, -1, 0) @ valence.vectors, 0, -1)

    slope = 1j * material.hamiltonian[cells][..., None] * (vectors @ material.lattice)[:, None, None]
    separation = valence.energies[:, None, :, None] - conduction.energies[:, :, None, None]
    return between_bands(material.position[cells]) + 1j * between_bands(slope) / separation
