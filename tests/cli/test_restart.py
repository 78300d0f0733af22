"""A run that is stopped or killed, and then goes on, equals one that was left alone."""

import itertools
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
import tomli_w

from aiida_tdagwph.api import read_result
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.errors import StoppedError
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.simulation import Execution
from tests.models import COMMAND, assert_same, exact_tables, run

PROBE = {"fwhm_fs": 5, "times_fs": [30, 4, 10], "energy_step_ev": 0.05}
TABLES = exact_tables(
    "weak_damped",
    pump={"duration_fs": 12, "field_v_per_angstrom": 0.01},
    time={"stop_fs": 30},
    phonons={"trajectories": 2},
    probe=PROBE,
    solver={"time_step_fs": 0.25, "device": "cpu"},
)


def start(folder, *flags):
    return subprocess.Popen([COMMAND, "run", "-q", "run.toml", *flags], cwd=folder, stderr=subprocess.PIPE, text=True)


def states(folder):
    checkpoint = folder / "result.h5.checkpoint"
    return {name for name in os.listdir(checkpoint) if name.endswith(".h5")} if checkpoint.exists() else set()  # noqa: PTH208


def wait_for_a_checkpoint(process, folder, before):
    while not states(folder) - before:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


def stopped_after(polls, folder):
    count = itertools.count()
    supervision = Supervision(reason_to_stop=lambda pause: "asked" if pause and next(count) >= polls else None)
    return Execution(supervision, checkpoint=folder, backend=Backend())


@pytest.mark.slow
def test_killed_at_20_random_moments(small_run):
    """A checkpoint follows every step, so most kills hit one that is being written."""
    tables, random, seen = TABLES | {"absorption": {"fwhm_ev": 0.3}}, np.random.default_rng(4), set()
    (small_run / "run.toml").write_text(tomli_w.dumps(tables))
    for _ in range(20):
        before = states(small_run)
        with start(small_run, "--checkpoint-every", "0") as process:
            for _ in range(random.integers(1, 40)):
                wait_for_a_checkpoint(process, small_run, before)
                before = states(small_run)
            time.sleep(random.uniform(0, 0.02))
            process.kill()
        assert process.returncode == -signal.SIGKILL
        seen |= {name.split(".")[0] for name in states(small_run)}
    assert seen >= {"main-0", "main-1"}
    with start(small_run) as process:
        assert process.wait() == 0
    resumed = read_result(small_run / "result.h5")
    assert resumed.summary["resumed"]
    assert_same(resumed, run(small_run, **tables), 1e-12 if os.environ.get("OMP_NUM_THREADS") == "1" else 1e-5)
    assert not (small_run / "result.h5.checkpoint").exists()


@pytest.mark.parametrize("method", ["weak-pump", "full", "reference"])
def test_every_solver_goes_on_to_the_last_bit(small_run, tmp_path, method):
    tables = TABLES | {"solver": {"method": method, "time_step_fs": 0.2}, "time": {"stop_fs": 12}}
    tables |= {
        "probe": PROBE | {"times_fs": [12, 4]},
        "absorption": {"fwhm_ev": 0.3} if method == "weak-pump" else None,
    }
    done = []
    for _ in range(100):
        try:
            result = run(small_run, stopped_after(46, tmp_path / "saved"), **tables)
            break
        except StoppedError as error:
            done.append(float(str(error).split("with ")[1].split("%")[0]))
    assert len(done) > 5
    assert done == sorted(set(done))
    assert_same(result, run(small_run, **tables), 0)


def test_a_widened_window_is_taken_up_again(tmp_path, monkeypatch):
    monkeypatch.setattr(accuracy, "window_width", lambda *_: 0.45)
    tables = {"material": "wse2", "grid": {"size": [6, 6]}, "time": {"stop_fs": 80}, "pump": {"duration_fs": 10}}
    whole = run(**tables)
    assert whole.summary["window_ev"] > 0.5
    for _ in range(20):
        try:
            result = run(job=stopped_after(150, tmp_path / "saved"), **tables)
            break
        except StoppedError:
            pass
    assert result.summary["resumed"]
    assert_same(result, whole, 0)


def test_sigterm_saves_and_the_checkpoint_is_kept_from_other_runs(small_run, tdagwph):
    def again(*flags):
        return tdagwph("run", small_run / "run.toml", "-o", small_run / "result.h5", *flags)

    tables = TABLES | {"phonons": {"trajectories": 6}}
    (small_run / "run.toml").write_text(tomli_w.dumps(tables))
    with start(small_run, "--checkpoint-every", "0.1") as process:
        wait_for_a_checkpoint(process, small_run, set())
        process.terminate()
        assert process.stderr.read().startswith("Stopped: SIGTERM was received, with ")
    assert (process.returncode, (small_run / "result.h5").exists()) == (5, False)

    saved = states(small_run)
    (small_run / "run.toml").write_text(tomli_w.dumps(tables | {"damping": {"lifetime_fs": 99}}))
    assert "another run: [damping] lifetime_fs is 150.0 in one and 99.0" in again().stderr
    (small_run / "run.toml").write_text(tomli_w.dumps(tables))
    with (small_run / "system.h5").open("ab") as file:
        file.write(b" ")
    assert "whose input files were not these" in again().stderr
    shutil.copy(ANSWERS / "exact" / "weak_damped" / "system.h5", small_run)
    newest = small_run / "result.h5.checkpoint" / max(saved)
    os.truncate(newest, newest.stat().st_size // 2)
    assert (again().exit_code, states(small_run)) == (8, saved)

    (small_run / "result.h5.checkpoint" / "notes.txt").write_text("mine")
    assert again("--fresh").exit_code == 0
    assert [path.name for path in (small_run / "result.h5.checkpoint").iterdir()] == ["notes.txt"]


def test_a_run_stops_before_its_wall_time(small_run):
    (small_run / "run.toml").write_text(
        tomli_w.dumps(TABLES | {"phonons": {"trajectories": 5000}, "probe": PROBE | {"kpoints": [[0, 0]]}})
    )
    with start(small_run, "--max-seconds", "8") as process:
        assert process.stderr.read().startswith("Stopped: the wall time is nearly over")
    assert process.returncode == 5
    assert states(small_run)
