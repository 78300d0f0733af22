import numpy as np
import pytest

from aiida_tdagwph.analysis.coherence import coherence_elements, coherence_factors
from aiida_tdagwph.analysis.populations import crossing_time, transfer_summary
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.valleys import find_valleys
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system


def test_coherence_factors_sum_the_elements_that_the_paper_names(wse2):
    grid = Grid((6, 6, 1))
    system = clamped_system(wse2, Sampling(grid))
    elements = coherence_elements(system, find_valleys(wse2.lattice, grid, 0.23))
    rho = np.random.default_rng(0).normal(size=(6, 6, 2, 6, 6, 2, 2)).view(complex)[..., 0]  # (k, c, k′, v)
    tracked = np.concatenate(list(elements.values()))
    factors = coherence_factors(elements, rho.reshape(72, 72)[tuple(tracked.T)][None, None])

    neighbours = {(2, 2): [(1, 1), (4, 1), (1, 4)], (4, 4): [(5, 5), (2, 5), (5, 2)]}
    terms = {
        "KK": [rho[(*k, 0, *k, 1)] for k in neighbours],
        "KK_bright": [rho[(*k, 1, *k, 1)] for k in neighbours],
        "KQ": [rho[(*q, 0, *k, 1)] for k, around in neighbours.items() for q in around],
    }
    for name, summands in terms.items():
        assert factors[f"coherence/{name}"].values == pytest.approx(np.sum(summands + np.conj(summands)).real)
        assert factors[f"coherence/{name}_envelope"].values == pytest.approx(2 * np.abs(summands).sum())


def test_crossing_ignores_the_onset_and_is_interpolated():
    times = np.arange(5) * 10.0
    assert crossing_time(times, np.array([0, 0.1, 9, 6, 2]), np.array([0, 0.2, 1, 5, 5])) == pytest.approx(32.5)
    assert np.isnan(crossing_time(times, np.full(5, 2.0), np.ones(5)))
    assert np.isnan(crossing_time(times, np.ones(5), np.full(5, 2.0)))


def test_shares_carry_a_standard_error_and_vanish_with_the_electrons():
    total, q_valley = np.full((2, 2), 10.0), np.array([[0, 6.0], [0, 8.0]])
    summary = transfer_summary(np.arange(2.0), total, {"K": total - q_valley, "Q": q_valley})
    assert (summary["final_q_share"], summary["final_q_share_error"]) == pytest.approx((0.7, 0.1))
    assert transfer_summary(np.arange(2.0), total * [1, 0], {"Q": total * 0})["final_q_share"] is None
