"""What a result says of its excitons, with quantum phonons and with classical ones."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.special import voigt_profile

from aiida_tdagwph.analysis.coherence import coherence_factors
from aiida_tdagwph.analysis.derived import measured, with_statistics
from aiida_tdagwph.analysis.excitons.optics import absorption_line
from aiida_tdagwph.api import export_csv, fit_lifetime, format_summary, merge_results, save_figures
from aiida_tdagwph.units import FWHM_PER_SIGMA, HBAR
from tests.models import wse2_run

AVERAGED = {"method": "kadanoff-baym"}


@pytest.fixture(scope="module")
def cooled():
    """Half of its excitons decay."""
    probe = {"kpoints": "path", "times_fs": [200], "clamped_reference": False}
    tables = {"damping": {"lifetime_fs": 400}, "probe": probe, "luminescence": {"fwhm_fs": 60}}
    return wse2_run(6, 300, solver=AVERAGED, **tables)


def test_the_summary_speaks_of_no_trajectories(cooled):
    text, memory = format_summary(cooled), f"memory {cooled['numerics/memory'][0]:.0f} fs"
    assert all(words in text for words in ("100 K, quantum phonons", "cut-off", memory, "a longer step moves"))
    assert not any(word in text for word in ("trajector", "window", "Errors", "Warning"))
    assert "numerics/aliasing" not in cooled.quantities
    assert cooled.summary["exciton_count"] == cooled["numerics/excitons"][0]
    assert cooled.summary["step_change"] == cooled["numerics/step_change"][0] > 0
    assert 100 < cooled.summary["final_exciton_temperature_k"] < 200
    assert with_statistics(measured(cooled)).summary == cooled.summary


def test_the_phonons_gain_what_the_excitons_lose_although_they_decay(cooled):
    assert cooled.summary["exciton_energy_loss_ev"] > 0.05
    assert cooled.summary["energy_imbalance"] < 0.05
    gained = cooled.quantities["phonons/energy_gained"]
    halved = cooled.quantities | {"phonons/energy_gained": replace(gained, values=gained.values / 2)}
    assert with_statistics(replace(cooled, quantities=halved)).summary["energy_imbalance"] == pytest.approx(
        0.5, abs=0.03
    )


def test_the_luminescence_peak_and_width_are_those_of_its_last_spectrum(cooled):
    energies, spectrum = cooled["luminescence/energy"], cooled["luminescence/total"][0, -1]
    assert cooled.summary["luminescence_peak_ev"] == pytest.approx(energies[spectrum.argmax()], abs=2e-3)
    assert cooled.summary["luminescence_fwhm_ev"] == pytest.approx(
        np.ptp(energies[spectrum > spectrum.max() / 2]), abs=4e-3
    )


def test_its_figures_tables_and_fit(cooled, tmp_path):
    files = save_figures(cooled, tmp_path, ["cooling", "phonons", "luminescence"], ["png"])
    assert all(imread(path)[..., :3].std() > 0.05 for path in files)
    export_csv(cooled, tmp_path)
    for table, title in (
        ("phonons", "phonons/made (1)"),
        ("phonon_energy", "phonons/energy_gained (eV/cell)"),
        ("exciton_states", "exciton_states/population (1)"),
        ("luminescence", "luminescence/sigma_plus (1/eV/fs/cell)"),
        ("dynamics", "coherence/KQ_mean_square (1)"),
    ):
        with (tmp_path / f"{table}.csv").open() as file:
            column = [float(row[title]) for row in csv.DictReader(file)]
        assert np.allclose(column, cooled[title.split()[0]].ravel(), rtol=1e-6, atol=0)
    points = np.column_stack([cooled["intensities/time"], 1e6 * cooled.mean("intensities/sum")])
    np.savetxt(tmp_path / "points.csv", points[::4], delimiter=",")
    assert fit_lifetime(cooled, tmp_path / "points.csv").lifetime_fs == pytest.approx(400, rel=0.01)


def test_an_ensembles_coherence_factors_are_those_of_its_samples():
    rng, means, variances = np.random.default_rng(0), np.array([0.3 + 0.4j, 0.2, 0]), np.array([0.1, 0.5, 0.2])
    samples = means + rng.normal(size=(40_000, 1, 3, 2)).view(complex)[..., 0] * np.sqrt(variances / 2)
    elements = {"KQ": np.zeros((3, 2), dtype=int)}
    averaged = coherence_factors(elements, means[None, None], variances[None, None])
    squares = coherence_factors(elements, samples)["coherence/KQ"].values ** 2
    assert averaged["coherence/KQ_mean_square"].values == pytest.approx(squares.mean(), rel=0.02)
    root_mean_squares = np.sqrt((np.abs(samples) ** 2).mean(axis=0))
    assert averaged["coherence/KQ_envelope"].values == pytest.approx(2 * root_mean_squares.sum(), rel=0.01)


@pytest.mark.parametrize(("width", "lifetime"), [(0.004, np.inf), (0.03, 100.0), (0.0, 50.0)])
def test_the_lowest_absorption_line_is_freed_of_broadening_and_lifetime(width, lifetime):
    energies, shape = np.arange(1.3, 2.4, 0.002), (0.02 / FWHM_PER_SIGMA, (width + HBAR / lifetime) / 2)
    spectrum = energies * (voigt_profile(energies - 1.7013, *shape) + 2 * voigt_profile(energies - 2.3, *shape))
    assert absorption_line(energies, 0.02, lifetime, spectrum) == pytest.approx((1.7013, width), abs=2e-4)
    assert np.isnan(absorption_line(energies[:150], 0.02, lifetime, spectrum[:150])).all()


def test_a_clamped_crystals_line_is_its_bright_exciton_and_has_no_width():
    result = wse2_run(6, 0, phonons={"enabled": False}, damping={"lifetime_fs": 60}, absorption={})
    assert result.summary["absorption_peak_ev"] == pytest.approx(result.summary["photon_energy_ev"], abs=1e-3)
    assert result.summary["absorption_fwhm_ev"] < 5e-4
    assert "overheated" not in result.summary


def test_classical_phonons_that_have_heated_say_so_once_after_merging():
    parts = [wse2_run(12, 150, "mos2", phonons={"first_trajectory": number}) for number in (0, 1)]
    merged = merge_results(parts)
    (warning,) = merged.warnings
    assert merged.summary["overheated"]
    assert f"risen by {1e3 * merged.summary['band_energy_rise_ev']:.0f} meV" in warning
    assert 'method = "kadanoff-baym"' in warning
    assert not wse2_run(12, 32, "mos2").summary["overheated"]


def test_classical_statistics_leave_the_excitons_hot_and_quantum_ones_do_not(cooled):
    (warning,) = wse2_run(6, 300, solver=AVERAGED, phonons={"statistics": "classical"}).warnings
    assert "far hotter than the lattice" in warning
    assert 'statistics = "quantum"' in warning
    assert cooled.summary["overheated"] is False
