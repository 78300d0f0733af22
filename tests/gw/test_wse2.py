"""The bundled WSe2 with G0W0, against the run of BerkeleyGW that it came from."""

import numpy as np
import pytest

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, quasiparticle_bands
from aiida_tdagwph.formats.stored.material_file import read_material
from tests.excitons import solve
from tests.models import DATA, shares, wse2_run

COARSE = Sampling(Grid((6, 6, 1)))


@pytest.fixture(scope="module")
def material():
    return read_material("wse2-gw")


def test_gw_leaves_the_rest_of_the_material_alone(material, wse2):
    for name in "hamiltonian", "position", "force_constants", "vertex":
        assert np.array_equal(getattr(material, name), getattr(wse2, name)), name


def test_the_gaps_and_the_valleys_move_as_sigma_says(material, wse2):
    rows = np.loadtxt(DATA / "wse2_gw" / "eqp1.dat").reshape(7, 8, 4)[[0, 4, 6]]  # Γ, Q and K; bands 11 to 17
    valence, conduction = (rows[:, 3:5, 3] - rows[:, 3:5, 2]).T
    (empty, filled), (model_empty, model_filled) = (
        quasiparticle_bands(crystal, COARSE, rows[:, 0, :3]) for crystal in (material, wse2)
    )
    assert filled[:, 1] - model_filled[:, 1] == pytest.approx(valence - valence[2], abs=0.015)
    shifts = empty[:, 0] - model_empty[:, 0]
    assert shifts[1] - shifts[2] == pytest.approx(conduction[1] - conduction[2], abs=0.01)
    assert empty[2, 0] == pytest.approx(1.339 + conduction[2] - valence[2], abs=0.005)


@pytest.mark.parametrize("row", np.loadtxt(DATA / "wse2_gw" / "explicit_excitons.csv", delimiter=",", skiprows=1))
def test_the_projected_kernel_gives_the_excitons_of_the_explicit_one(material, row):
    q = int(COARSE.grid.find(np.array([*row[:2], 0]) / 6))
    projected, model = (
        np.abs(solve(clamped_system(material, Sampling(COARSE.grid, model=keldysh)), q)[0][:8] - row[2:])
        for keldysh in (False, True)
    )
    assert projected.max() < 0.03 < model.min()


def test_excitons_keep_the_crystals_symmetry_off_the_grid_of_gw(material):
    system = clamped_system(material, Sampling(Grid((9, 9, 1))))
    star = system.grid.find(np.array([[1, 1, 0], [-2, 1, 0], [1, -2, 0], [-1, -1, 0]]) / 9)
    assert np.ptp([solve(system, q)[0][:4] for q in star], axis=0).max() < 2e-3


def test_the_fast_solvers_shortcuts_hold_for_the_projected_kernel():
    default, tight = (wse2_run(6, 100, material="wse2-gw", solver=solver) for solver in ({}, {"accuracy": "tight"}))
    assert "projected" in default.origin["kernel"]
    assert np.abs(shares(default) - shares(tight)).max() < 0.02
