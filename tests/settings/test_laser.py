"""A pump that is typed as a laser is specified."""

import re
from pathlib import Path

import numpy as np
import pytest

from aiida_tdagwph.analysis.laser import laser_row, pump_summary
from aiida_tdagwph.api import InputError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.posed import pose_run
from tests.models import relative_error, wse2_run

LASER = {"wavelength_nm": 720, "fwhm_fs": 20, "fluence_uj_per_cm2": 0.01}
# By hand: 1239.84 / λ; 2.7468 FWHM; and F = ε0 c E² / 2 × 3T/8, in SI units.
FIELD = {"photon_energy_ev": 1.7220, "duration_fs": 54.94}
FIELD["field_v_per_angstrom"] = 1e-10 * np.sqrt(2 * 1e-4 * 376.73 / (3 / 8 * 54.94e-15))


def settings_of(pump):
    return parse_settings({"material": "wse2", "grid": {"size": [6, 6]}, "phonons": {"enabled": False}, "pump": pump})


def problem_of(pump):
    return pose_run(settings_of(pump), Path()).problem


def test_fluence_and_fwhm_make_the_density_of_the_same_pump_given_by_its_field():
    densities = [wse2_run(6, 40, pump=pump).summary["peak_density_per_cm2"] for pump in (LASER, FIELD)]
    assert densities[0] == pytest.approx(densities[1], rel=1e-3)


def test_the_density_is_the_incident_photons_times_the_absorbance():
    """Under a pulse that is much narrower than the line, which decays."""
    pump = LASER | {"envelope": "gaussian", "fwhm_fs": 400}
    window = {"energy_min_ev": 1.722, "energy_max_ev": 1.723, "fwhm_ev": 0.002}
    tables = {"phonons": {"enabled": False}, "damping": {"lifetime_fs": 10}, "absorption": window}
    result = wse2_run(6, 1000, pump=pump, **tables)
    area = np.linalg.norm(np.cross(*result["lattice"][:2])) * 1e-16
    made = np.trapezoid(result.mean("populations/total"), result["time"]) / 10 / area
    photons = 0.01e-6 / (1.722 * 1.602177e-19)
    assert made == pytest.approx(photons * result["absorption/bethe_salpeter"][0], rel=0.01)


@pytest.mark.parametrize("method", ["weak-pump", "full", "reference", "kadanoff-baym"])
def test_every_solver_takes_a_gaussian_as_it_takes_a_table_of_its_field(method, tmp_path):
    times, sigma = np.linspace(-15, 15, 601), 6 / np.sqrt(4 * np.log(2))
    field = 1e-4 * np.exp(-((times / sigma) ** 2) / 2) * np.cos(1.8 * times / 0.6582120)
    np.savetxt(tmp_path / "field.txt", np.c_[times, field], header="t Ex")
    gaussian = {"envelope": "Gaussian", "fwhm_fs": 6, "photon_energy_ev": 1.8}
    ours, theirs = (
        wse2_run(3, 20, pump=pump, solver={"method": method})["electrons"]
        for pump in (gaussian, {"table": str(tmp_path / "field.txt")})
    )
    assert relative_error(ours, theirs) < 0.01


def test_each_pulse_may_give_either_key_in_place_of_the_shared_one():
    pulses = [{}, {"centre_fs": 200} | FIELD, {"centre_fs": -100, "envelope": "gaussian", "fluence_uj_per_cm2": 0.03}]
    settings = settings_of(LASER | {"pulses": pulses})
    assert parse_settings(settings.in_effect()).in_effect() == settings.in_effect()
    assert settings.in_effect()["pump"].keys() == {*LASER, "polarization", "pulses"}
    pump = problem_of(settings.in_effect()["pump"]).pump
    assert [part.fluence for part in pump.parts] == pytest.approx([0.01, 0.01, 0.03], rel=1e-3)
    assert [part.fwhm for part in pump.parts] == pytest.approx([20] * 3, rel=1e-3)
    assert pump.start == settings.pump.onset == pytest.approx(-148.05, abs=0.01)
    assert "3 pulses with 0.05 µJ/cm² incident in all" in laser_row(
        pump_summary(problem_of(LASER | {"pulses": pulses}))
    )


def test_the_summary_gives_the_pump_both_ways():
    rows = {laser_row(pump_summary(problem_of(pump))) for pump in (LASER, FIELD)}
    assert rows == {
        "720.0 nm (1.722 eV), 20 fs FWHM (cos², 54.94 fs from end to end), 0.01 µJ/cm² incident "
        "(peak field 0.000191 V/Å)"
    }


def test_settings_without_the_new_keys_are_stored_as_before():
    stored = settings_of({"pulses": [{"duration_fs": 9}]}).in_effect()["pump"]
    pulses = [{"centre_fs": 0, "phase_rad": 0, "duration_fs": 9}]
    assert stored == {"duration_fs": 50, "field_v_per_angstrom": 1e-4, "polarization": "x", "pulses": pulses}


@pytest.mark.parametrize(
    ("pump", "message"),
    [
        ({"fwhm_fs": 20, "duration_fs": 50}, '"duration_fs" and "fwhm_fs" both give'),
        ({"wavelength_nm": 700, "photon_energy_ev": 2}, '"photon_energy_ev" and "wavelength_nm" both give'),
        ({"fluence_uj_per_cm2": 1, "field_v_per_angstrom": 1e-4}, 'and "fluence_uj_per_cm2" both give'),
        ({"pulses": [{"fwhm_fs": 20, "duration_fs": 50}]}, '"fwhm_fs" both give the length of pulse 1'),
        ({"envelope": "gaussian"}, 'needs "fwhm_fs"'),
        ({"envelope": "gaussian", "fwhm_fs": 9, "pulses": [{"duration_fs": 5}]}, 'needs "fwhm_fs"'),
        ({"envelope": "sech"}, "'cos2' or 'gaussian'"),
        ({"table": "field.csv", "fluence_uj_per_cm2": 1}, '"fluence_uj_per_cm2" would do nothing'),
        ({"fluence_uj_per_cm2": 9e5, "fwhm_fs": 2}, "is a field of 5."),
    ],
)
def test_a_conflict_is_refused_by_name(pump, message):
    with pytest.raises(InputError, match=re.escape(message)):
        problem_of(pump)
