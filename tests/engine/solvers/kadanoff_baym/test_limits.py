"""Against the solvers with trajectories, where they must agree."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.engine.instruments.probe import ProbePulse
from aiida_tdagwph.engine.terms.phonons import bose_occupations
from aiida_tdagwph.formats.stored.system_file import read_system, write_system
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.models import relative_error, run, wse2_run

PUMPS = {
    "resonant": {"photon_energy_ev": 1.98},
    "below the excitons": {"photon_energy_ev": 1.85, "polarization": "sigma+"},
    "two pulses": {"photon_energy_ev": 1.98, "pulses": [{}, {"centre_fs": 41, "polarization": "y", "phase_rad": 1}]},
}
SPECTRA = {
    "time": {"stop_fs": 80},
    "damping": {"lifetime_fs": 150},
    "probe": {"fwhm_fs": 15, "times_fs": [0, 70], "clamped_reference": False},
    "absorption": {},
}


def scaled_coupling(folder, factor):
    system = read_system(ANSWERS / "quantum" / "warm" / "system.h5", True)
    couplings = {name: factor * values for name, values in system.vibrations.couplings.items()}
    write_system(replace(system, vibrations=replace(system.vibrations, couplings=couplings)), folder / "system.h5")
    return {"system": "system.h5"}


@pytest.mark.parametrize("pump", PUMPS)
def test_without_coupling_it_is_the_closed_form(tmp_path, pump):
    tables = scaled_coupling(tmp_path, 0.0) | SPECTRA | {"pump": PUMPS[pump]}
    ours = run(tmp_path, **tables, solver={"method": "kadanoff-baym", "time_step_fs": 0.7, "memory_fs": 30})
    exact = run(tmp_path, **tables, phonons={"enabled": False}, solver={"accuracy": "tight"})
    for name in ("electrons", "holes", "polarization", "arpes/conduction", "arpes/valence", "absorption/absorbance"):
        assert relative_error(ours[name], exact[name]) < 0.02, name


def test_clamped_nuclei_need_only_the_low_excitons_and_a_few_more():
    tables = SPECTRA | {"phonons": {"enabled": False}}
    ours, exact = (wse2_run(12, 0, **tables, solver={"method": name}) for name in ("kadanoff-baym", "weak-pump"))
    for name in ("electrons", "polarization", "coherence/KK_bright", "arpes/conduction", "absorption/absorbance"):
        assert relative_error(ours[name], exact[name]) < 0.01, name


def test_classical_phonons_give_the_mean_of_the_trajectories(tmp_path):
    """The coupling is weak, so that crossed diagrams are small and the phonons' effect is that of their variance."""
    tables = scaled_coupling(tmp_path, 0.4) | SPECTRA | {"pump": PUMPS["resonant"]}
    solver = {"method": "kadanoff-baym", "accuracy": "tight", "memory_fs": 3000}
    ours = run(tmp_path, **tables, phonons={"temperature_k": 150, "statistics": "classical"}, solver=solver)
    theirs = run(tmp_path, **tables, phonons={"temperature_k": 150, "trajectories": 24})
    clamped = run(tmp_path, **tables, phonons={"enabled": False})
    for name in ("electrons", "arpes/conduction", "absorption/absorbance"):
        effect = np.abs(theirs.mean(name) - clamped.mean(name)).max()
        allowed = 0.1 * effect + 2 * theirs.error(name).max()
        assert np.abs(ours.mean(name) - theirs.mean(name)).max() < allowed < 0.6 * effect, name


def test_a_holes_line_has_the_variance_of_its_phonon_potential(tmp_path):
    probe = {"fwhm_fs": 30, "times_fs": [0], "energy_min_ev": -0.8, "energy_max_ev": 0.5, "clamped_reference": False}
    tables = scaled_coupling(tmp_path, 5.0) | {
        "probe": probe,
        "time": {"stop_fs": 10},
        "phonons": {"temperature_k": 150},
    }
    result, system = (
        run(tmp_path, **tables, solver={"method": "kadanoff-baym"}),
        read_system(tmp_path / "system.h5", True),
    )
    offsets, lines = result["arpes/energy"] - system.valence, result.mean("arpes/valence")[0]
    variances = (lines * offsets**2).sum(axis=1) / lines.sum(axis=1) - ProbePulse(30).resolution ** 2
    squares, bosons = (
        np.abs(system.vibrations.couplings["valence"][..., 0, 0]) ** 2,
        bose_occupations(system.vibrations.energies, 150),
    )
    emitting = np.einsum("qkm,qm->k", squares, bosons + 1)
    absorbing = np.einsum("qkm,qm->k", squares[np.arange(6)[:, None], system.grid.minus.T], bosons)
    assert variances == pytest.approx((emitting + absorbing) / 6, rel=0.05)


@pytest.fixture(scope="module")
def wse2():
    probe = {"times_fs": [60], "energy_min_ev": -2.5, "energy_max_ev": 3.0, "clamped_reference": False}
    light = {"fwhm_fs": 20, "every_fs": 10, "energy_min_ev": 1.0, "energy_max_ev": 2.0}
    pump = {"polarization": "sigma+"}
    return wse2_run(6, 100, solver={"method": "kadanoff-baym"}, probe=probe, luminescence=light, pump=pump)


def test_photoemission_sums_to_the_occupations(wse2):
    weights = np.exp(-4 * np.log(2) * ((wse2["time"] - 60) / 30) ** 2)
    electrons = weights @ wse2.mean("electrons").sum(axis=2) / weights.sum()
    conduction, valence = (
        np.trapezoid(wse2.mean(f"arpes/{name}")[0], wse2["arpes/energy"]) for name in ("conduction", "valence")
    )
    assert relative_error(conduction, electrons) < 0.01
    assert valence == pytest.approx(2, abs=0.01)


def test_the_excitons_by_band_are_the_pairs_but_for_their_clouds(wse2):
    listed = wse2.mean("exciton_states/population")[-1].sum() / 36
    assert 0.8 < listed / wse2.mean("populations/total")[-1] < 1


def test_the_luminescence_of_a_circular_pump_is_circular(wse2):
    plus, minus, total = (wse2.mean(f"luminescence/{name}")[6].sum() for name in ("sigma_plus", "sigma_minus", "total"))
    assert plus > 3 * minus
    assert plus + minus == pytest.approx(total, rel=0.02, abs=0)  # the rest is that of dipoles along z
