"""A spectrum covers the energies that its keys ask for, or the run says which it lacks."""

import numpy as np
import pytest

from aiida_tdagwph.selftest.checks import ANSWERS
from tests.models import run, wse2_run

METHOD = {"method": "kadanoff-baym"}


def test_the_absorption_is_right_far_below_the_lowest_exciton():
    """That lies at 1.96 eV, and no phonon reaches down to here. Steps chosen without these energies ring at 3e-5."""
    tables = {"time": {"stop_fs": 30}, "absorption": {"energy_min_ev": 1.0, "energy_max_ev": 1.75, "fwhm_ev": 0.05}}
    result = run(ANSWERS / "quantum" / "warm", system="system.h5", solver=METHOD, **tables)
    assert result["absorption/energy"][[0, -1]] == pytest.approx([1.0, 1.75])
    assert np.abs(result["absorption/absorbance"]).max() < 1e-6


@pytest.mark.parametrize(("phonons", "side"), [(True, 6), (False, 12)])
def test_an_absorption_above_the_cut_off_is_warned_of(phonons, side):
    tables = {"solver": METHOD | {"cutoff_ev": 0.25}, "phonons": {"enabled": phonons}}
    spectra = ({"energy_max_ev": top, "fwhm_ev": 0.01} for top in (1.6, 3.2))
    below, above = (wse2_run(side, 28, absorption=spectrum, **tables).warnings for spectrum in spectra)
    assert not [warning for warning in below if "[absorption]" in warning]
    (warning,) = (warning for warning in above if "[absorption]" in warning)
    assert "[solver] cutoff_ev" in warning


@pytest.mark.parametrize(
    ("ends", "words"),
    [({}, None), ({"energy_min_ev": 0.2}, "is computed only from"), ({"energy_max_ev": 1.9}, "above the cut-off")],
)
def test_a_luminescence_beyond_what_is_computed_is_warned_of(ends, words):
    result = wse2_run(6, 28, solver=METHOD, luminescence=ends | {"fwhm_fs": 30})
    assert [words in warning for warning in result.warnings if "[luminescence]" in warning] == [True] * bool(words)


def test_a_wide_probe_finds_every_electron():
    """So its zeros beyond the energies that the solver resolves hide nothing."""
    probe = {"fwhm_fs": 10, "times_fs": [30], "energy_min_ev": -6, "energy_max_ev": 6, "clamped_reference": False}
    result = wse2_run(6, 32, solver=METHOD, pump={"duration_fs": 20}, probe=probe)
    conduction, valence = (0.01 * result.mean(f"arpes/{name}")[0].sum(axis=1) for name in ("conduction", "valence"))
    assert valence == pytest.approx(2, abs=2e-3)
    assert conduction.sum() == pytest.approx(result.mean("electrons")[-1].sum(), rel=0.02)
