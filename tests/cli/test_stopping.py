"""SIGTERM and the wall time hold in every stage, and the run then goes on to the same result."""

import itertools
import signal
import subprocess
from importlib import import_module

import numpy as np
import pytest
import tomli_w

from aiida_tdagwph.api import read_result
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.stopping import StopRequests
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.light import AbsorptionIntegrator
from aiida_tdagwph.errors import StoppedError
from aiida_tdagwph.formats.stored.checkpoint_folder import saved_files
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.simulation import Execution
from tests.models import COMMAND, assert_same, run

SHARED = {"system": str(ANSWERS / "quantum" / "warm" / "system.h5"), "time": {"stop_fs": 30}, "probe": {"fwhm_fs": 10}}
SHARED |= {"absorption": {"fwhm_ev": 0.1}}
RUNS = {
    "quantum": SHARED | {"solver": {"method": "kadanoff-baym", "device": "cpu"}, "luminescence": {"fwhm_fs": 10}},
    "classical": SHARED | {"solver": {"device": "cpu"}},
    "clamped": SHARED | {"solver": {"device": "cpu"}, "phonons": {"enabled": False}},
}
QUANTUM = "engine.solvers.kadanoff_baym"


@pytest.fixture(scope="module")
def whole():
    return {name: run(**tables) for name, tables in RUNS.items()}


def terminate_in(patch, module, name):
    """SIGTERM arrives as this function begins, which would never end by itself."""

    def endless(*_, **__):
        signal.raise_signal(signal.SIGTERM)
        pytest.fail(f"{name} went on")

    patch.setattr(import_module(f"aiida_tdagwph.{module}"), name, endless)


@pytest.mark.parametrize(
    ("kind", "module", "name", "saves"),
    [
        ("classical", "preparation.problem", "optical_excitons", False),
        ("classical", "engine.solvers.splitting.solver", "vertical_excitons", False),
        ("classical", "engine.solvers.weak_pump.solver", "ImpulseIntegrator", True),
        ("classical", "simulation", "assemble_quantities", True),
        ("clamped", "engine.solvers.weak_pump.clamped", "vertical_excitons", False),
        ("quantum", f"{QUANTUM}.propagation", "solve_dyson", False),
        ("quantum", f"{QUANTUM}.observables.record", "phonons_made", True),
        ("quantum", f"{QUANTUM}.observables.photoemission", "_summed", True),
        ("quantum", f"{QUANTUM}.observables.light", "luminescence_spectra", True),
        ("quantum", f"{QUANTUM}.observables.light", "solve_dyson", True),
        ("quantum", f"{QUANTUM}.solver", "solve_clamped", True),
    ],
)
def test_sigterm_ends_each_stage_and_keeps_those_before(tdagwph, tmp_path, whole, kind, module, name, saves):
    (tmp_path / "run.toml").write_text(tomli_w.dumps(RUNS[kind]))
    command = "run", "-q", tmp_path / "run.toml", "-o", tmp_path / "result.h5"
    with pytest.MonkeyPatch.context() as patch:
        terminate_in(patch, module, name)
        stopped = tdagwph(*command)
    assert stopped.exit_code == 5
    assert "Stopped: SIGTERM was received" in stopped.stderr
    assert ("goes on from" in stopped.stderr, bool(saved_files(tmp_path / "result.h5.checkpoint"))) == (saves, saves)
    assert tdagwph(*command).exit_code == 0
    resumed = read_result(tmp_path / "result.h5")
    assert resumed.summary["resumed"] == saves
    assert_same(resumed, whole[kind], 1e-12)
    assert resumed.warnings == whole[kind].warnings


def test_the_warnings_of_a_finished_trajectory_outlive_a_stop(tdagwph, tmp_path):
    tables = RUNS["quantum"] | {"luminescence": {"fwhm_fs": 10, "energy_max_ev": 9}}
    (tmp_path / "run.toml").write_text(tomli_w.dumps(tables))
    command = "run", "-q", tmp_path / "run.toml", "-o", tmp_path / "result.h5"
    with pytest.MonkeyPatch.context() as patch:
        terminate_in(patch, "simulation", "assemble_quantities")
        assert tdagwph(*command).exit_code == 5
    assert "[luminescence] is computed only from" in tdagwph(*command).stderr


def stopping(folder, when):
    """As soon as `when` says so, after a step or a task."""
    supervision = Supervision(reason_to_stop=lambda pause: "asked" if pause and when() else None)
    return Execution(supervision, checkpoint=folder, backend=Backend())


@pytest.mark.slow
def test_a_quantum_run_gets_further_each_time_through_all_its_stages(tmp_path, whole):
    done, result = [], None
    while result is None:
        count = itertools.count()
        try:
            result = run(job=stopping(tmp_path, lambda count=count: next(count) >= 20), **RUNS["quantum"])
        except StoppedError as error:
            done.append(float(str(error).split("with ")[1].split("%")[0]))
            assert done == sorted(set(done))
    assert len(done) > 10
    assert_same(result, whole["quantum"], 1e-12)
    assert result["numerics/memory_change"] == pytest.approx(whole["quantum"]["numerics/memory_change"], rel=1e-9)


@pytest.mark.parametrize("spoilt", [{}, {"dipoles": np.zeros(1), "sums": np.nan}])
def test_the_quantum_absorption_goes_on_from_its_middle(tmp_path, whole, monkeypatch, spoilt):
    taken, advance, state = [], AbsorptionIntegrator.advance, AbsorptionIntegrator.state
    monkeypatch.setattr(AbsorptionIntegrator, "advance", lambda self, n: (taken.append(n), advance(self, n)))
    monkeypatch.setattr(AbsorptionIntegrator, "state", lambda self: state(self) | spoilt)
    with pytest.raises(StoppedError):
        run(job=stopping(tmp_path, lambda: len(taken) == 2), **RUNS["quantum"])
    resumed = run(job=stopping(tmp_path, lambda: False), **RUNS["quantum"])
    assert taken[:3] == [0, 1, 0 if spoilt else 2]
    assert_same(resumed, whole["quantum"], 1e-12)


def test_the_wall_time_ends_work_that_never_asks():
    requests = StopRequests(1e-3)
    with requests.listening(), pytest.raises(StoppedError, match="wall time"), requests.interruptible(True):
        signal.pause()
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def test_a_signal_waits_for_the_end_of_a_step():
    requests, steps = StopRequests(), []
    with requests.listening(), pytest.raises(StoppedError, match="SIGTERM"), requests.interruptible(True):  # noqa: PT012
        with requests.interruptible(False):
            signal.raise_signal(signal.SIGTERM)
            steps.append("whole")
        steps.append("one too many")
    assert steps == ["whole"]


def test_a_time_too_short_for_the_set_up_says_so(tmp_path):
    (tmp_path / "run.toml").write_text(tomli_w.dumps(RUNS["quantum"]))
    command = [COMMAND, "run", "-q", "run.toml", "--max-seconds", "0.01"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 5
    assert ended.stderr.endswith("too short to get any further, so raise --max-seconds\n")
