import numpy as np
import pytest

from aiida_tdagwph.crystal.coulomb.interaction import Keldysh, keldysh_interaction
from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.excitons.blocks import bethe_salpeter
from aiida_tdagwph.crystal.excitons.optical import lowest_bright, optical_excitons
from aiida_tdagwph.crystal.lattice.grid import Grid, cell_area, plane_vectors, reciprocal
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.units import COULOMB
from tests.models import honeycomb


def test_hbn_excitons_are_those_of_xatu():
    model = honeycomb()
    screening = Keldysh(10.0, cutoff=8 * np.linalg.norm(model.lattice[0]))
    system = clamped_system(model, Sampling(Grid((20, 20, 1)), 1, 1, screening=screening, exchange=False))
    assert optical_excitons(system)[0][:3] == pytest.approx([5.335690, 5.335690, 6.074062], abs=1e-4)


def test_kernel_at_every_momentum_is_the_interaction_of_the_supercell(wse2):
    """Both terms, summed over the cells and orbitals of a supercell with no use of momentum conservation."""
    grid = Grid((3, 2, 1))
    system = clamped_system(wse2, Sampling(grid))
    sites, site = wse2.sites
    cell, site = np.arange(6).repeat(22), np.tile(site, 6)
    phases = np.exp(2j * np.pi * grid.steps @ grid.points.T)  # (cell, k)
    waves = np.einsum("rk,kan->rakn", phases, bloch_states(wse2, grid.points).vectors).reshape(132, 6, 22) / np.sqrt(6)
    conduction, valence = waves[..., 14:16].reshape(132, -1), waves[..., 12:14].reshape(132, -1)

    places = grid.steps[cell] @ wse2.lattice + sites[site]
    images = (plane_vectors(2) * grid.size) @ wse2.lattice
    distance = np.linalg.norm(places[:, None, None] - places[:, None] + images, axis=-1).min(axis=-1)
    screened = Keldysh(wse2.screening_length).potential(np.where(distance < 1e-6, 3.3, distance))
    in_cells = np.einsum("rp,pst->rst", phases.conj(), keldysh_interaction(Keldysh(1), wse2.lattice, sites, grid).bare)
    bare = in_cells[grid.minus[cell, cell[:, None]], site[:, None], site] / 6

    for q in range(6):
        pairs = system.pairs(q)
        electron, hole = conduction[:, pairs[0]], valence[:, pairs[1]]
        direct = np.einsum("xi,xj,xy,yi,yj->ij", electron.conj(), electron, screened, hole, hole.conj(), optimize=True)
        exchange = (electron.conj() * hole).T @ bare @ (electron * hole.conj())
        assert np.abs(exchange).max() > 1e-3
        assert np.abs(system.kernel.block(q, pairs, pairs) - (exchange - direct)).max() < 1e-6


def test_exchange_at_small_momentum_is_the_field_of_the_transition_dipole():
    model, grid = honeycomb(), Grid((600, 1, 1))
    system = clamped_system(model, Sampling(grid, 1, 1))
    q = grid.points[1] @ reciprocal(model.lattice)
    k = np.array([100])

    def exchange(step):
        return (np.abs(system.kernel.exchange_factor(step, (k + step, k))) ** 2).sum() * len(grid)

    long_range = 2 * 2 * np.pi * COULOMB / (cell_area(model.lattice) * np.linalg.norm(q))
    long_range *= abs(system.dipole[100, 0, 0] @ q) ** 2
    assert exchange(1) - exchange(0) == pytest.approx(long_range, rel=0.05)


def test_channels_do_not_couple(wse2):
    system = clamped_system(wse2, Sampling(Grid((6, 6, 1))))
    for q in (0, 7, 18):
        channels = system.kernel.channels(*system.pairs(q))
        assert len(set(channels)) == 3
        assert np.abs(bethe_salpeter(system, q, *system.pairs(q))[channels[:, None] != channels]).max() < 1e-7


def test_wse2_has_a_dark_pair_of_excitons_below_the_bright_pair(wse2):
    energies, dipoles = optical_excitons(clamped_system(wse2, Sampling(Grid((12, 12, 1)))))
    assert lowest_bright(energies, dipoles, np.array([1, 0, 0])) == pytest.approx(energies[2], abs=1e-4)
    assert 0.04 < energies[2] - energies[0] < 0.07
    assert 2.127 - energies[0] == pytest.approx(0.48, abs=0.06)  # C2DB's binding energy
