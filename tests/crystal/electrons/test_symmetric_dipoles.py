"""Averaging gives the dipoles the crystal's symmetry, and only where the Hamiltonian has it."""

import re
from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.asymmetry import symmetry_report
from aiida_tdagwph.crystal.electrons.bands import bloch_states, dipoles
from aiida_tdagwph.crystal.electrons.symmetric_dipoles import (
    dipole_asymmetry,
    symmetric_dipoles,
    with_symmetric_operators,
)
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.material import SelfEnergy
from aiida_tdagwph.errors import TdagwphWarning
from tests.models import honeycomb, relative_error, wse2_run


def edges(material, points):
    states, filled = bloch_states(material, points), material.filled_bands
    return states.select(slice(filled, filled + 1)), states.select(slice(filled - 1, filled))


def test_the_reported_asymmetry_is_that_between_x_and_y_at_the_band_edge(wse2):
    states = bloch_states(wse2, np.array([[1 / 3, 1 / 3, 0]]))
    along = (np.abs(dipoles(wse2, states.select(slice(14, 16)), states.select(slice(13, 14)))) ** 2).sum(axis=(0, 1, 2))
    stored, left = dipole_asymmetry(wse2)
    assert stored == pytest.approx(along[0] / along[1] - 1, rel=0.02)
    assert left < stored / 100
    report = wse2_run(6, 0).origin["symmetry"]
    assert f"{stored:.2%} in the absorption; the dipoles are averaged" in report


def test_a_symmetric_material_is_left_alone_in_any_gauge():
    """Each orbital gets a phase, and the second is moved to another cell."""
    model, cell = honeycomb(), np.array([1, -1, 0])
    grid, phases = model.electron_grid, np.exp(1j * np.array([0.7, 2.1]))
    hamiltonian, position = model.hamiltonian * np.outer(phases.conj(), phases), model.position.copy()
    hamiltonian[:, 0, 1] = hamiltonian[grid.number(grid.steps + cell), 0, 1]
    hamiltonian[:, 1, 0] = hamiltonian[grid.number(grid.steps - cell), 1, 0]
    centres = model.centres + np.outer([0, 1], cell @ model.lattice)
    position[0, 1, 1] = centres[1]
    moved = replace(model, hamiltonian=hamiltonian, position=position, centres=centres)
    states = edges(moved, Grid((5, 5, 1)).points)
    assert with_symmetric_operators(moved)[1] == 12
    assert relative_error(symmetric_dipoles(moved, *states), dipoles(moved, *states)) < 1e-4


def test_an_error_of_r_without_a_symmetric_part_is_taken_out_whole():
    model = honeycomb()
    position, states = model.position.copy(), edges(model, Grid((5, 5, 1)).points)
    position[0, 0, 0] += [0.03, -0.02, 0]
    spoilt = replace(model, position=position)
    assert relative_error(dipoles(spoilt, *states), dipoles(model, *states)) > 0.01
    assert relative_error(symmetric_dipoles(spoilt, *states), dipoles(model, *states)) < 1e-4


def test_bands_that_lack_a_rotation_keep_their_anisotropy_and_the_run_says_how_large_it_is():
    model = honeycomb()
    hamiltonian = model.hamiltonian.copy()
    hamiltonian[0] += [[0, -0.05], [-0.05, 0]]
    strained = replace(model, hamiltonian=hamiltonian)
    stored, left = dipole_asymmetry(strained)
    assert with_symmetric_operators(strained)[1] == 4
    assert left == pytest.approx(stored, rel=1e-3)
    with pytest.warns(TdagwphWarning, match=f"absorbed {left:.1%} apart"):
        assert "averaged" not in symmetry_report(strained, moving=False)


def test_a_self_energy_that_breaks_the_symmetry_shows_in_the_bands_figure():
    """It lifts the conduction band by up to 4 meV along one of three equivalent directions."""
    model = honeycomb()
    remainder = np.zeros_like(model.hamiltonian)
    remainder[model.electron_grid.number(np.array([[1, 0, 0], [-1, 0, 0]])), 0, 0] = 0.002
    corrected = replace(model, self_energy=SelfEnergy(np.zeros(2), remainder))
    plain, broken = (float(re.search(r"(\S+) meV", symmetry_report(m, moving=False))[1]) for m in (model, corrected))
    assert plain == 0
    assert 1 < broken < 8
