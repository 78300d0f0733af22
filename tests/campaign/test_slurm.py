"""Campaigns through a real SSH server and a real SLURM, with the manual's files and an engine that has no AiiDA."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from ase.io import write

from aiida_tdagwph.api import read_result, simulate
from aiida_tdagwph.profile.conda import job_prologue
from benchmarks.campaign import call
from tests.models import relative_error
from tests.workflows.crystals import ESPRESSO_75, YAMBO, honeycomb, needs_espresso, needs_espresso_75, needs_yambo

pytestmark = pytest.mark.cluster
ROOT = Path(__file__).parents[2]
POSTGRES = ["--use-postgres", "--postgres-hostname", "127.0.0.1", "--postgres-port", "22125"]
POSTGRES += ["--postgres-password", "postgres"]
JOBS = """
[jobs.all]
computer = "cluster"
queue_name = "cpu"
withmpi = false
resources = { num_machines = 1, num_mpiprocs_per_machine = 1 }
[jobs.dynamics]
queue_name = "gpu"
custom_scheduler_commands = "#SBATCH --gres=gpu:1"
cores = 2
memory_gb = 4
"""
# An engine that keeps to its time is never cancelled. So it is frozen, once it has a checkpoint, until SLURM acts.
STALLED = """
max_wallclock_seconds = 60
checkpoint_every_seconds = 0.5
prepend_text = '''
[ -e checkpoint ] || { (until ls checkpoint/*.h5 >/dev/null 2>&1; do sleep 0.05; done; pkill -STOP -P $$ tdagwph) & }
'''
"""


@pytest.fixture(scope="module")
def cluster(request):
    """The folder named by TDAGWPH_TEST_CLUSTER is kept, with its logs and its engine."""
    folder = Path(os.environ.get("TDAGWPH_TEST_CLUSTER") or tempfile.mkdtemp(prefix="cluster"))
    folder.mkdir(exist_ok=True)
    folder.chmod(0o755)
    services = ["--services"] * any("postgresql" in item.name for item in request.session.items)
    subprocess.run([ROOT / "scripts" / "cluster", "start", folder, *services], check=True)
    yield folder
    subprocess.run([ROOT / "scripts" / "cluster", "stop", folder], check=True)
    if "TDAGWPH_TEST_CLUSTER" not in os.environ:
        shutil.rmtree(folder)


@pytest.fixture
def profile(request, cluster, tmp_path, monkeypatch):
    """A folder with a profile of its own, in which the cluster is set up as the manual says."""
    monkeypatch.setenv("HOME", str(cluster / "home"))
    monkeypatch.setenv("AIIDA_BROKER_PORT", "22126")
    call(tmp_path, "verdi", "presto", *(POSTGRES if request.param == "postgresql" else ["--use-zeromq"]))
    files = ROOT / "examples" / "cluster"
    setup = ["--non-interactive", "--config", str(files / "computer.yaml"), "--work-dir", str(cluster / "scratch")]
    setup += ["-S", "core.slurm", "-m", "mpirun -np {tot_num_mpiprocs}"]  # conda-forge's MPI is not built for srun
    call(tmp_path, "verdi", "computer", "setup", *setup)
    call(tmp_path, "verdi", "computer", "configure", "core.ssh_async", "cluster", "-n", "--safe-interval", "1")
    programs = {name: shutil.which(f"{name}.x") for name in ("pw", "ph", "epw")}
    for name, path in (programs | {"tdagwph": cluster / "engine" / "bin" / "tdagwph"}).items():
        create = ["core.code.installed", "-n", "--config", str(files / f"{name}.yaml"), "-X", str(path or "/missing")]
        call(tmp_path, "verdi", "code", "create", *create)
    (cluster / "jobs.log").touch()
    yield tmp_path, request.param, len((cluster / "jobs.log").read_text())
    call(tmp_path, "verdi", "daemon", "stop", "--timeout", "60")


def small_hbn(pseudos):
    """The keys that both campaigns from a structure share. They end within [dft]."""
    return f"""
    grid.size = [6, 6]
    bands = {{ conduction = 1, valence = 1 }}
    time.stop_fs = 60
    phonons.trajectories = 2
    [dft]
    protocol = "fast"
    pseudos = "{pseudos}"
    spin_orbit = false
    cutoff_ry = 25
    """


def run_campaign(folder, text, cluster, start, name="remote"):
    """Its table, and the queue and the end of each job as SLURM has logged them."""
    (folder / f"{name}.toml").write_text(text)
    call(folder, "tdagwph", "campaign", "submit", f"{name}.toml")
    call(folder, "tdagwph", "campaign", "results", name, "--csv", "table.csv")
    jobs = re.findall(r"JobState=(\w+) Partition=(\w+)", (cluster / "jobs.log").read_text()[start:])
    return pd.read_csv(folder / "table.csv"), sorted(jobs)


@pytest.mark.parametrize("profile", ["sqlite", "postgresql"], indirect=True)
def test_jobs_that_slurm_cancels_for_their_time_end_with_the_right_result(profile, cluster):
    folder, backend, start = profile
    status = call(folder, "verdi", "profile", "show")
    assert ("core.psql_dos" in status, "core.rabbitmq" in status) == (backend == "postgresql",) * 2
    assert subprocess.run([cluster / "engine" / "bin" / "python", "-c", "import aiida"], check=False).returncode == 1
    text = 'materials = ["wse2"]\ntrajectories_per_job = 1\ngrid.size = [6, 6]\nphonons.trajectories = 2\n'
    text += "time.stop_fs = 150\n"
    table, jobs = run_campaign(folder, text + JOBS + STALLED, cluster, start)
    assert jobs == [("COMPLETED", "cpu"), *[("COMPLETED", "gpu")] * 2, *[("TIMEOUT", "gpu")] * 2]

    call(folder, "tdagwph", "merge", table["uuid"][0], "-o", "remote.h5")
    remote = read_result(folder / "remote.h5")
    direct = simulate(remote.settings | {"material": "wse2"})
    assert remote.summary["resumed"]
    for name in ("electrons", "polarization", "valley_spectra/Q"):
        assert relative_error(remote[name], direct[name]) < 1e-4
    assert table["binding_energy_ev"][0] == pytest.approx(direct.summary["binding_energy_ev"])


@needs_espresso
@pytest.mark.parametrize("profile", ["sqlite"], indirect=True)
def test_a_structure_goes_through_both_queues(profile, cluster, pseudos, aiida_profile):
    folder, _, start = profile
    write(folder / "hbn.cif", honeycomb().get_ase())
    text = f"""
    materials = [{{ file = "hbn.cif", gap_ev = 7.1 }}]
    {small_hbn(pseudos)}
    overrides = {{ kpoints = [3, 3], qpoints = [3, 3], stress_cutoff_ry = 25, dielectric_kpoints_distance = 1.0 }}
    """
    table, jobs = run_campaign(folder, text + JOBS, cluster, start)
    assert jobs == [*[("COMPLETED", "cpu")] * 14, ("COMPLETED", "gpu")]
    assert table["direct_gap_ev"][0] == pytest.approx(7.1)


def stalled_once(kind, mark, sign):
    """A table for jobs of which the first to show this sign is frozen, until SLURM cancels it."""
    watch = f"until {sign}; do kill -0 $$ || exit; sleep 0.05; done; mkdir {mark}"
    watch += " && pkill -STOP -P $(pgrep -P $$ 'mpirun|prterun')"
    return f"""max_wallclock_seconds = 60
    prepend_text = '''[ -e {mark} ] || {{ ({watch}) >/dev/null 2>&1 & }}'''
    code = "{kind}-conda@cluster"
    """


@needs_espresso_75
@needs_yambo
@pytest.mark.parametrize("profile", ["sqlite"], indirect=True)
def test_the_whole_chain_runs_on_two_ranks_through_time_limits(profile, cluster, pseudos):
    """From a formula through the relaxation and G0W0. One rank without any stop gives the same numbers."""
    folder, _, start = profile
    for name in "pw", "ph", "epw", "p2y", "yambo":
        path = Path(YAMBO, name) if name in ("p2y", "yambo") else Path(ESPRESSO_75, f"{name}.x")
        prologue = job_prologue(path.parent) + "\nexport OMPI_MCA_mpi_yield_when_idle=1"
        settings = ["-L", f"{name}-conda", "-X", str(path), "--prepend-text", prologue]
        config = ROOT / "examples" / "cluster" / f"{name}.yaml"
        call(folder, "verdi", "code", "create", "core.code.installed", "-n", "--config", str(config), *settings)
    (folder / "poll.py").write_text("load_computer('cluster').set_minimum_job_poll_interval(2)")
    call(folder, "verdi", "run", "poll.py")
    text = f"""
    materials = [{{ formula = "hBN" }}]
    {small_hbn(pseudos)}
    [dft.overrides]
    kpoints = [3, 3]
    qpoints = [1, 1]
    stress_cutoff_ry = 40
    stress_kpoints_distance = 1.0
    dielectric_kpoints_distance = 0.5
    [gw]
    screening_cutoff_ry = 4
    overrides.yambo.parameters.RandQpts = 50000
    [jobs.all]
    computer = "cluster"
    queue_name = "cpu"
    cores = RANKS
    """
    places = {kind: f'code = "{kind}-conda@cluster"\n' for kind in ("pw", "ph", "epw", "p2y", "yambo")}
    stalls = {
        "ph": stalled_once("ph", folder / "ph", "grep -q 'iter #   2' aiida.out"),
        "yambo": stalled_once("yambo", folder / "yambo", "[ -e gw/ndb.pp_fragment_3 ]"),
    }
    tables = []
    for ranks, chosen in (2, places | stalls), (1, places):
        whole = text.replace("RANKS", str(ranks)) + "".join(f"[jobs.{kind}]\n{keys}" for kind, keys in chosen.items())
        table, jobs = run_campaign(folder, whole, cluster, start, f"ranks-{ranks}")
        tables.append(table)
        assert [state for state, _ in jobs].count("TIMEOUT") == 2  # both of the first campaign
    # One of Yambo's ranks may open a file that the other is writing, and that job is repeated.
    for failed in re.findall(r"JobState=FAILED .*WorkDir=(\S+)", (cluster / "jobs.log").read_text()[start:]):
        assert any("Reading File" in log.read_text() for log in Path(failed, "LOG").iterdir())
    logs = [path.read_text() for path in (cluster / "scratch").glob("*/*/*/*.out")]
    for program in "PWSCF", "PHONON", "EPW":
        assert any(f"Program {program}" in log and re.search(r"MPI processes: +2", log) for log in logs)
    assert list((cluster / "scratch").glob("*/*/*/LOG/l-gw*_CPU_2"))
    assert "G0W0 by Yambo" in tables[0]["origin"][0]
    for column in "direct_gap_ev", "binding_energy_ev":
        assert tables[0][column][0] == pytest.approx(tables[1][column][0], abs=2e-3)
