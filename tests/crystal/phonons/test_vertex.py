import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.modes import stable_phonons
from aiida_tdagwph.crystal.phonons.vertex import (
    displacement_coupling,
    grid_coupling,
    translation_residual,
    unfold_vertex,
)
from aiida_tdagwph.formats.stored.material_file import locate_material
from tests.models import DATA


@pytest.fixture(scope="module")
def vertex(wse2):
    return unfold_vertex(wse2)


@pytest.mark.parametrize(("q", "tolerance"), [(1 / 3, 0.01), (1 / 6, 0.15)], ids=["on the coarse grid", "K to Q"])
def test_coupling_is_that_of_ph_x(wse2, vertex, q, tolerance):
    table = np.loadtxt(DATA / "wse2_g_from_ph.csv", delimiter=",", skiprows=1)
    table = table[np.isclose(table[:, 2], q, atol=1e-5)]
    grid = Grid((6, 6, 1))
    phonons = stable_phonons(wse2, grid.points)
    coupling = grid_coupling(vertex, grid, bloch_states(wse2, grid.points).select(slice(12, 16)), phonons)
    k, at_q = grid.find([np.round(table[0, 0] * 6) / 6] * 2 + [0]), grid.find([q, q, 0])
    initial, final, mode = (table[:, 4:7].astype(int) - [25, 25, 1]).T
    assert len(table) == 72
    assert (
        np.abs(1e3 * np.abs(coupling[at_q, k, mode, final, initial]) - table[:, 8]).max()
        < tolerance * table[:, 8].max()
    )
    assert np.abs(1e3 * phonons.energies[at_q, mode] - table[:, 7]).max() < 6 * tolerance


def test_vertex_is_hermitian_off_the_coarse_grid(wse2, vertex):
    points = np.random.default_rng(1).random((5, 3)) * [1, 1, 0]
    states = bloch_states(wse2, points)
    coupling = displacement_coupling(vertex, states, states)
    assert np.abs(coupling).max() > 1
    assert np.abs(coupling - coupling.transpose(3, 4, 2, 0, 1).conj()).max() < 1e-10


def test_bundled_wse2_is_small_sound_and_says_where_it_is_from(wse2):
    assert locate_material("WSe2").stat().st_size < 4e6
    assert translation_residual(wse2) < 0.01
    assert {"bands", "phonons", "vertex", "gap", "files", "note"} <= set(wse2.origin)
