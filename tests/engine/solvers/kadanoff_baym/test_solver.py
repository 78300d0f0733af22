"""What it has in common with every solver: settings, refusals, checks and checkpoints."""

import itertools

import numpy as np
import pytest

from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.kadanoff_baym import convergence
from aiida_tdagwph.engine.solvers.kadanoff_baym.propagation import KadanoffBaymIntegrator
from aiida_tdagwph.errors import InputError, StoppedError, TooLargeError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.simulation import Execution
from tests.models import assert_same, run, wse2_run

METHOD = {"method": "kadanoff-baym"}
FOLDER = ANSWERS / "quantum" / "warm"
SMALL = {
    "system": "system.h5",
    "solver": METHOD,
    "time": {"stop_fs": 60},
    "probe": {"fwhm_fs": 15},
    "luminescence": {"fwhm_fs": 15},
}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"phonons": {"statistics": "quantum"}}, 'needs .* "kadanoff-baym"'),
        ({"luminescence": {}}, "luminescence.* needs"),
        ({"solver": {"cutoff_ev": 0.3}}, 'is for method = "kadanoff-baym"'),
        ({"solver": METHOD, "phonons": {"trajectories": 4}}, "has no trajectories"),
        ({"solver": METHOD, "damping": {"dephasing_fs": 20}}, "dephasing_fs"),
        ({"solver": METHOD | {"cutoff_ev": 0.02}}, "leaves out excitons that the pump reaches"),
        ({"solver": METHOD, "pump": {"field_v_per_angstrom": 0.02}}, "too strong"),
    ],
)
def test_refusals(tables, words):
    with pytest.raises(InputError, match=words):
        wse2_run(6, 50, **tables)


def test_a_pump_far_above_the_gap_is_refused_with_the_cause():
    with pytest.raises(TooLargeError, match=r"pump reaches 1\.\d+ eV above the lowest exciton.*photon_energy_ev"):
        wse2_run(24, 1000, solver=METHOD, pump={"photon_energy_ev": 2.8})


def test_naming_the_classical_statistics_of_trajectories_changes_no_stored_setting():
    plain, named = (parse_settings({"material": "wse2", "phonons": keys}) for keys in ({}, {"statistics": "Classical"}))
    assert named.in_effect() == plain.in_effect()
    assert parse_settings({"material": "wse2", "solver": METHOD}).in_effect()["phonons"]["statistics"] == "quantum"


WARM = {"system": "system.h5", "time": {"stop_fs": 150}, "pump": {"photon_energy_ev": 1.98}}
GW = {"material": "wse2-gw", "grid": {"size": [6, 6]}, "time": {"stop_fs": 60}}


@pytest.mark.parametrize(
    ("name", "tables", "fine", "coarse"),
    [
        ("step", WARM, {}, {"time_step_fs": 4.5}),
        ("memory", WARM, {}, {"memory_fs": 60}),
        ("cutoff", GW, {"cutoff_ev": 0.7}, {"cutoff_ev": 0.25}),
    ],
)
def test_its_check_finds_a_setting_that_is_too_coarse(monkeypatch, name, tables, fine, coarse):
    for check in convergence.CHECKS.values():
        monkeypatch.setitem(vars(check), "budget", 0.02)
    good, bad = (run(FOLDER, **tables, solver=METHOD | keys) for keys in (fine, coarse))
    assert bad[f"numerics/{name}_change"] > 0.02 > good[f"numerics/{name}_change"]
    assert not good.warnings
    assert any(next(iter(coarse)) in warning for warning in bad.warnings)


def stopped_after(steps, folder):
    count = itertools.count()
    supervision = Supervision(reason_to_stop=lambda pause: "asked" if pause and next(count) >= steps else None)
    return Execution(supervision, checkpoint=folder, backend=Backend())


@pytest.mark.parametrize("steps", [20, 150])  # within the run, and within its check
def test_a_stopped_run_goes_on(tmp_path, steps):
    with pytest.raises(StoppedError):
        run(FOLDER, stopped_after(steps, tmp_path), **SMALL)
    resumed, whole = run(FOLDER, stopped_after(np.inf, tmp_path), **SMALL), run(FOLDER, **SMALL)
    assert resumed.summary["resumed"]
    assert_same(resumed, whole, 1e-6)
    assert resumed["numerics/step_change"] == pytest.approx(whole["numerics/step_change"], rel=1e-4)


def test_a_checkpoint_of_other_excitons_is_not_used(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(StoppedError):  # noqa: PT012
        state = KadanoffBaymIntegrator.state
        spoil = {"excitons": np.zeros(1), "density": np.nan}
        patch.setattr(KadanoffBaymIntegrator, "state", lambda self: state(self) | spoil)
        run(FOLDER, stopped_after(20, tmp_path), **SMALL)
    resumed = run(FOLDER, stopped_after(np.inf, tmp_path), **SMALL)
    assert any("steps were taken again" in warning for warning in resumed.warnings)
    assert_same(resumed, run(FOLDER, **SMALL), 1e-6)
