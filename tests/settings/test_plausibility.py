"""A value that was typed in another unit is refused before a run, and still parses."""

from pathlib import Path

import numpy as np
import pytest

from aiida_tdagwph.api import InputError, TdagwphWarning
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.posed import pose_run
from aiida_tdagwph.settings.plausibility import RANGES, check_units
from aiida_tdagwph.settings.schema import Settings
from tests.models import run

# The key, an ordinary value, the same in another unit, and that unit.
SLIPS = [
    ("bands.gap_ev", 2.2, 2200, "meV"),
    ("bands.gap_ev", 2.2, 3.5e-19, "joules"),
    ("kernel.screening_length_angstrom", 45, 4.5e-9, "metres"),
    ("kernel.screening_length_angstrom", 45, 4500, "pm"),
    ("phonons.temperature_k", 300, 0.0259, "kT"),
    ("pump.photon_energy_ev", 1.7, 2.7e-19, "joules"),
    ("pump.photon_energy_ev", 0.33, 80, "THz"),
    ("pump.duration_fs", 50, 0.05, "ps"),
    ("pump.duration_fs", 50, 5e-14, " s"),
    ("pump.field_v_per_angstrom", 1e-4, 10, "kV/cm"),
    ("pump.fwhm_fs", 241, 0.241, "ps"),
    ("pump.wavelength_nm", 720, 0.72, "µm"),
    ("pump.fluence_uj_per_cm2", 14, 5e13, "photons"),
    ("damping.lifetime_fs", 2200, 2.2, "ps"),
    ("time.stop_fs", 1000, 1e-12, " s"),
    ("time.stop_fs", 500, 0.5, "ps"),
    ("time.output_every_fs", 4, 0.004, "ps"),
    ("solver.time_step_fs", 0.5, 5e-4, "ps"),
    ("solver.time_step_fs", 0.5, 500, "attoseconds"),
    ("solver.window_ev", 0.7, 700, "meV"),
    ("valleys.radius_per_angstrom", 0.23, 2.3, "1/nm"),
    ("probe.fwhm_fs", 165, 0.165, "ps"),
    ("probe.times_fs", [-50, 0, 250], [-0.05, 0, 0.25], "ps"),
    ("probe.times_fs", [0, 500, 1000], [0, 0.5, 1], "ps"),
    ("probe.times_fs", [500], [0.5], "ps"),
    ("probe.valley_every_fs", 20, 0.02, "ps"),
    ("probe.energy_min_ev", -0.6, -600, "meV"),
    ("probe.energy_max_ev", 0.5, 500, "meV"),
    ("probe.valley_energy_min_ev", 0.9, 900, "meV"),
    ("probe.valley_energy_max_ev", 0.9, 900, "meV"),
    ("probe.energy_step_ev", 0.01, 10, "meV"),
    ("absorption.fwhm_ev", 0.005, 5, "meV"),
    ("absorption.energy_max_ev", 0.9, 900, "meV"),
    ("pump.pulses.centre_fs", 200, 2e-13, " s"),
    ("pump.pulses.duration_fs", 20, 0.02, "ps"),
    ("pump.pulses.phase_rad", 516.3, 90, "degrees"),
]


def settings_with(key, value):
    table, *inner, name = key.split(".")
    return parse_settings({"material": "wse2", table: {inner[0]: [{name: value}]} if inner else {name: value}})


@pytest.mark.parametrize(("key", "ordinary", "absurd", "unit"), SLIPS)
def test_a_slip_of_the_unit_is_refused_by_name(key, ordinary, absurd, unit):
    check_units(settings_with(key, ordinary))
    stored = parse_settings(settings_with(key, absurd).in_effect())
    table, _, name = key.rpartition(".")
    with pytest.raises(InputError, match=rf"\[{table}\] {name} .*{unit}"):
        pose_run(stored, Path())


@pytest.mark.parametrize(
    ("key", "absurd"),
    [
        ("pump.photon_energy_ev", 730),
        ("pump.field_v_per_angstrom", 1e6),
        ("bands.q_minus_k_correction_ev", -50),
        ("damping.dephasing_fs", 0.05),
        ("time.start_fs", -1e-13),
    ],
)
def test_the_schema_refuses_the_others(key, absurd):
    with pytest.raises(InputError, match=key.split(".")[1]):
        settings_with(key, absurd)


def test_every_key_with_a_unit_has_a_range():
    keys = {key for table in Settings.model_json_schema()["$defs"].values() for key in table["properties"]}
    assert {key for key in keys if key.endswith(("_ev", "_fs", "_k", "_angstrom", "_nm", "_cm2"))} == set(RANGES)


@pytest.mark.parametrize(("time_unit", "field_unit", "message"), [(1e-3, 1, "ps"), (1, 1e10, "V/m")])
def test_a_table_of_the_field_in_other_units_is_refused(tmp_path, time_unit, field_unit, message):
    times = np.linspace(-30, 30, 601)
    field = 1e-4 * np.exp(-((times / 8) ** 2)) * np.cos(2.6 * times)
    rows = np.column_stack([times * time_unit, field * field_unit])
    np.savetxt(tmp_path / "field.csv", rows, delimiter=",", header="time (fs), Ex (V/Å)", comments="", encoding="utf-8")
    with pytest.raises(InputError, match=f"field.csv: .*{message}"):
        run(tmp_path, material="wse2", grid={"size": [6, 6]}, pump={"table": "field.csv"})


def test_a_run_of_a_few_fs_under_a_long_pump_is_questioned():
    settings = parse_settings({"material": "wse2", "grid": {"size": [6, 6]}, "time": {"stop_fs": 2}})
    with pytest.warns(TdagwphWarning, match="stop_fs = 2 .* until 25 fs; was it meant in ps"):
        pose_run(settings, Path())
