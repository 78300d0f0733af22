from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.lattice.grid import Grid, cell_area, reciprocal
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.berkeleygw.matrices import read_dielectric
from aiida_tdagwph.gw import choices


def test_no_band_count_splits_a_degeneracy(gw_files):
    levels = read_dielectric(gw_files / "epsilon" / "epsmat.h5").mean_field.energies
    counts = {wanted: choices.summed_bands(levels, wanted, 4) for wanted in range(5, 58)}
    assert any(count != wanted for wanted, count in counts.items())
    for wanted, count in counts.items():
        assert (levels[:, count] - levels[:, count - 1]).min() > 1e-3
        assert abs(count - wanted) <= 3
    with pytest.raises(InputError, match="splits a degeneracy"):
        choices.summed_bands(np.array([[0.0, 1, 1, 1]]), 3, 1)


def test_the_window_takes_the_bands_that_could_mix_into_it_and_splits_no_degeneracy():
    levels = [[-3, -1.35, -1.1, 0, 2, 3.5, 4], [-3, -2.1, -2, -2, 4, 4.1, 5], [-3, -2, -1.3, -0.5, 3.1, 3.55, 3.9]]
    assert choices.bands_near_gap(np.array(levels), 4, 1.0) == [range(1, 5), range(2, 5), range(3, 6)]
    assert choices.bands_near_gap(np.array(levels), 4, 9.0) == [range(7)] * 3


@pytest.mark.parametrize(("length", "tolerance"), [(50.2, 1e-4), (25.0, 2e-3), (100.0, 2e-3)])
def test_the_small_q_integrate_keldyshs_interaction(wse2, length, tolerance):
    grid = Grid((6, 6, 1))
    points, weights = choices.subsampling(wse2, grid, 4)
    q, radius = (
        np.linalg.norm(points @ reciprocal(wse2.lattice), axis=1),
        np.sqrt(4 * np.pi / cell_area(wse2.lattice) / 36),
    )
    exact = 2 * np.log1p(length * radius) / (length * radius**2)
    assert weights @ (1 / (q * (1 + length * q))) == pytest.approx(exact, rel=tolerance)


def test_a_layer_that_screens_unlike_along_x_and_y_is_refused(wse2):
    with pytest.raises(InputError, match="differs by 25%"):
        choices.check_isotropic(replace(wse2, dielectric_tensor=np.diag([5.0, 4.0, 1.2])))


def test_a_kernel_too_large_to_store_is_refused_with_its_size():
    with pytest.raises(TooLargeError, match="takes 49 GB"):
        choices.check_system_size(Grid((24, 24, 1)), 2, 2)
