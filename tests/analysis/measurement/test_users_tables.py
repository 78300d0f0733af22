"""Tables as users bring them. Each lifetime is that of the clean points, fitted by scale and lifetime alone."""

import numpy as np
import pytest

from aiida_tdagwph.api import InputError, fit_lifetime, read_result
from tests.models import DATA, wse2_run

TABLES = DATA / "users_tables"
CLAMPED = {"phonons": {"enabled": False}, "probe": {"kpoints": "none"}}


@pytest.fixture(scope="module")
def result():
    return read_result(TABLES / "result.h5")


def assert_lifetime(fit, lifetime):
    assert abs(fit.lifetime_fs - lifetime) < 2 * fit.error_fs < 0.06 * lifetime


@pytest.mark.parametrize(
    ("name", "lifetime", "points"),
    [
        ("early_points.csv", 594, 28),
        ("time_zero_off.csv", 693, 55),
        ("normalised_apart.csv", 696, 106),
        ("origin_comments.dat", 890, 42),
        ("delay_per_curve.csv", 700, 51),
    ],
)
def test_every_point_is_used_and_gives_the_lifetime(result, name, lifetime, points):
    fit = fit_lifetime(result, TABLES / name)
    assert_lifetime(fit, lifetime)
    assert fit.points == points


def test_background_and_time_zero_are_found(result):
    assert fit_lifetime(result, TABLES / "early_points.csv").parameters["background_sum"] == pytest.approx(
        0.25, abs=4e-3
    )
    assert fit_lifetime(result, TABLES / "time_zero_off.csv").parameters["time_zero_fs"] == pytest.approx(100, abs=1)


def test_valleys_that_were_normalised_apart_have_no_sum_and_no_ratio(result):
    assert fit_lifetime(result, TABLES / "normalised_apart.csv").measured_ratio("K", "Q") is None
    with pytest.raises(InputError, match="not normalised apart"):
        fit_lifetime(result, TABLES / "normalised_apart.csv", curves=["sum"])


def test_a_temperature_is_no_valley(result, tmp_path):
    with pytest.raises(InputError, match=r'names a temperature.* "sum at 90 K"'):
        fit_lifetime(result, TABLES / "kelvin_as_valley.csv")
    (tmp_path / "a.csv").write_text((TABLES / "kelvin_as_valley.csv").read_text().replace("90 K", "sum at 90 K"))
    assert_lifetime(fit_lifetime(result, tmp_path / "a.csv"), 909)


@pytest.mark.parametrize("rows", [slice(None), slice(20, None)], ids=["whole", "decay"])
def test_a_stage_that_counts_the_other_way_is_asked_about(result, tmp_path, rows):
    np.savetxt(tmp_path / "a.csv", np.loadtxt(TABLES / "reversed_delay.csv", delimiter=",", skiprows=1)[rows])
    with pytest.raises(InputError, match=r"count the other way\? .*--reverse-delay"):
        fit_lifetime(result, tmp_path / "a.csv")
    assert_lifetime(fit_lifetime(result, tmp_path / "a.csv", reverse_delay=True), 707)


def test_delays_count_from_the_centre_of_a_tabulated_pump():
    result = wse2_run(6, 1000, pump={"table": str(TABLES / "field_from_zero.csv")}, **CLAMPED)
    fit = fit_lifetime(result, TABLES / "after_table.csv")
    assert_lifetime(fit, 694)
    assert abs(fit.parameters["time_zero_fs"]) < 2


def test_a_run_with_a_long_pump_is_fitted():
    pump = {"fwhm_fs": 241, "fluence_uj_per_cm2": 0.001, "envelope": "gaussian"}
    result = wse2_run(6, 2000, pump=pump, damping={"lifetime_fs": 2200}, **CLAMPED)
    assert_lifetime(fit_lifetime(result, TABLES / "long_pulse.csv"), 2200)  # the points are this run's, with noise
