"""Exact relations that hold the small corrections and the lesser observables."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.engine.instruments.probe import ProbePulse
from aiida_tdagwph.engine.solvers.kadanoff_baym import solver
from aiida_tdagwph.engine.terms.phonons import bose_occupations
from tests.engine.solvers.kadanoff_baym.test_limits import scaled_coupling
from tests.models import relative_error, run, wse2_run

METHOD = {"method": "kadanoff-baym"}


def test_long_steps_make_the_exact_number_of_pairs_far_from_the_frames_centre(tmp_path):
    """Pulses of two colours put the centre between them."""
    pump = {"pulses": [{"photon_energy_ev": 1.98}, {"photon_energy_ev": 1.5}]}
    tables = scaled_coupling(tmp_path, 0.0) | {"pump": pump, "time": {"stop_fs": 50}}
    ours = run(tmp_path, **tables, solver=METHOD | {"time_step_fs": 1.0, "memory_fs": 30})
    exact = run(tmp_path, **tables, phonons={"enabled": False}, solver={"accuracy": "tight"})
    assert relative_error(ours["populations/total"][:, -1], exact["populations/total"][:, -1]) < 5e-3


def test_an_exciton_that_emits_one_phonon_recoils_by_its_momentum(prepared, tmp_path):
    """At 0 K none is absorbed, and with a weak coupling hardly any exciton emits two."""
    tables = scaled_coupling(tmp_path, 0.1) | {"pump": {"photon_energy_ev": 1.98}, "time": {"stop_fs": 100}}
    result = run(tmp_path, **tables, phonons={"temperature_k": 0}, solver=METHOD | {"memory_fs": 1000})
    grid, phonons = prepared[0].problem.system.grid, result.mean("phonons/made")[-1].sum(axis=1)
    excitons = np.bincount(grid.find(result["exciton_states/momentum"]), result.mean("exciton_states/population")[-1])
    recoiled = excitons[grid.minus[0]]
    assert relative_error(excitons[1:], recoiled[1:]) > 0.1  # this crystal tells q from −q
    assert relative_error(phonons[1:], recoiled[1:]) < 0.02


def test_a_holes_line_has_the_variance_of_an_interpolated_potential(prepared):
    probe = {"fwhm_fs": 10, "times_fs": [0], "energy_min_ev": -3, "energy_max_ev": 1, "clamped_reference": False}
    result = wse2_run(3, 0, solver=METHOD, probe=probe, phonons={"temperature_k": 300}, valleys={"enabled": False})
    system = prepared[0].problem.system
    squares = np.abs(system.vibrations.coupling("valence", np.arange(system.valence.size))) ** 2
    thermal = (2 * bose_occupations(system.vibrations.energies, 300) + 1) * (system.vibrations.energies > 0)
    potential = np.einsum("qnsm,qn->s", squares, thermal).reshape(system.valence.shape) / len(system.grid)
    energies, lines = result["arpes/energy"], result.mean("arpes/valence")[0]
    means = lines @ energies / lines.sum(axis=1)
    variances = lines @ energies**2 / lines.sum(axis=1) - means**2
    from_phonons = variances - system.valence.var(axis=1) - ProbePulse(10).resolution ** 2
    assert from_phonons == pytest.approx(potential.mean(axis=1), rel=0.06)


def test_the_bright_excitons_of_the_two_valleys_keep_their_coherence(prepared):
    wse2_run(6, 0, solver=METHOD)
    optical = prepared[0].model.basis.low[0]
    bright = np.argsort(-np.abs(prepared[0].model.optical.dipoles[: len(optical), 0]))[:2]
    assert optical.partners[bright].tolist() == bright[::-1].tolist()


def test_the_shift_of_the_doorways_that_are_left_out_is_kept(prepared, monkeypatch):
    """So the line of the incoherent excitons does not depend on the number of doorways."""

    def energy():
        tables = {"luminescence": {"fwhm_fs": 40}, "solver": METHOD | {"cutoff_ev": 0.25, "memory_fs": 200}}
        return wse2_run(6, 80, **tables).summary["luminescence_peak_ev"]

    many, choose = energy(), solver.choose_resolution
    monkeypatch.setattr(solver, "choose_resolution", lambda *arguments: replace(choose(*arguments), doorways=1))
    few, shifts = energy(), [run.model.shift for run in prepared]
    assert abs(few - many) < 0.25 * (shifts[0] - shifts[1])  # which are right only to second order
