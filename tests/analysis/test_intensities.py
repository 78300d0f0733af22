"""What is derived from the valleys' intensities, on curves whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.analysis.derived import measured, with_statistics
from aiida_tdagwph.analysis.fits import fit_lorentzian, fit_transfer, lorentzian, peak_time, transfer_verdict
from tests.models import relative_error, wse2_run


def test_a_peak_between_samples_is_found_and_a_plateau_has_none():
    times = np.arange(0, 100, 5.0)
    assert peak_time(times, 1 - (times - 38.3) ** 2 / 1e4) == pytest.approx(38.3)
    assert np.isnan(peak_time(times, times))
    assert np.isnan(peak_time(times, np.minimum(times, 30) + 1e-5 * np.sin(times)))


def test_a_lorentzian_is_recovered_at_any_scale_and_nothing_is_no_line():
    energies = np.linspace(1, 2.5, 151)
    assert fit_lorentzian(energies, lorentzian(energies, 3e-40, 1.62, 0.07)) == pytest.approx([3e-40, 1.62, 0.07])
    assert np.isnan(fit_lorentzian(energies, 0 * energies)).all()
    assert np.isnan(fit_lorentzian(energies, lorentzian(energies, 1, 2.9, 0.1))).all()


@pytest.mark.parametrize(
    ("share", "verdict"),
    [
        (0.97 + 0.005 * np.sin(np.arange(20)), "none"),
        (np.full(20, 0.3), "within the pump"),
        (0.2 + 0.8 * np.exp(-np.arange(20) / 100), "too slow"),
        (np.array([1, 0.5, 0.3]), "too short"),
    ],
)
def test_a_missing_time_constant_has_its_reason(share, verdict):
    assert np.isnan(fit_transfer(5.0 * np.arange(len(share)), share)).all()
    assert transfer_verdict(share) == verdict


def test_headline_numbers_of_a_two_valley_rate_model(ensemble):
    """K empties into Q at 1/50 fs and refills at 1/150 fs, and both decay in 400 fs."""
    raw, times = measured(ensemble), ensemble["intensities/time"]
    share, total = 0.25 + 0.75 * np.exp(-times.clip(0) * (1 / 50 + 1 / 150)), np.exp(-times / 400) * (times >= 0)
    curves = {"K": share * total, "Q": (1 - share) * total, "sum": total}
    quantities = raw.quantities | {
        f"intensities/{name}": replace(raw.quantities[f"intensities/{name}"], values=np.tile(curve, (3, 1)))
        for name, curve in curves.items()
    }
    summary = with_statistics(replace(raw, quantities=quantities)).summary
    assert (summary["transfer"], summary["transfer_time_fs"]) == ("fitted", pytest.approx(37.5, rel=1e-4))
    assert summary["sum_decay_time_fs"] == pytest.approx(400)
    assert summary["transfer_share"] == pytest.approx(400 / 450, rel=1e-4)
    assert summary["intensity_crossing_time_fs"] == pytest.approx(37.5 * np.log(3), abs=0.1)


def test_the_undamped_intensity_is_that_of_a_run_without_damping(ensemble):
    tables = {name: ensemble.settings[name] for name in ("pump", "probe")}
    undamped = wse2_run(6, 200, **tables)
    assert relative_error(ensemble["intensities/sum"][0], undamped["intensities/sum"][0]) > 0.3
    for name in ("K", "Q", "sum"):
        assert relative_error(ensemble[f"intensities/{name}_undamped"][0], undamped[f"intensities/{name}"][0]) < 5e-3


def test_an_energy_window_that_misses_the_electrons_is_reported(ensemble):
    assert ensemble.summary["captured_share"] == pytest.approx(1, abs=0.05)
    result = wse2_run(6, 80, phonons={"enabled": False}, probe={"valley_energy_min_ev": 1.9, "valley_energy_max_ev": 3})
    assert "holds only 0% of their electrons" in result.warnings[0]


def test_the_undamped_intensity_counts_from_the_centre_of_a_late_pump():
    tables = {"pump": {"pulses": [{"centre_fs": 150}]}, "probe": {"kpoints": "none"}, "phonons": {"enabled": False}}
    damped, undamped = wse2_run(6, 300, damping={"lifetime_fs": 300}, **tables), wse2_run(6, 300, **tables)
    assert relative_error(damped["intensities/sum_undamped"], undamped["intensities/sum"]) < 5e-3
