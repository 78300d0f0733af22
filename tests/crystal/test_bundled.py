"""The bundled MoS2, MoSe2 and WS2, against the runs that they came from and against C2DB."""

import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.modes import normal_modes, stable_phonons
from aiida_tdagwph.crystal.phonons.vertex import translation_residual
from aiida_tdagwph.formats.stored.material_file import locate_material, read_material
from aiida_tdagwph.units import WAVENUMBER

# C2DB's PBE gap in eV, and ph.x's optical modes at Γ in 1/cm.
KNOWN = {
    "MoS2": (1.580, [276.7, 276.7, 373.8, 373.8, 399.5, 459.1]),
    "MoSe2": (1.321, [163.6, 163.6, 240.3, 279.0, 279.0, 346.2]),
    "WS2": (1.534, [287.3, 287.3, 345.4, 345.4, 410.2, 426.9]),
}


@pytest.mark.parametrize("name", KNOWN)
def test_it_is_small_and_sound_and_has_spin_orbit_coupling(name):
    material, (gap, modes) = read_material(name), KNOWN[name]
    assert (material.name, locate_material(name).stat().st_size < 4e6) == (name, True)
    assert translation_residual(material) < 0.01
    lower, upper, conduction = bloch_states(material, np.array([[1, 1, 0]]) / 3).energies[0, 12:15]
    assert conduction - upper == pytest.approx(gap, abs=0.04)
    assert upper - lower > 0.14
    assert normal_modes(material, np.zeros((1, 3)))[0][0, 3:] / WAVENUMBER == pytest.approx(modes, abs=0.5)
    assert stable_phonons(material, Grid((24, 24, 1)).points).energies[1:].min() > 0
