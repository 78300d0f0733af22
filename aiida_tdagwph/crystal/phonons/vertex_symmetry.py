"""Whether a vertex has the symmetry of its crystal.

    S(k, q) = Σ_mnu w(ε_m) w(ε_n) |⟨m k+q|∂_qu V|n k⟩|²

depends on no gauge, so it is the same at all pairs (k, q) that a rotation or a mirror relates. The weight w keeps to
the upper valence bands, which on the coarse grid are those of DFT however the Wannier functions were made.
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, adjoint
from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.electrons.basis_check import point_maps
from aiida_tdagwph.crystal.lattice.grid import zone_distance
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.errors import InputError, warn

DEPTH = 3.0  # eV; w is a Gaussian of this width below the top of the valence bands
POINTS = 18  # about how many q count. They are the shortest, where a long-range term is largest.
DOUBTFUL, FATAL = 0.003, 0.05  # of the asymmetry; the bundled Materials have 0.0003 or less


def vertex_asymmetry(material: Material, vertex: Complexes) -> float:
    """How far S is from its images, relative to its norm, for a `vertex` in the Material's basis."""
    k_grid, q_grid = material.vertex_grid, material.phonon_grid
    lengths = zone_distance(q_grid.points, np.zeros((1, 3)), material.lattice)[:, 0]
    chosen = np.flatnonzero(lengths < np.sort(lengths)[: POINTS + 1][-1] + 1e-2)
    valence = bloch_states(material, k_grid.points).select(slice(material.filled_bands))
    weighted = valence.vectors * np.exp(-(((valence.energies - valence.energies.max()) / DEPTH) ** 2) / 2)[:, None]
    strengths = np.full((len(q_grid), len(k_grid)), np.nan)
    for q, by_cell in zip(chosen, fourier_sum(q_grid.points[chosen], q_grid.steps, vertex), strict=True):
        matrices = fourier_sum(k_grid.points, k_grid.steps, by_cell.swapaxes(0, 1))
        final = weighted[k_grid.nearest(k_grid.points + q_grid.points[q])]
        strengths[q] = (np.abs(adjoint(final)[:, None] @ matrices @ weighted[:, None]) ** 2).sum(axis=(1, 2, 3))
    differences = [strengths[np.ix_(*images)] - strengths for images in point_maps(material, q_grid, k_grid)]
    worst = max(np.nansum(difference**2) for difference in differences)
    return float(np.sqrt(worst / np.nansum(strengths**2))) if worst else 0.0


def check_vertex_symmetry(material: Material, source: str, limit: float = FATAL) -> float:
    """Refuse a vertex far from symmetric, and warn of one slightly so, under the name `source`. Gives the asymmetry."""
    asymmetry = vertex_asymmetry(material, material.vertex)
    message = (
        f"{source}: |g|² differs by {asymmetry:.1%} between points that the crystal's symmetry makes equivalent. "
        "Either epw.x took out a long-range term (lpolar, quadrupole.fmt) that was not added back as it was, or the "
        "vertex belongs to another Wannierisation, or the frozen window misses the upper valence bands"
    )
    if asymmetry > limit:
        raise InputError(message)
    if asymmetry > DOUBTFUL:
        warn(message)
    return asymmetry


def warn_of_vertex(material: Material) -> float:
    """Tell a run what an import would say of its Material's vertex, as a warning only. Gives the asymmetry."""
    return check_vertex_symmetry(material, material.name, limit=np.inf)
