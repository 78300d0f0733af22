"""The one command that checks a device."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import array_api_strict
import pytest

import aiida_tdagwph
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.methods.solvers import SOLVERS
from aiida_tdagwph.selftest import trial

# All that a machine needs for it, beside CuPy and array-api-compat.
NEEDED = "ase click h5py numpy psutil pydantic scipy spglib threadpoolctl tomli_w"
REFUSED = "aiida aiida_pseudo aiida_quantumespresso f90nml lmfit matplotlib pandas tabulate tqdm xarray yaml"
PATIENT = "--max-seconds", 1e9  # they count from the start of this process


@pytest.fixture
def few_runs(monkeypatch, tmp_path):
    """The checks of weak-pump at default accuracy, and one short timed run."""
    every = trial.all_checks
    wanted = {"method": "weak-pump", "accuracy": "default"}
    monkeypatch.setattr(trial, "all_checks", lambda run: [x for x in every(run) if x.tables["solver"] == wanted][:1])
    monkeypatch.setattr(trial, "TIMED", [("kadanoff-baym", 6, 0)])
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_it_passes_in_a_bare_copy_of_the_package_without_aiida(tmp_path):
    shutil.copytree(Path(aiida_tdagwph.__file__).parent, tmp_path / "aiida_tdagwph")
    (tmp_path / "refused").mkdir()
    for name in REFUSED.split():
        (tmp_path / "refused" / f"{name}.py").write_text(f"raise ModuleNotFoundError({name!r})")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "refused"), "PATH": ""}
    command = [sys.executable, "-m", "aiida_tdagwph", "selftest", "--device", "cpu"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count(" ok\n")) == (0, 15), done.stdout + done.stderr
    report = (tmp_path / "selftest.txt").read_text()
    assert done.stdout.startswith(report)
    assert "Gflop/s" in report
    assert {line.split()[0] for line in report.splitlines() if " exact " in line} == set(SOLVERS)
    manual = (Path(__file__).parents[2] / "docs" / "running.md").read_text()
    assert [name for name in NEEDED.split() if name.replace("_", "-") not in manual] == []


@pytest.mark.usefixtures("few_runs")
def test_a_device_is_timed_beside_the_cpu_and_compared_with_it(tdagwph, monkeypatch):
    monkeypatch.setattr("aiida_tdagwph.cli.selftest.find_backend", lambda *_: Backend(array_api_strict, None))
    done = tdagwph("selftest", *PATIENT, "-o", "gpu.txt")
    timed = Path("gpu.txt").read_text().splitlines()[-1]
    assert done.exit_code == 0
    assert [word in timed for word in ("kadanoff-baym", "6×6", " s, CPU ", "×; error", " ok")] == [True] * 5
    monkeypatch.setattr(trial, "AGREEMENT", 1e-12)
    assert tdagwph("selftest", *PATIENT).exit_code == 4


@pytest.mark.usefixtures("few_runs")
@pytest.mark.parametrize(("value", "word"), [(0.5, "WRONG"), (None, "FAILED: TypeError")])
def test_a_wrong_or_broken_solver_is_in_the_report(tdagwph, monkeypatch, value, word):
    monkeypatch.setattr("aiida_tdagwph.engine.solvers.splitting.phonons.nodes.HBAR", value)
    done = tdagwph("selftest", *PATIENT, "--device", "cpu")
    assert (done.exit_code, Path("selftest.txt").read_text().count(word)) == (4, 1)
    assert "do not use it" in done.stderr


@pytest.mark.usefixtures("few_runs")
def test_checks_that_the_time_did_not_allow_are_no_pass(tdagwph):
    done = tdagwph("selftest", "--device", "cpu", "--max-seconds", 1)  # this process is older than that
    assert (done.exit_code, " ok" in done.stdout) == (5, False)
    assert "not run: the wall time is nearly over" in Path("selftest.txt").read_text()


@pytest.mark.usefixtures("few_runs")
def test_a_report_that_cannot_be_written_is_refused_before_any_run(tdagwph):
    done = tdagwph("selftest", "--device", "cpu", "-o", "nowhere/report.txt")
    assert (done.exit_code, done.stdout) == (2, "")
