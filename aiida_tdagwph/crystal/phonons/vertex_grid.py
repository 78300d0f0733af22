"""A vertex from a coarser k grid than the bands', for a fraction of epw.x's time and of the Material's size.

Both must be in one Wannier basis. Functions that are only projected are, since their rotation at each k depends on
that k alone. Functions that were localised or disentangled by iteration depend on the grid, and are refused.
"""

from dataclasses import replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, adjoint
from aiida_tdagwph.crystal.electrons.bands import bloch_hamiltonian, bloch_states
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum, pair_images
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.errors import MismatchError

SAME_HAMILTONIAN = 2e-3  # eV, in any element at a shared k
SAME_VERTEX = 0.01  # of the norm at q = 0
SAME_CENTRE = 0.25  # Å


def with_phonons_of(fine: Material, coarse: Material, source: str) -> Material:
    """The bands of `fine`, with the phonons and the vertex of `coarse`. `source` names that in an error."""
    _check_basis(fine, coarse, source)
    parts = "phonon_grid", "force_constants", "vertex", "dielectric_tensor", "born_charges", "long_range"
    origin = {
        "bands": f"{fine.origin['bands']}, from {fine.electron_grid} k points",
        "phonons": f"{coarse.origin['phonons']}; at q = 0 the vertex of the four bands around the gap is within "
        f"{_interpolation_error(fine, coarse):.1%} (rms) of that from {fine.electron_grid} k points",
        "files": f"{fine.origin['files']}; for the phonons, {coarse.origin['files']}",
    }
    return replace(
        fine,
        separate_vertex_grid=None if coarse.vertex_grid == fine.electron_grid else coarse.vertex_grid,
        origin=fine.origin | origin,
        **{name: getattr(coarse, name) for name in parts},
    )


def _check_basis(fine: Material, coarse: Material, source: str) -> None:
    """H(k) leaves each band's phase free. The vertex at q = 0 fixes all but a common one, which moves the centres."""
    for name in "lattice", "atom_positions", "masses":
        ours, theirs = getattr(fine, name), getattr(coarse, name)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=0, atol=1e-4):
            raise MismatchError(
                f"{source}: is of another crystal than the bands; their {name.replace('_', ' ')} differ"
            )
    if any(k % c for k, c in zip(fine.electron_grid.size, coarse.electron_grid.size, strict=True)):
        raise MismatchError(f"{source}: its k grid {coarse.electron_grid} does not divide {fine.electron_grid}")
    points = coarse.electron_grid.points
    if (fine.centres.shape, fine.spinors) != (coarse.centres.shape, coarse.spinors):
        cause = "their number or their spinors differ"
    elif (moved := np.linalg.norm(fine.orbital_positions - coarse.orbital_positions, axis=1).max()) > SAME_CENTRE:
        cause = f"their centres are up to {moved:.2f} Å apart"
    elif (
        error := np.abs(bloch_hamiltonian(fine, points) - bloch_hamiltonian(coarse, points)).max()
    ) > SAME_HAMILTONIAN:
        cause = f"H(k) differs by {1e3 * error:.0f} meV at a shared k"
    elif (error := _relative(_uniform_vertex(coarse, points), _uniform_vertex(fine, points))) > SAME_VERTEX:
        cause = f"the vertex at q = 0 differs by {error:.1%} at the shared k"
    else:
        return
    raise MismatchError(
        f"{source}: its Wannier functions are not those of the bands: {cause}. Make both from one scf run and one "
        "dvscf, with the same projections and windows, and with num_iter = 0 and dis_num_iter = 0"
    )


def _uniform_vertex(material: Material, points: Floats) -> Complexes:
    """(k, atom·3, orbital, orbital), eV/Å, at q = 0."""
    cells, weights = pair_images(material.vertex_grid, material.lattice, material.orbital_positions)
    by_cell = material.vertex.sum(axis=0).swapaxes(0, 1)[material.vertex_grid.number(cells)]
    return fourier_sum(points, cells, by_cell * weights[:, None])


def _interpolation_error(fine: Material, coarse: Material) -> float:
    points, filled = fine.electron_grid.points, fine.filled_bands
    states = bloch_states(fine, points).select(slice(max(filled - 2, 0), filled + 2)).vectors[:, None]
    return _relative(*(adjoint(states) @ _uniform_vertex(material, points) @ states for material in (coarse, fine)))


def _relative(values: Complexes, exact: Complexes) -> float:
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))
