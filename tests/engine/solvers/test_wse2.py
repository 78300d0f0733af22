"""Conservation laws, symmetries and the transfer itself, on the bundled WSe2."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.errors import NumericalError
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.models import exact_tables, relative_error, run, shares, windowless_run, wse2_run


@pytest.fixture(scope="module")
def picosecond():
    return wse2_run(12, 1000)


@pytest.fixture(scope="module")
def coarse():
    return wse2_run(6, 100)


def test_electrons_equal_holes_and_stay_constant_after_the_pulse(picosecond):
    electrons, holes = (picosecond[name].sum(axis=(0, 2, 3)) for name in ("electrons", "holes"))
    assert np.allclose(electrons, holes, rtol=1e-5, atol=0)
    after = electrons[picosecond["time"] >= 25]
    assert np.ptp(after) < 1e-3 * after[0]


@pytest.mark.parametrize("phonons", [{"temperature_k": 100}, {"enabled": False}])
def test_the_number_also_holds_over_the_many_steps_of_a_coarse_grid(phonons):
    result = wse2_run(6, 1000, phonons=phonons)
    after = result["populations/total"][0, result["time"] >= 25]
    assert np.ptp(after) < 1e-3 * after[0]


def test_electrons_move_from_k_to_q(picosecond):
    k_valley, q_valley = shares(picosecond)[:, 0]
    assert k_valley[0] > q_valley[0]
    assert q_valley[-50:].min() > 0.5
    assert 50 < picosecond.summary["crossing_time_fs"] < 200
    assert picosecond["coherence/KQ_envelope"].max() > 0.1 * picosecond["coherence/KK_bright_envelope"].max()


def test_without_phonons_nothing_leaves_k_and_the_lifetime_is_that_of_the_population():
    result = wse2_run(12, 200, phonons={"enabled": False}, damping={"lifetime_fs": 100})
    assert not result["coherence/KQ"].any()
    assert not result["coherence/KQ_envelope"].any()
    assert shares(result)[0].min() > 0.98
    assert result["coherence/KK_envelope"].max() < 1e-4 * result["coherence/KK_bright_envelope"].max()
    total, times = result["populations/total"][0, 20:], result["time"][20:]
    assert np.allclose(total / total[0], np.exp((times[0] - times) / 100), rtol=1e-4)
    assert result.summary["crossing_time_fs"] is None


def test_both_solvers_agree_on_every_observable():
    tables = {"pump": {"duration_fs": 16, "polarization": "sigma+"}, "damping": {"lifetime_fs": 80}}
    fast = wse2_run(6, 24, solver={"accuracy": "tight"}, **tables)
    dense = wse2_run(6, 24, solver={"method": "reference", "time_step_fs": 0.03}, **tables)
    observables = {name for name in fast.quantities if not name.startswith(("numerics/", "derived/"))}
    assert observables < set(dense.quantities)
    for name in observables:
        assert np.abs(fast[name] - dense[name]).max() <= 1e-3 * np.abs(dense[name]).max(), name


def test_default_accuracy_is_near_tight(coarse):
    assert np.abs(shares(coarse) - shares(wse2_run(6, 100, solver={"accuracy": "tight"}))).max() < 0.02


def test_a_folded_window_follows_the_solution_without_one():
    windowed, whole = wse2_run(12, 120, solver={"window_ev": 1.0}), windowless_run(12, 120)
    assert (windowed["holes"].sum(axis=(0, 1)) == 0).mean() > 0.3
    assert np.abs(shares(windowed) - shares(whole)).max() < 0.01
    late = whole["time"] >= 25  # the pulse also polarises the pairs outside
    for name in ("electrons", "holes", "polarization"):
        assert relative_error(windowed[name][:, late], whole[name][:, late]) < 0.02, name


@pytest.mark.parametrize("method", ["weak-pump", pytest.param("full", marks=pytest.mark.slow)])
def test_bloch_phases_change_no_observable(monkeypatch, method):
    tables = {"pump": {"field_v_per_angstrom": 5e-3 if method == "full" else 1e-4}, "solver": {"method": method}}
    tables["probe"] = {"fwhm_fs": 10, "times_fs": [30]}
    coarse = wse2_run(6, 60, **tables)

    def other_gauge(material, points):
        states = bloch_states(material, points)
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(states.energies.shape))
        return replace(states, vectors=states.vectors * phases[:, None])

    monkeypatch.setattr("aiida_tdagwph.crystal.electrons.bands.bloch_states", other_gauge)
    other = wse2_run(6, 60, **tables)
    assert np.abs(other["coherence/KQ"] - coarse["coherence/KQ"]).max() > 0.1 * np.abs(coarse["coherence/KQ"]).max()
    spectra = "arpes/conduction", "arpes/valence", "clamped/arpes/conduction", "valley_spectra/Q"
    for name in ("electrons", "holes", "polarization", "coherence/KQ_envelope", *spectra):
        assert np.abs(other[name] - coarse[name]).max() < 1e-3 * np.abs(coarse[name]).max(), name


def test_too_narrow_a_window_is_widened_or_else_reported(monkeypatch):
    assert "rim of the 0.3 eV window" in " ".join(wse2_run(12, 60, solver={"window_ev": 0.3}).warnings)
    monkeypatch.setattr(accuracy, "window_width", lambda *_: 0.3)
    widened = wse2_run(12, 60)
    assert widened.summary["window_ev"] > 0.45
    assert widened.warnings == []


@pytest.mark.slow
def test_the_step_keeps_clear_of_the_collective_mode_that_exchange_pushes_up():
    """Kicks every fs are resonant with it, and slowly fill the deepest holes. A window would hide both."""
    result = windowless_run(12, 1000)
    deep = result["energies/valence"] < -0.9
    assert result["holes"][0, -1, deep].sum() < 0.012 * result["holes"][0, -1].sum()


def test_the_rim_of_a_window_stays_nearly_empty_and_too_long_a_step_is_reported(picosecond):
    deep = picosecond["energies/valence"] < -0.9
    assert picosecond["holes"][0, -1, deep].sum() < 0.012 * picosecond["holes"][0, -1].sum()
    assert "out of the phonons' reach" in wse2_run(6, 0, solver={"time_step_fs": 1.0}).warnings[0]


def test_a_strong_pump_is_reported():
    result = run(ANSWERS / "exact" / "strong", **exact_tables("strong", solver={"method": "weak-pump"}))
    assert "an occupation reaches" in result.warnings[0]


def test_a_loss_of_accuracy_is_an_error(monkeypatch):
    folder = ANSWERS / "exact" / "weak"
    with pytest.raises(NumericalError, match="diverged"):
        run(folder, **exact_tables("weak", solver={"method": "reference", "time_step_fs": 2.5}))
    linear = np.linspace([1, 0], [0, 1], 40, endpoint=False)
    monkeypatch.setattr("aiida_tdagwph.engine.solvers.splitting.phonons.step.kick_weights", lambda *_: linear)
    with pytest.raises(NumericalError, match="number of electrons drifts"):
        run(folder, **exact_tables("weak", time={"stop_fs": 1000}, solver={"accuracy": "tight", "time_step_fs": 0.5}))
