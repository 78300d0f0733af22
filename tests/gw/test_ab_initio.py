"""The bundled `wse2-ab-initio` is what the manual says it is."""

import numpy as np
import pytest

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.sampling import Sampling, quasiparticle_bands
from aiida_tdagwph.formats.stored.material_file import bundled_materials, read_material
from aiida_tdagwph.workflows.request import MATERIAL
from tests.models import wse2_run


def test_the_default_is_relaxed_and_small_and_has_the_grids_of_both_valleys():
    material = read_material(MATERIAL)
    assert bundled_materials()[MATERIAL].stat().st_size < 8e6
    assert (material.electron_grid.size, material.phonon_grid.size) == ((12, 12, 1), (6, 6, 1))
    assert material.spinors
    assert np.linalg.norm(material.lattice[0]) == pytest.approx(3.319, rel=3e-3)  # C2DB's
    empty, _ = quasiparticle_bands(material, Sampling(Grid((6, 6, 1))), np.array([[1, 1, 0], [2, 2, 0]]) / 6)
    assert abs(empty[0, 0] - empty[1, 0]) < 0.06


def test_it_runs_with_no_model_and_no_warning_about_the_crystal():
    result = wse2_run(6, 30, MATERIAL)
    assert "model" not in result.origin["gap"] + result.origin["kernel"]
    assert [warning for warning in result.warnings if "grid" not in warning] == []
