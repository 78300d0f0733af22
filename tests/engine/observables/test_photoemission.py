"""Sum rules, known line shapes, and the agreement of the solvers. `test_exact` has the exact answers."""

import tracemalloc

import numpy as np
import pytest

from aiida_tdagwph.analysis.snapshots import probed_rows
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.units import HBAR
from tests.models import exact_tables, relative_error, run, windowless_run, wse2_run

WIDE = {"energy_min_ev": -3.5, "energy_max_ev": 5.5, "energy_step_ev": 0.02, "clamped_reference": False}


def exact_run(case, probe, **tables):
    return run(ANSWERS / "exact" / case, **exact_tables(case, probe=probe, **tables))


def probe_average(result, name):
    """(trajectory, snapshot, k): occupations averaged over s²."""
    sigma = result.settings["probe"]["fwhm_fs"] / np.sqrt(8 * np.log(2))
    weights = np.exp(-0.5 * ((result["time"] - result["arpes/time"][:, None]) / sigma) ** 2)
    return np.einsum("st,ntkb->nsk", weights / weights.sum(axis=1, keepdims=True), result[name])


@pytest.fixture(scope="module")
def clamped():
    return wse2_run(18, 400, phonons={"enabled": False}, damping={}, probe={"times_fs": [-100, 100], "kpoints": "path"})


@pytest.mark.parametrize(
    ("case", "method", "moving"),
    [
        ("weak_damped", "weak-pump", True),
        ("weak_damped", "weak-pump", False),
        ("strong", "full", True),
        ("strong_damped", "full", True),
        ("strong_damped", "full", False),
        ("strong_damped", "reference", True),
    ],
)
def test_the_intensity_is_not_negative_and_sums_to_the_occupation(case, method, moving):
    tables = {"solver": {"method": method}, "time": {"start_fs": -30, "stop_fs": 50, "output_every_fs": 0.5}}
    tables |= {} if moving else {"phonons": {"enabled": False}}
    result = exact_run(case, WIDE | {"fwhm_fs": 10, "times_fs": [21.3, -4]}, **tables)
    conduction, valence = (result[f"arpes/{name}"] for name in ("conduction", "valence"))
    assert min(conduction.min(), valence.min()) >= 0
    assert relative_error(0.02 * conduction.sum(axis=-1), probe_average(result, "electrons")) < 2e-4
    full = result["holes"].shape[-1] - probe_average(result, "holes")
    assert relative_error(0.02 * valence.sum(axis=-1), full) < 1e-4


def test_the_sum_rule_holds_in_a_window_and_states_outside_it_are_full_and_reported():
    probe = WIDE | {"fwhm_fs": 12, "times_fs": [25]}
    result = wse2_run(12, 50, solver={"window_ev": 0.8}, probe=probe, valleys={"enabled": False})
    assert relative_error(0.02 * result["arpes/conduction"].sum(axis=-1), probe_average(result, "electrons")) < 1e-3
    assert np.allclose(0.02 * result["arpes/valence"].sum(axis=-1), 2, atol=1e-3)
    assert "valence states below -0.80 eV are outside the window" in " ".join(result.warnings)
    without = windowless_run(12, 25, probe=probe, valleys={"enabled": False})
    assert relative_error(result["arpes/conduction"], without["arpes/conduction"]) < 0.04


@pytest.mark.parametrize("phonons", [{"amplitudes": "phonons.h5"}, {"enabled": False}])
def test_with_damping_the_reference_solver_reduces_to_the_weak_pump(phonons):
    tables = {"time": {"stop_fs": 30}, "damping": {"lifetime_fs": 30}, "phonons": phonons}
    fast, dense = (
        exact_run("weak_damped", WIDE | {"fwhm_fs": 8, "times_fs": [0, 25]}, solver=solver, **tables)
        for solver in ({"accuracy": "tight"}, {"method": "reference", "time_step_fs": 0.04})
    )
    for name in ("arpes/conduction", "arpes/valence"):
        assert relative_error(fast[name], dense[name]) < 1e-3


@pytest.mark.parametrize(
    ("pump", "fwhm"), [({"photon_energy_ev": 0.9}, 20), ({"photon_energy_ev": 3.5}, 20), ({"duration_fs": 4}, 1.5)]
)
def test_default_sampling_resolves_far_detuned_and_very_short_pulses(pump, fwhm):
    tables = {"pump": pump, "time": {"stop_fs": 10}, "phonons": {"enabled": False}}
    default, tight = (
        exact_run("weak", WIDE | {"fwhm_fs": fwhm, "times_fs": [0, 10]}, solver={"accuracy": accuracy}, **tables)
        for accuracy in ("default", "tight")
    )
    assert relative_error(default["arpes/conduction"], tight["arpes/conduction"]) < 2e-3


@pytest.mark.parametrize("photon", np.arange(1.85, 2.3, 0.05))
def test_no_photon_energy_makes_the_counter_rotating_replica_interfere(photon):
    tables = {"pump": {"photon_energy_ev": photon}, "time": {"stop_fs": 0}, "phonons": {"enabled": False}}
    default, tight = (
        exact_run("weak_damped", WIDE | {"fwhm_fs": 10, "times_fs": [-4]}, solver={"accuracy": accuracy}, **tables)
        for accuracy in ("default", "tight")
    )
    assert relative_error(default["arpes/conduction"], tight["arpes/conduction"]) < 5e-3


def test_sampling_too_slow_for_the_spectrum_is_reported(monkeypatch):
    narrow = Bandwidth({"conduction": (1.0, 1.7), "valence": (-0.3, 0.1)})
    monkeypatch.setattr("aiida_tdagwph.engine.solvers.weak_pump.clamped.weak_bandwidth", lambda *_, **__: narrow)
    assert "do not resolve the spectrum" in wse2_run(12, 50, phonons={"enabled": False}, probe={}).warnings[0]


def test_a_probe_beyond_the_output_times_extends_the_run():
    probe = WIDE | {"fwhm_fs": 30, "times_fs": [-80, 20]}
    short, long = (exact_run("weak", probe, time=t) for t in ({"stop_fs": 20}, {"start_fs": -200, "stop_fs": 120}))
    assert short["time"][[0, -1]].tolist() == [-28, 20]
    assert short.summary["simulated_fs"] == pytest.approx([-150, 90], abs=0.2)
    for name in ("arpes/conduction", "arpes/valence"):
        assert relative_error(short[name], long[name]) < 1e-4


def test_paths_discs_and_points_are_cuts_through_the_whole_grid():
    def probed(kpoints):
        return wse2_run(6, 30, probe={"fwhm_fs": 10, "times_fs": [30], "kpoints": kpoints, "clamped_reference": False})

    whole = probed("all")
    for kpoints, count in (("Path", 4), ("valleys", 8), ([[0.333, 0.333], [-1 / 6, 0, 0]], 2)):
        part = probed(kpoints)
        rows = probed_rows(whole, part["arpes/kpoints"])
        assert len(rows) == count
        for name in ("arpes/conduction", "arpes/valence"):
            assert relative_error(part[name], whole[name][:, :, rows]) < 1e-4
    in_k = whole["arpes/conduction"][0, 0, probed_rows(whole, np.array([[1, 1, 0], [2, 2, 0]]) / 3)].sum(axis=0) / 36
    spectrum = wse2_run(6, 30, probe={"fwhm_fs": 10, "valley_every_fs": 10, "kpoints": "none"})
    expected = np.interp(spectrum["valley_spectra/energy"], whole["arpes/energy"], in_k)
    assert relative_error(spectrum["valley_spectra/K"][0, -1], expected) < 1e-3


def test_memory_does_not_grow_with_the_length_of_the_run():
    def peak(stop):
        probe = {"fwhm_fs": 10, "times_fs": list(range(0, stop, 40)), "energy_step_ev": 0.5}
        tracemalloc.start()
        result = exact_run("weak", probe, time={"stop_fs": stop, "output_every_fs": 40}, solver={})
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used, stop / result.summary["time_step_fs"] * 12 * 12 * 16

    (short, _), (long, history) = peak(120), peak(480)
    assert long - short < 0.2 * history


def test_without_phonons_q_stays_dark(clamped):
    assert clamped["intensities/Q"].max() < 2e-4 * clamped["intensities/K"].max()  # virtual pairs, during the pump
    assert clamped["intensities/Q"][:, clamped["intensities/time"] >= 80].max() < 1e-4 * clamped["intensities/K"].max()
    assert clamped["arpes/conduction"][0, 0].max() < 1e-8 * clamped["arpes/conduction"][0, 1].max()
    assert np.isnan(clamped["derived/ratio"]).all()
    assert [clamped.summary[key] for key in ("q_peak_time_fs", "transfer_time_fs", "late_ratio")] == [None] * 3


def test_without_phonons_the_replica_is_the_valence_band_one_exciton_higher(clamped):
    near_k = np.argsort(np.abs(clamped["path/distance"] - clamped["path/corners"][1]))[:3]
    lines, energies = clamped["arpes/conduction"][0, 1, near_k], clamped["arpes/energy"]
    top = lines * (lines > 0.05 * lines.max(axis=1, keepdims=True))
    centres = (top * energies).sum(axis=1) / top.sum(axis=1)
    valence = np.interp(clamped["path/distance"][near_k], clamped["bands/distance"], clamped["bands/valence"][:, -1])
    assert np.allclose(centres - valence, clamped.summary["photon_energy_ev"], atol=2e-3)
    assert (centres[1:] < centres[0] - 0.1).all()


def test_without_phonons_the_line_keeps_the_width_of_the_probe(clamped):
    widths = clamped["derived/line/K_width"][clamped["intensities/time"] >= 80]
    assert np.ptp(widths) < 2e-3 * widths[0]
    line, energies = clamped["arpes/conduction"][0, 1].max(axis=0), clamped["arpes/energy"]
    near = np.abs(energies - clamped.summary["photon_energy_ev"]) < 0.04
    assert np.polyfit(energies[near], np.log(line[near]), 2)[0] == pytest.approx(
        -(30**2) / (4 * np.log(2) * HBAR**2), 1e-2
    )
