"""From a GW code's quasiparticle energies to the self-energy of a Material."""

from dataclasses import replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, adjoint
from aiida_tdagwph.crystal.electrons.bands import BAND_EDGE, bloch_states
from aiida_tdagwph.crystal.lattice.grid import format_point
from aiida_tdagwph.crystal.lattice.space_group import SpaceGroup
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum, in_cells, pair_images
from aiida_tdagwph.crystal.material import Material, SelfEnergy
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.gw_results import Quasiparticles
from aiida_tdagwph.gw.basis import CONTAINED, SAME_LEVEL, Basis, WannierWaves, near_edge


def check_levels(listed: Floats, energies: Floats, name: str) -> None:
    """The DFT energies (k, band) of a GW run against those of `name`, from the same first band."""
    count = min(listed.shape[1], energies.shape[1])
    error = np.abs(listed[:, :count] - energies[:, :count]).max() if count else np.inf
    if error > SAME_LEVEL:
        raise MismatchError(
            f"the DFT energies of the GW run are {error:.3f} eV from those of {name}; they are of another ground "
            "state, or only one of the two has spin-orbit coupling"
        )


def unfolded(table: Quasiparticles, group: SpaceGroup, points: Floats, energies: Floats) -> Quasiparticles:
    """For all the points and bands of a DFT run. A band that GW left out is corrected as the nearest one."""
    source, _ = group.sources(table.points, points, "the table of quasiparticle energies")
    nearest = (np.arange(energies.shape[1]) - table.bands.start).clip(0, len(table.bands) - 1)
    check_levels(table.mean_field[source], energies[:, table.bands.start :], "the wavefunctions")
    corrections = (table.energies - table.mean_field)[np.ix_(source, nearest)]
    computed = np.tile(np.isin(np.arange(energies.shape[1]), table.bands), (len(points), 1))
    if table.computed is not None:
        computed &= table.computed[np.ix_(source, nearest)]
    return Quasiparticles(points, range(energies.shape[1]), energies, energies + corrections, computed)


def self_energy(material: Material, basis: Basis, table: Quasiparticles) -> SelfEnergy:
    """Each of the Material's states gets the mean correction of the bands that it is made of."""
    grid, filled, waves = basis.waves.grid, material.filled_bands, basis.waves
    whole = unfolded(table, material.space_group, grid.points, waves.energies)
    states, bands = bloch_states(material, grid.points), np.arange(waves.energies.shape[1])
    weights = (np.abs(basis.expand(states, slice(None))) ** 2).sum(axis=1)  # (k, band, state)
    weights *= np.equal.outer(bands < waves.filled, np.arange(len(material.centres)) < filled)
    reached = np.hstack([near_edge(-states.energies[:, :filled]), near_edge(states.energies[:, filled:])])
    assert whole.computed is not None
    covered = np.where(reached, (weights * whole.computed[..., None]).sum(axis=1), 1)
    if covered.min() < CONTAINED:
        k, state = np.unravel_index(covered.argmin(), covered.shape)
        raise InputError(
            f"bands {table.bands.start + 1} to {table.bands.stop} of the GW run hold only {covered.min():.0%} of a "
            f"{'valence' if state < filled else 'conduction'} state near the gap, at k = "
            f"{format_point(grid.points[k])}; run GW, and pw.x, for more bands"
        )
    # A state far from the gap may lie beyond the run's bands, and then counts as the last one.
    weights[:, -1, filled:] += 1e-6
    corrections = np.einsum("kb,kbs->ks", whole.energies - whole.mean_field, weights) / weights.sum(axis=1)
    shifts = corrections[:, [filled, filled - 1]].mean(axis=0)
    corrections -= np.repeat(shifts[::-1], [filled, len(material.centres) - filled])
    matrices = states.vectors * corrections[:, None] @ adjoint(states.vectors)
    if grid != material.electron_grid:
        cells, weights = pair_images(grid, material.lattice, material.orbital_positions)
        hoppings = in_cells(grid, matrices)[grid.number(cells)] * weights
        matrices = fourier_sum(material.electron_grid.points, cells, hoppings)
    return SelfEnergy(shifts, in_cells(material.electron_grid, matrices))


def without_band_errors(sigma: SelfEnergy, orbitals: WannierWaves) -> SelfEnergy:
    """A Wannier state outside the frozen window is off DFT's energy. Near the band edges, this takes that back."""
    grid = orbitals.material.electron_grid
    vectors = bloch_states(orbitals.material, grid.points).vectors
    errors = in_cells(grid, vectors * orbitals.band_errors(BAND_EDGE)[:, None] @ adjoint(vectors))
    return replace(sigma, remainder=sigma.remainder - errors)
