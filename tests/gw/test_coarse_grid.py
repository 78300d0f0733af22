"""Corrections from a coarser grid than the Material's."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.arrays import adjoint
from aiida_tdagwph.crystal.electrons.bands import bloch_states, quasiparticle_states
from aiida_tdagwph.crystal.electrons.plane_waves import Wavefunctions
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.gw_results import Quasiparticles
from aiida_tdagwph.gw.basis import Basis
from aiida_tdagwph.gw.choices import check_kernel_grid, shared_grid
from aiida_tdagwph.gw.corrections import self_energy

COARSE, FINE = Grid((3, 3, 1)), Grid((6, 6, 1))


def test_a_self_energy_of_short_range_comes_back_at_every_point(wse2):
    """It reaches the nearest cells only, so 3×3 holds all of it. Its shifts differ between the manifolds."""

    def corrections(points):
        waves = np.cos(2 * np.pi * points @ [[1, 0, 1], [0, 1, 1], [0, 0, 0]]).sum(axis=1)
        return 0.05 * waves[:, None] + np.where(np.arange(len(wse2.centres)) < wse2.filled_bands, -0.3, 0.6)

    crystal = replace(wse2, centres=0 * wse2.centres + wse2.atom_positions[0])  # so that a bond is a lattice vector
    states = bloch_states(crystal, COARSE.points)
    run = COARSE, np.arange(9), states.energies, wse2.filled_bands, True, 0.0, None
    basis = Basis(Wavefunctions("", wse2.lattice, wse2.atom_positions, *run), adjoint(states.vectors)[:, None])
    bands = range(len(wse2.centres))
    table = Quasiparticles(COARSE.points, bands, states.energies, states.energies + corrections(COARSE.points))
    points = np.random.default_rng(0).random((20, 3)) * [1, 1, 0]
    found, energies = quasiparticle_states(replace(crystal, self_energy=self_energy(crystal, basis, table)), points)
    assert energies - found.energies == pytest.approx(corrections(points), abs=1e-9)


def test_either_grid_may_be_the_coarser_but_the_explicit_kernel_needs_the_materials():
    assert shared_grid(FINE, COARSE) == shared_grid(COARSE, FINE) == COARSE
    for size, message in ((4, 4, 1), "a multiple or a divisor"), ((12, 3, 1), "a multiple or"), ((2, 2, 1), "three k"):
        with pytest.raises(InputError, match=message):
            shared_grid(FINE, Grid(size))
    check_kernel_grid(COARSE, FINE)
    with pytest.raises(InputError, match="use the projected kernel"):
        check_kernel_grid(FINE, COARSE)
