"""Sets of orbitals that neither hopping nor a potential on the sites can mix.

In a monolayer with a horizontal mirror these are the two mirror eigenvalues: nearly spin up and down.
The kernel then falls into blocks, which saves most of its memory. They are found from the Hamiltonian
alone, so a crystal without such a symmetry simply has one sector.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from aiida_tdagwph.crystal.arrays import Complexes, adjoint
from aiida_tdagwph.crystal.electrons.gauge import fixed_eigenvectors
from aiida_tdagwph.crystal.material import Material

NOISE = 2e-5  # eV; hopping between sectors below this is the Wannier data's numerical noise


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
