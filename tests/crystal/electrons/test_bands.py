from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.bands import bloch_states, dipoles, sector_bases
from aiida_tdagwph.crystal.electrons.gauge import fixed_eigenvectors
from aiida_tdagwph.crystal.lattice.grid import Grid, reciprocal
from aiida_tdagwph.units import COULOMB
from tests.models import honeycomb

K, Q = [1 / 3, 1 / 3, 0], [1 / 6, 1 / 6, 0]


def test_wse2_band_edges_are_those_of_pw_x(wse2):
    (v2, v1, c1, c2), at_q = bloch_states(wse2, np.array([K, Q])).energies[:, 12:16]
    assert [c1 - v1, v1 - v2, c2 - c1, at_q[2] - c1] == pytest.approx([1.339, 0.459, 0.043, -0.008], abs=6e-4)
    assert wse2.screening_length == pytest.approx(50.2, abs=0.05)


def test_bands_keep_the_threefold_symmetry_off_the_coarse_grid(wse2):
    a, b = 0.21, 0.07
    energies = bloch_states(wse2, np.array([[a, b, 0], [-a - b, a, 0], [b, -a - b, 0], [-a, -b, 0]])).energies
    assert np.ptp(energies[:, 12:16], axis=0).max() < 2e-4


def test_each_valley_takes_one_circular_polarisation_and_its_lowest_transition_is_dark(wse2):
    states = bloch_states(wse2, np.array([K, np.negative(K)]))
    dipole = dipoles(wse2, states.select(slice(14, 16)), states.select(slice(13, 14)))[:, :, 0]
    plus, minus = np.abs(dipole @ [1, 1j, 0]), np.abs(dipole @ [1, -1j, 0])
    assert plus[0, 1] > 100 * minus[0, 1]
    assert minus[1, 1] > 100 * plus[1, 1]
    assert max(plus[:, 0].max(), minus[:, 0].max()) < 1e-3


def test_dipoles_give_most_of_the_dielectric_constant_of_ph_x(wse2):
    states = bloch_states(wse2, Grid((12, 12, 1)).points)
    conduction, valence = states.select(slice(14, None)), states.select(slice(14))
    gaps = conduction.energies[:, :, None] - valence.energies[:, None]
    strength = (np.abs(dipoles(wse2, conduction, valence)[..., 0]) ** 2 / gaps).sum() / 144
    susceptibility = 8 * np.pi * COULOMB * strength / np.linalg.det(wse2.lattice)
    assert 0.8 < susceptibility / (wse2.dielectric_tensor[0, 0] - 1) < 1  # the higher bands are missing


def test_dipole_is_the_derivative_of_the_overlap():
    model, k, step = honeycomb(), np.array([[0.13, 0.31, 0]]), np.array([1e-6, 2e-6, 0])
    here, there = bloch_states(model, k), bloch_states(model, k + step @ np.linalg.inv(reciprocal(model.lattice)))
    overlap = here.vectors[0, :, 1].conj() @ (np.exp(-1j * model.centres @ step) * there.vectors[0, :, 0])
    dipole = dipoles(model, here.select(slice(1, 2)), here.select(slice(1)))[0, 0, 0]
    assert dipole @ step == pytest.approx(1j * overlap, rel=1e-4)


def test_the_mirror_gives_two_sectors_until_it_is_broken(wse2):
    assert [basis.shape[1] for basis in sector_bases(wse2)] == [11, 11]
    hamiltonian = wse2.hamiltonian.copy()
    hamiltonian[0] += np.diag(1e-3 * wse2.centres[:, 2])
    assert len(sector_bases(replace(wse2, hamiltonian=hamiltonian))) == 1


def test_eigenvectors_do_not_depend_on_rounding_even_when_degenerate():
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(5, 5)) + 1j * random.normal(size=(5, 5)))[0]
    matrix = basis * [0, 1, 1, 1, 2] @ basis.conj().T
    noise = random.normal(size=(2, 5, 5)) * 1e-13
    values, vectors = fixed_eigenvectors(matrix + noise + noise.swapaxes(1, 2), degenerate=1e-8)
    assert np.allclose(vectors[0], vectors[1], atol=1e-9)
    assert np.allclose(matrix @ vectors[0], vectors[0] * values[0])
