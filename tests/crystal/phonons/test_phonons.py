from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.modes import normal_modes, stable_phonons
from aiida_tdagwph.errors import InputError, TdagwphWarning
from aiida_tdagwph.units import WAVENUMBER

POINTS = Grid((24, 24, 1)).points


def under_tension(material, spring):
    """With a spring along z from each W to its six neighbours, which stiffens or softens the flexural branch."""
    constants = material.force_constants.copy()
    for cell in np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [-1, 0, 0], [0, -1, 0], [-1, -1, 0]]):
        constants[material.phonon_grid.number(cell), 2, 2] -= spring
        constants[0, 2, 2] += spring
    return replace(material, force_constants=constants)


def test_wse2_modes_at_gamma_are_those_of_ph_x(wse2):
    energies = normal_modes(wse2, np.zeros((1, 3)))[0][0] / WAVENUMBER
    # EPW imposes the acoustic sum rule, which moves the optical modes by 0.1 /cm.
    assert energies == pytest.approx([0, 0, 0, 169.4, 169.4, 241.0, 241.0, 246.7, 301.6], abs=0.2)


def test_only_the_translations_are_silenced(wse2):
    phonons = stable_phonons(wse2, POINTS)
    assert np.argwhere(phonons.energies == 0).tolist() == [[0, 0], [0, 1], [0, 2]]
    assert not phonons.displacements[0, :, :3].any()


def test_a_slightly_imaginary_flexural_branch_is_dropped_with_a_warning(wse2):
    with pytest.warns(TdagwphWarning, match="flexural branch .* next to Γ"):
        phonons = stable_phonons(under_tension(wse2, -0.5), POINTS)
    assert phonons.energies[1, 0] == 0
    assert not phonons.displacements[1, :, 0].any()


def test_an_unstable_mode_is_named(wse2):
    with pytest.raises(InputError, match=r"mode 1 at q = \(.*\) is unstable: -\d+\.\d /cm"):
        stable_phonons(under_tension(wse2, -3.0), POINTS)
