from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.lattice.grid import Grid, reciprocal, zone_distance
from aiida_tdagwph.crystal.lattice.valleys import find_valleys
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.errors import InputError, TdagwphWarning
from tests.models import honeycomb

GRID = Grid((12, 12, 1))


def test_gap_is_shifted_rigidly_and_the_result_says_so(wse2):
    default, wider = (clamped_system(wse2, Sampling(GRID, gap=gap)) for gap in (None, 2.5))
    assert (default.conduction[:, 0] - default.valence[:, -1]).min() == pytest.approx(2.127)
    assert np.allclose(wider.conduction - default.conduction, 2.5 - 2.127)
    assert np.array_equal(wider.dipole, default.dipole)
    assert "rigid shift" in default.origin["gap"]
    assert "C2DB" in default.origin["gap"]
    assert "C2DB" not in wider.origin["gap"]
    assert "model: Keldysh" in default.origin["kernel"]


def test_correction_moves_the_q_valleys_and_leaves_k(wse2):
    plain, moved = (clamped_system(wse2, Sampling(GRID, q_valley_shift=shift)) for shift in (0, 0.1))
    change, valleys = moved.conduction - plain.conduction, find_valleys(wse2.lattice, GRID, 0.2)
    assert np.allclose(change[valleys.discs["K"]], 0)
    assert np.allclose(change[valleys.discs["Q"]], 0.1)
    assert "100 meV" in moved.origin["gap"]


@pytest.mark.parametrize("manifold", ["conduction", "valence"])
def test_a_band_count_must_not_split_a_degeneracy_near_the_edge(wse2, manifold):
    with pytest.raises(InputError, match=f"{manifold} = 1 splits a degeneracy at k = .* try {manifold} = 2"):
        clamped_system(wse2, Sampling(GRID, **{manifold: 1}))


def test_a_split_far_from_the_edge_only_warns(wse2):
    with pytest.warns(TdagwphWarning, match="valence = 7 splits a degeneracy"):
        clamped_system(wse2, Sampling(Grid((3, 3, 1)), valence=7))


def test_what_a_material_lacks_is_asked_for(wse2):
    with pytest.raises(InputError, match="has only 8 such bands"):
        clamped_system(wse2, Sampling(GRID, conduction=10))
    with pytest.raises(InputError, match="screening_length_angstrom"):
        clamped_system(replace(wse2, dielectric_tensor=np.zeros((3, 3))), Sampling(GRID))
    with pytest.warns(TdagwphWarning, match="the DFT gap is used"):
        clamped_system(replace(wse2, quasiparticle_gap=None), Sampling(GRID))


def test_valleys_are_found_in_cells_of_120_and_of_60_degrees(wse2):
    for lattice in (wse2.lattice, honeycomb().lattice):
        valleys = find_valleys(lattice, GRID, 0.23)
        corner = np.linalg.norm(reciprocal(lattice)[0]) / np.sqrt(3)
        assert np.allclose(zone_distance(GRID.points[valleys.k_points], np.zeros((1, 3)), lattice), corner, rtol=1e-4)
        assert len(set(valleys.q_points.ravel())) == 6
        for k, around in zip(valleys.k_points, valleys.q_points, strict=True):
            assert np.allclose(zone_distance(GRID.points[around], GRID.points[[k]], lattice), corner / 2, rtol=1e-4)
        assert valleys.discs["Q"].sum() == 3 * valleys.discs["K"].sum()
