"""Two real ranks against one."""

import csv
import subprocess
import sys
import time

import psutil
import pytest
import tomli_w

from aiida_tdagwph.api import read_result
from tests.models import COMMAND, MPIRUN, assert_same, needs_mpi, run

pytestmark = needs_mpi
TABLES = {
    "material": "wse2",
    "grid": {"size": [6, 6]},
    "pump": {"duration_fs": 16, "polarization": "sigma+"},
    "time": {"stop_fs": 24},
    "damping": {"lifetime_fs": 200},
    "probe": {"fwhm_fs": 6, "times_fs": [16], "energy_step_ev": 0.05},
    "solver": {"device": "cpu"},
}


def mpirun(folder, tables, *flags, ranks=2):
    (folder / "run.toml").write_text(tomli_w.dumps(tables))
    command = [*MPIRUN[:-1], str(ranks), COMMAND, "run", "-q", "run.toml", *flags]
    return subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)


def finished(folder, tables, *flags, ranks=2):
    with mpirun(folder, tables, *flags, ranks=ranks) as process:
        log = process.communicate(timeout=300)[1]
    assert process.returncode == 0, log
    return read_result(folder / "result.h5")


@pytest.mark.parametrize(
    ("changes", "ranks", "teams"),
    [
        ({"phonons": {"trajectories": 3}}, 2, [1, 1]),
        ({"absorption": {"fwhm_ev": 0.2}}, 2, [2]),
        ({"solver": {"window_ev": 0.9, "ranks_per_trajectory": 2}, "phonons": {"trajectories": 2}}, 2, [2]),
        ({"solver": {"method": "full"}, "pump": {"duration_fs": 16, "field_v_per_angstrom": 0.005}}, 2, [2]),
        pytest.param({"phonons": {"trajectories": 2}}, 3, [1, 2], marks=pytest.mark.slow),
        ({"phonons": {"enabled": False}}, 2, [1]),
        ({"grid": {"size": [12, 12]}}, 2, [2]),  # with a corner
    ],
)
def test_several_ranks_agree_with_one(tmp_path, changes, ranks, teams):
    tables = TABLES | changes
    result = finished(tmp_path, tables, ranks=ranks)
    assert result.summary["ranks"] == teams
    alone = {key: value for key, value in tables["solver"].items() if key != "ranks_per_trajectory"}
    assert_same(result, run(**tables | {"solver": alone}), 5e-5)


@pytest.mark.slow
def test_a_split_trajectory_that_is_killed_goes_on(tmp_path):
    tables = TABLES | {"time": {"stop_fs": 48}}
    with mpirun(tmp_path, tables, "--checkpoint-every", "0") as process:
        while not list(tmp_path.glob("result.h5.checkpoint/main-0.[3-9]?.*")):
            assert process.poll() is None
            time.sleep(0.01)
        for rank in psutil.Process(process.pid).children():
            rank.kill()
    result = finished(tmp_path, tables)
    assert result.summary["resumed"]
    assert_same(result, run(**tables), 5e-5)


def test_an_error_is_said_once_and_ends_every_rank(tmp_path):
    with mpirun(tmp_path, TABLES | {"bands": {"valence": 1}}) as process:
        log = process.communicate(timeout=60)[1]
    assert (process.returncode, log.count("Input error:")) == (2, 1)


def test_each_rank_holds_its_share_and_arrays_may_pass_through_the_host(tmp_path):
    """On array-api-strict's second device, whose arrays MPI cannot read, as with a GPU and a plain MPI."""
    script = f"""
import array_api_strict as xp
from pathlib import Path
from aiida_tdagwph.api import write_result
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting.static import ExcitonStep
from aiida_tdagwph.engine.solvers.splitting.phonons.coupling import WindowCoupling
from aiida_tdagwph.engine.runtime.ranks import join_world
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.simulation import Execution, run_settings

held, step, potential = [], ExcitonStep.__init__, WindowCoupling.__init__
def static(self, problem, window, slots, *others):
    held.append(sum(len(slot.orbit.block.pairs) ** 2 for slot in slots))
    step(self, problem, window, slots, *others)
def coupling(self, *arguments):
    potential(self, *arguments)
    held.append(len(self.rank_states))
ExcitonStep.__init__, WindowCoupling.__init__ = static, coupling

settings, backend = parse_settings({TABLES!r}), Backend(xp, xp.Device("device1"))
if result := run_settings(settings, Path(), Execution(world=join_world(), backend=backend)):
    write_result(result, Path("result.h5"))
run_settings(settings, Path(), Execution(backend=Backend()))
assert len(held) == 6 and all(0.35 < part / whole < 0.65 for part, whole in zip(held, held[3:])), held
"""
    done = subprocess.run([*MPIRUN, sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_same(read_result(tmp_path / "result.h5"), run(**TABLES), 5e-5)


SWEEP = TABLES | {"probe": {"kpoints": "none"}, "sweep": {"phonons.temperature_k": [50, 150, 300]}}


def sweep(folder, tables, ranks):
    (folder / "sweep.toml").write_text(tomli_w.dumps(tables))
    command = [*MPIRUN[:-1], str(ranks), COMMAND, "sweep", "sweep.toml"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    table = folder / "sweep" / "sweep.csv"
    return done, list(csv.DictReader(table.read_text(encoding="utf-8-sig").splitlines())) if table.exists() else []


def test_ranks_share_a_sweep_and_split_its_last_run(tmp_path):
    done, rows = sweep(tmp_path, SWEEP, 2)
    assert done.returncode == 0, done.stderr
    assert [done.stderr.count(word) for word in ("Checking", "Running")] + [done.stdout.count("Table")] == [3, 3, 1]
    assert [row["state"] for row in rows] == ["done"] * 3
    alone = {name: table for name, table in SWEEP.items() if name != "sweep"}
    for row, temperature in zip(rows, SWEEP["sweep"]["phonons.temperature_k"], strict=True):
        result = read_result(tmp_path / "sweep" / row["file"])
        assert result.summary["ranks"] == [1]
        assert_same(result, run(**alone, phonons={"temperature_k": temperature}), 5e-5)

    (tmp_path / "sweep" / rows[1]["file"]).unlink()
    done, again = sweep(tmp_path, SWEEP, 2)
    assert [done.stderr.count(word) for word in ("Taking", "Running")] == [2, 1]
    assert [read_result(tmp_path / "sweep" / row["file"]).summary["ranks"] for row in again] == [[1], [2], [1]]


def test_a_point_that_fails_on_another_rank_stops_no_other(tmp_path):
    tables = TABLES | {"solver": {"method": "reference"}, "grid": {"size": [3, 3]}, "valleys": {"enabled": False}}
    tables = {name: table for name, table in tables.items() if name != "probe"}
    done, rows = sweep(tmp_path, tables | {"sweep": {"solver.time_step_fs": [0.1, 2]}}, 2)
    assert (done.returncode, [row["state"] for row in rows]) == (4, ["done", "failed"])
    assert rows[1]["cause"] in done.stderr


def test_a_point_that_another_rank_refuses_is_named_once_before_any_run(tmp_path):
    done, rows = sweep(tmp_path, TABLES | {"sweep": {"bands.valence": [2, 1]}}, 2)
    assert (done.returncode, done.stderr.count("Input error:"), "Running" in done.stderr, rows) == (2, 1, False, [])
    assert "valence = 1" in done.stderr
