"""By how much a Material's own data break the symmetry of its crystal."""

from aiida_tdagwph.crystal.electrons.basis_check import band_asymmetry
from aiida_tdagwph.crystal.electrons.symmetric_dipoles import dipole_asymmetry
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.phonons.vertex_symmetry import warn_of_vertex
from aiida_tdagwph.crystal.sampling import GAP_GRID, gap_grid_energies
from aiida_tdagwph.errors import warn

LIMIT = 0.002  # of the absorption; more, if averaging leaves it, is warned of


def symmetry_report(material: Material, moving: bool) -> str:
    """A line for a run's summary. It warns of dipoles, and of a vertex if the atoms are `moving`, that stay off."""
    stored, left = dipole_asymmetry(material)
    if left > LIMIT:
        warn(
            f"{material.name}: polarisations that the crystal's symmetry makes equivalent are absorbed {left:.1%} "
            "apart, and the Wannier basis is too far from symmetric to average that away. Use a finer k grid, or "
            "projections with num_iter = 0"
        )
    coupling = f", {warn_of_vertex(material):.2%} in |g|²" if moving else ""
    cure = f"; the dipoles are averaged over it, which leaves {left:.2%}" if left < stored / 2 else ""
    bands = 1e3 * band_asymmetry(material, GAP_GRID, gap_grid_energies(material))[0]
    return f"the Material breaks it by {bands:.1f} meV in the bands{coupling} and {stored:.2%} in the absorption{cure}"
