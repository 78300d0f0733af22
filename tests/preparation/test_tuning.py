"""Pins, a detuning and a density are met, as the run's own spectra and populations show."""

import h5py
import numpy as np
import pytest

from aiida_tdagwph.analysis.excitons.table import exciton_table
from aiida_tdagwph.api import format_summary, merge_results
from aiida_tdagwph.engine.solvers.checks import refuse_overfilling
from aiida_tdagwph.errors import InputError, StoppedError
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.cli.test_restart import stopped_after
from tests.models import assert_same, exact_tables, run, wse2_run

QUANTUM = {"solver": {"method": "kadanoff-baym"}}
CLAMPED = {"phonons": {"enabled": False}}
AROUND = {"energy_min_ev": 1.62, "energy_max_ev": 1.8}
PINS = {"below": "hBN", "exciton_ev": 1.72, "dark_below_ev": 0.04, "k_to_q_below_ev": 0.015}


def peak(result):
    return result["absorption/energy"][result.mean("absorption/absorbance").argmax()]


@pytest.mark.parametrize(("temperature", "disorder"), [(30, {}), (300, {}), (100, {"disorder_fwhm_ev": 0.03})])
def test_the_absorption_peaks_at_the_pin(temperature, disorder):
    tables = {"phonons": {"temperature_k": temperature}, "absorption": AROUND | {"fwhm_ev": 0.002}}
    result = wse2_run(12, 40, sample=PINS | disorder, **QUANTUM | tables)
    assert peak(result) == pytest.approx(1.72, abs=1e-3)
    assert result.summary["photon_energy_ev"] == pytest.approx(1.72, abs=2e-4)
    assert result.summary["pinned"].keys() == (PINS | disorder).keys() - {"below"}
    assert "bright line, dark exciton, K to Q exciton" in format_summary(result)
    assert result.summary["absorption_fwhm_ev"] > disorder.get("disorder_fwhm_ev", 0)


def test_the_dark_exciton_shines_at_its_pin():
    tables = {"phonons": {"temperature_k": 30}, "luminescence": {}, "sample": PINS}
    lines = wse2_run(12, 40, "wse2-ab-initio", **QUANTUM | tables)["luminescence/lines"]
    assert lines[0] - lines.min() == pytest.approx(0.04, abs=1e-3)


def test_with_shells_the_k_to_q_exciton_is_the_bottom_of_its_valley():
    tables = {"material": "wse2", "time": {"stop_fs": 0}, "sample": {}} | QUANTUM
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("aiida_tdagwph.simulation.companion_names", lambda _: [])
        result = run(grid={"size": [18, 18], "shells": True}, **tables)
    at_q = np.isclose(np.abs(result["exciton_states/momentum"] % 0.5 - 0.25)[:, :2], 1 / 12).all(axis=1)
    at_q &= np.isclose(result["exciton_states/momentum"] * 6 % 2, 1).any(axis=1)
    lowest = result["exciton_states/dressed_energy"][at_q].min()
    assert result.summary["line_ev"] - result.summary["k_to_q_below_ev"] == pytest.approx(lowest, abs=0.012)


def test_without_phonons_the_pins_are_eigenvalues():
    result = wse2_run(12, 30, sample=PINS, excitons={}, **CLAMPED)
    energies, valleys = result["exciton_table/energy"], [row[0] for row in exciton_table(result).rows]
    bright = energies[result["exciton_table/brightness_in_plane"].argmax()]
    dark, k_to_q = (energies[np.isin(valleys, names)].min() for names in (["K → K"], ["K → Q", "K → −Q"]))
    assert (bright, dark, k_to_q) == pytest.approx((1.72, 1.68, 1.705), abs=3e-4)


@pytest.mark.slow
def test_an_ensemble_of_trajectories_has_its_line_at_the_pin():
    tables = {"phonons": {"trajectories": 24, "temperature_k": 50}, "absorption": AROUND | {"fwhm_ev": 0.02}}
    result = wse2_run(12, 30, sample={"exciton_ev": 1.72}, **tables)
    assert result.summary["absorption_peak_ev"] == pytest.approx(1.72, abs=3e-3)
    assert result.summary["clamped_line_ev"] > 1.735


def test_a_system_file_can_be_pinned():
    tables = exact_tables("weak_damped", sample={"exciton_ev": 2.5}, pump={"duration_fs": 20}, **CLAMPED)
    assert run(ANSWERS / "exact" / "weak_damped", **tables).summary["photon_energy_ev"] == pytest.approx(2.5)


@pytest.mark.parametrize(("pump", "above"), [({"detuning_ev": 0.02}, 0.02), ({"fwhm_fs": 60}, 0)])
def test_the_pump_counts_from_the_line_that_the_phonons_dress(pump, above):
    result = wse2_run(12, 100, pump=pump, absorption={"fwhm_ev": 0.002}, **QUANTUM)
    assert result.summary["photon_energy_ev"] == pytest.approx(result.summary["absorption_peak_ev"] + above, abs=1e-3)
    assert result.summary["clamped_line_ev"] > result.summary["absorption_peak_ev"] + 0.015


@pytest.mark.parametrize(
    ("density", "tables"),
    [
        (1e11, QUANTUM | {"sample": PINS, "damping": {"lifetime_fs": 200}}),
        (1e11, QUANTUM | {"sample": {"disorder_fwhm_ev": 0.03}}),
        (1e11, QUANTUM | CLAMPED | {"sample": {}}),
        (1e11, {"phonons": {"trajectories": 2}, "sample": {"below": "silica"}}),
        pytest.param(2e13, {"solver": {"method": "full"}}, marks=pytest.mark.slow),
    ],
)
def test_the_peak_density_is_the_one_asked_for(density, tables):
    result = wse2_run(6, 100, pump={"density_per_cm2": density}, **tables)
    assert result.summary["peak_density_per_cm2"] == pytest.approx(density, rel=0.01)
    again = wse2_run(6, 100, pump={"fluence_uj_per_cm2": result.summary["pump_fluence_uj_per_cm2"]}, **tables)
    assert_same(again, result, 1e-3)


def test_the_run_without_phonons_is_pumped_at_its_own_line():
    tables = {"pump": {"fwhm_fs": 60}, "probe": {"kpoints": "none"}}
    beside, alone = wse2_run(6, 100, **QUANTUM | tables), wse2_run(6, 100, **QUANTUM | CLAMPED | tables)
    assert beside["clamped/intensities/K"][-1] == pytest.approx(alone["intensities/K"][0, -1], rel=0.01)


def test_disorder_averages_the_density_over_the_gaps():
    nodes = np.linspace(-3.2, 3.2, 9)
    weights = np.exp(-(nodes**2) / 2)

    def density(offset=0.0, **sample):
        pump = {"fwhm_fs": 40, "detuning_ev": offset}
        return wse2_run(6, 60, pump=pump, sample=sample, **QUANTUM).mean("populations/total")

    mean = np.average([density(0.015 * node) for node in nodes], 0, weights).max()
    assert density(disorder_fwhm_ev=0.015 * 2.3548).max() == pytest.approx(mean, rel=0.01)
    assert abs(density().max() / mean - 1) > 0.05


def test_parts_of_an_ensemble_that_found_their_own_fields_are_not_joined():
    parts = [wse2_run(6, 40, pump={"density_per_cm2": 1e10}, phonons={"first_trajectory": n}) for n in (0, 1)]
    with pytest.raises(InputError, match="fluence_uj_per_cm2"):
        merge_results(parts)


def test_a_strong_pump_has_its_linear_answer_only_by_choice():
    with pytest.raises(InputError, match="linear_response = true"):
        wse2_run(6, 60, pump={"density_per_cm2": 2e14}, **QUANTUM)
    strong = wse2_run(6, 60, pump={"density_per_cm2": 2e14, "linear_response": True}, **QUANTUM)
    weak = wse2_run(6, 60, pump={"density_per_cm2": 2e8, "linear_response": True}, **QUANTUM)
    assert strong["electrons"] == pytest.approx(1e6 * weak["electrons"], rel=1e-3, abs=1e-6)
    omissions = [sum("leaves out Pauli blocking" in text for text in result.warnings) for result in (strong, weak)]
    assert omissions == [1, 0]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"sample": {"exciton_ev": 1.7}, "bands": {"gap_ev": 2}}, r"takes the place of \[bands\] gap_ev"),
        ({"sample": {"radiative": True}}, 'radiative needs .solver. method = "kadanoff-baym"'),
        ({"sample": {"disorder_fwhm_ev": 0.01}} | QUANTUM | CLAMPED, "needs phonons"),
        ({"sample": {"dark_below_ev": 40}}, "dark_below_ev"),
        ({"pump": {"detuning_ev": 0, "wavelength_nm": 700}}, "both give the colour"),
        ({"pump": {"detuning_ev": -1.9}}, "leaves the photons no energy"),
        ({"pump": {"density_per_cm2": 1e10, "fluence_uj_per_cm2": 1}}, "both give the strength"),
        ({"pump": {"density_per_cm2": 1e15}, "solver": {"method": "full"}} | CLAMPED, "density_per_cm2"),
        ({"pump": {"density_per_cm2": 1e14}}, "too strong"),
    ],
)
def test_refusals(tables, words):
    with pytest.raises(InputError, match=words):
        wse2_run(6, 40, **tables)


@pytest.mark.parametrize(("substrate", "resumed"), [(1, True), (4, False)])
def test_a_checkpoint_with_the_earlier_substrate_is_not_gone_on_from(tmp_path, substrate, resumed):
    tables = {"kernel": {"substrate_dielectric_constant": substrate}}
    with pytest.raises(StoppedError):
        wse2_run(6, 60, job=stopped_after(3, tmp_path), **tables)
    for path in tmp_path.iterdir():
        with h5py.File(path, "r+") as file:
            file.attrs["version"] = 2
    saved = set(tmp_path.iterdir())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("aiida_tdagwph.simulation.check_pump_strength", lambda *_: refuse_overfilling(2))
        with pytest.raises(InputError, match="too strong"):
            wse2_run(6, 60, job=stopped_after(np.inf, tmp_path), **tables)
    assert set(tmp_path.iterdir()) == saved  # a run that is refused loses nothing
    result = wse2_run(6, 60, job=stopped_after(np.inf, tmp_path), **tables)
    assert (result.summary["resumed"], any("began anew" in text for text in result.warnings)) == (resumed, not resumed)
