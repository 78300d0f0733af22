import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from threadpoolctl import threadpool_info, threadpool_limits

from aiida_tdagwph.crystal.excitons.blocks import bethe_salpeter, folded_hamiltonian
from aiida_tdagwph.crystal.excitons.window import choose_window, whole_levels
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting.exponential import Exponential, spectral_radius
from aiida_tdagwph.engine.terms.phonons import thermal_amplitudes
from aiida_tdagwph.engine.terms.pump import Pulse, Pump, Waveform
from aiida_tdagwph.threads import map_in_threads
from aiida_tdagwph.units import BOLTZMANN, HBAR


@pytest.mark.parametrize("scale", [0, 0.01, 0.1, 3])
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-11), (False, 2e-5)])
def test_the_matrix_exponential(scale, double, tolerance, monkeypatch):
    monkeypatch.setattr("aiida_tdagwph.engine.solvers.splitting.planes.PANEL", 6)
    matrix = np.random.default_rng(0).normal(size=(20, 20, 2)).view(complex)[..., 0] * scale
    matrix, backend = matrix + matrix.conj().T, Backend(double=double)
    exponent = backend.put(matrix)
    assert (
        np.abs(Exponential(spectral_radius(exponent, backend), backend)(exponent) - expm(-1j * matrix)).max()
        < tolerance
    )


@pytest.mark.parametrize(("start", "stop"), [(-30, -20), (-3, 4), (20, 31), (40, 50)])
@pytest.mark.parametrize("tabulated", [False, True])
def test_pump_response_is_the_integral_of_its_field(start, stop, tabulated):
    pump = Pump((Pulse(1.8, 50, 0.3, np.array([1, 1j, 0]) / np.sqrt(2)), Pulse(2.4, 9, 0.1, np.array([0, 0, 1j]), 23)))
    times, levels = np.linspace(-25, 27.5, 400), np.array([1.8, 2.5 - 0.01j])
    pump = Pump((Waveform(times, pump.field(times)),)) if tabulated else pump

    def integrand(s):
        return np.outer(np.exp(-1j * levels * (stop - s) / HBAR), pump.field(s)) / (1j * HBAR)

    assert np.allclose(pump.response(levels, start, stop), quad_vec(integrand, start, stop)[0], atol=1e-7)


def test_thermal_amplitudes_have_bose_sizes_and_uniform_phases():
    energies = np.array([[0.0, 0.01, 0.03]])
    amplitudes = thermal_amplitudes(energies, 100, seed=3, trajectories=range(2000))
    assert np.allclose(np.abs(amplitudes[:, 0, 1:]) ** 2, 0.5 / np.tanh(energies[0, 1:] / (2 * BOLTZMANN * 100)))
    assert not amplitudes[..., 0].any()
    assert np.abs(amplitudes.mean(axis=0)).max() < 0.06
    assert np.abs((amplitudes**2).mean(axis=0)).max() < 0.06
    assert np.allclose(np.abs(thermal_amplitudes(energies, 0, 3, range(1))) ** 2, [0, 0.5, 0.5])


def test_a_trajectory_depends_on_the_seed_and_its_number_alone():
    energies = np.full((4, 3), 0.02)
    few, many, other = (
        thermal_amplitudes(energies, 100, *case) for case in ((5, range(2, 4)), (5, range(7)), (6, range(2)))
    )
    assert np.array_equal(few, many[2:4])
    assert not np.isclose(other[:, None], many).any()


def test_tasks_on_several_threads_keep_their_order_and_get_one_blas_thread_each():
    def task(item):
        return item, {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, user_api="blas"):
        assert map_in_threads(task, range(9), lambda *_: None) == [(item, {1}) for item in range(9)]


def test_a_window_never_splits_a_level():
    assert whole_levels(np.array([0.7, 0.5 + 1e-5, 0.0, 0.5 - 1e-5]), 0.5).tolist() == [1, 2, 3]


def test_folding_restores_the_exciton_that_a_window_displaces(wse2):
    system = clamped_system(wse2, Sampling(Grid((18, 18, 1))))
    window, q = choose_window(system, 0.7, moving=True), int(system.grid.find([1 / 6, 1 / 6, 0]))
    block = next(block for block in window.blocks if block.q == q)  # hole in K, electron in Q, equal spins
    electrons, holes = system.pairs(q)
    same = system.kernel.channels(electrons, holes) == 0
    exact = np.linalg.eigvalsh(bethe_salpeter(system, q, electrons[same], holes[same]))[0]
    cut = np.linalg.eigvalsh(bethe_salpeter(system, q, *window.states(block.pairs)))[0]
    assert cut - exact > 5e-3
    assert abs(np.linalg.eigvalsh(folded_hamiltonian(system, window, block))[0] - exact) < 1e-3


def test_a_densely_sampled_field_has_the_response_of_its_pulse():
    pulse, times = Pulse(1.5, 20.0, 0.01, np.array([0.6, 0.8j, 0])), np.linspace(-10, 10, 100_001)
    levels = np.array([0.0, 1.5, 2.4 - 0.01j])
    tabulated = Waveform(times, pulse.field(times)).response(levels, -7.3, 10.0)
    assert np.allclose(tabulated, pulse.response(levels, -7.3, 10.0), rtol=0, atol=1e-12)
