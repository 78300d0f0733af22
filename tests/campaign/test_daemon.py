"""Campaigns through a real daemon, with the real engine."""

import json
import shlex
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from aiida import engine, orm
from aiida.manage import get_manager
from matplotlib.image import imread

from aiida_tdagwph.api import simulate
from aiida_tdagwph.campaign import controller
from aiida_tdagwph.campaign.ledger import open_ledger
from aiida_tdagwph.campaign.sweep import Sweep
from aiida_tdagwph.campaign.table import load_table
from aiida_tdagwph.formats.inputs.campaign_file import read_campaign_file
from aiida_tdagwph.profile.daemon import reconnect, restart_deaf_workers
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.workflows.base import DynamicsBaseWorkChain, load_result
from aiida_tdagwph.workflows.local import local_code
from benchmarks.campaign import run_with_kills
from tests.models import relative_error
from tests.workflows.crystals import finished, jobs, wait

SMALL = """
grid.size = [6, 6]
time.stop_fs = 100
pump.duration_fs = 20
probe.fwhm_fs = 10
"""
NAME = "=SUM(A1) $x$"


def processes(name):
    return sorted(orm.load_group(f"tdagwph/{name}").nodes, key=lambda node: node.pk)


@pytest.fixture(scope="module")
def profile(daemon):
    local_code().computer.set_minimum_job_poll_interval(0.5)


@pytest.fixture
def submit(profile, tdagwph, tmp_path):
    def call(name, text, *flags):
        (tmp_path / f"{name}.toml").write_text(text)
        return tdagwph("campaign", "submit", tmp_path / f"{name}.toml", "--every", 0.3, *flags)

    return call


def test_a_sweep_survives_a_failure_repeats_nothing_and_ends_in_a_table(submit, tdagwph, tmp_path):
    mended = tmp_path / "mended"
    fault = f"[ -e {shlex.quote(str(mended))} ] || sed -i 's/temperature_k = 300.0/temperature_k = -1/' run.toml"
    text = f"""
        materials = [{{ stored = "wse2", name = "{NAME}" }}]
        temperatures_k = [300, 100]
        trajectories_per_job = 1
        phonons.trajectories = 2
        jobs.dynamics.prepend_text = {json.dumps(fault)}
        {SMALL}"""
    before = orm.QueryBuilder().append(orm.Node).count()
    assert "2 rows; 6 jobs" in submit("sweep", text, "--dry-run").output
    assert orm.QueryBuilder().append(orm.Node).count() == before

    first = submit("sweep", text)
    assert first.exit_code == 1
    for output in (first.output, tdagwph("campaign", "status", "sweep").output):
        assert "temperature_k = -1" in " ".join(output.split())
        assert "Dynamics 0 0 2 2 0 Merges 0 0 1 0 1 Rows 0 0 1 1 0" in " ".join(output.split())
    assert load_table("sweep")["state"].tolist() == ["failed", "done"]
    assert (submit("sweep", text).exit_code, len(processes("sweep"))) == (1, 5)

    mended.touch()
    assert "2 rows; 3 jobs" in submit("sweep", text, "--dry-run", "--retry").output
    assert submit("sweep", text, "--retry").exit_code == 0
    nodes = processes("sweep")
    assert len(nodes) == 8
    ends = {node.pk: max(output.ctime for output in node.base.links.get_outgoing().all_nodes()) for node in nodes}
    assert max(sum(other.ctime <= node.ctime < ends[other.pk] for other in nodes) for node in nodes) == 2

    files = "--csv", tmp_path / "table.csv", "--figure", tmp_path / "figure.png"
    printed = tdagwph("campaign", "results", tmp_path / "sweep.toml", *files).output
    table, saved = load_table("sweep"), pd.read_csv(tmp_path / "table.csv")
    merge = orm.load_node(table["uuid"][0])
    merged, whole = load_result(merge), simulate(merge.outputs.summary["settings"] | {"material": "wse2"})
    assert whole.settings["phonons"].items() >= {"trajectories": 2, "temperature_k": 300}.items()
    assert relative_error(merged["electrons"], whole["electrons"]) < 1e-5
    for column in ("direct_gap_ev", "binding_energy_ev", "q_minus_k_ev", "transfer_time_fs", "transfer_time_fs_error"):
        expected = whole.summary[column] or np.nan
        assert [table[column][0], saved[column][0]] == pytest.approx([expected] * 2, rel=1e-2, nan_ok=True)
    callers = sorted(part.creator.caller.pk for part in dict(merge.inputs.parts).values())
    assert callers == [node.pk for node in nodes[5:7]]
    assert (table["material"][0], saved["material"][0]) == (NAME, f"'{NAME}")
    assert "DFT bands with a model gap, model kernel" in printed
    assert str(merge.pk) in printed.splitlines()[2]
    assert imread(tmp_path / "figure.png")[..., :3].std() > 0.05

    assert submit("sweep", text.replace("[300, 100]", "[100]")).exit_code == 0
    assert len(processes("sweep")) == 8
    (tmp_path / "sweep.toml").write_text(text)
    assert "has changed" in tdagwph("campaign", "results", tmp_path / "sweep.toml").stderr
    assert "has changed" in tdagwph("campaign", "status", tmp_path / "sweep.toml").output


def test_no_transfer_is_shown_as_such(submit, tdagwph, tmp_path):
    times = np.arange(-15, 15, 0.2)
    np.savetxt(
        tmp_path / "pulse.txt", np.c_[times, 1e-4 * np.exp(-((times / 5) ** 2)) * np.cos(2.6 * times)], header="t Ex"
    )
    text = 'materials = "wse2"\nphonons.enabled = false\npumps = [{ table = "pulse.txt" }]'
    assert submit("clamped", text + SMALL.replace("pump.duration_fs = 20", "")).exit_code == 0
    assert "no transfer" in tdagwph("campaign", "results", "clamped", "--figure", tmp_path / "a.svg").output
    assert "no transfer" in (tmp_path / "a.svg").read_text()
    (row,) = load_table("clamped").to_dict("records")
    assert (row["state"], row["transfer"], np.isnan(row["transfer_time_fs"])) == ("done", "none", True)


def test_a_solver_without_trajectories_has_one_job_a_row_and_shares_its_excitons(submit, tdagwph, tmp_path):
    text = 'materials = "wse2"\nmethods = "kadanoff-baym"\nstatistics = ["quantum", "classical"]' + SMALL
    text += "max_concurrent = 1\nclean_workdir = true\nsample.exciton_ev = 1.7\nsweep.sample.below = ['hBN']"
    forecast = submit("cooling", text, "--dry-run").output
    assert ("2 rows; 2 jobs" in forecast, "would take about" in forecast, "Will fail" in forecast) == (
        True,
        True,
        False,
    )
    assert submit("cooling", text).exit_code == 0
    files = "--figure", tmp_path / "a.svg", "--overlay", tmp_path / "b.svg"
    printed = tdagwph("campaign", "results", "cooling", *files).output
    for output in (" ".join(printed.split()), (tmp_path / "a.svg").read_text()):
        assert ("quantum" in output, "±" in output, "standard error" in output) == (True, False, False)
    table = load_table("cooling")
    stored = [orm.load_node(uuid).outputs.summary["settings"]["phonons"]["statistics"] for uuid in table["uuid"]]
    assert table["statistics"].tolist() == stored == ["quantum", "classical"]
    assert table[["trajectories", "transfer_time_fs_error", "late_ratio_error"]].isna().all(axis=None)
    assert table[["sample.below", "pinned"]].to_numpy().tolist() == [["hBN", "exciton_ev = 1.7"]] * 2
    assert table["line_ev"].tolist() == pytest.approx([1.7, 1.7], abs=1e-3)
    assert ("sample.below" in printed, "1.700*" in printed, table["quantum_yield"].gt(0).all()) == (True, True, True)
    assert "phonons: classical" in (tmp_path / "b.svg").read_text()

    keeper, taker = (node.called[0] for node in processes("cooling"))
    assert taker.inputs.excitons_folder.uuid == keeper.outputs.remote_folder.uuid
    for job, words in ((keeper, "couplings written to"), (taker, "couplings taken from")):
        assert words in job.outputs.retrieved.get_object_content("tdagwph.out")
        assert not Path(job.get_remote_workdir()).exists()


def half_launched(builder, checkpoint):
    """What a submission leaves if it is killed before the broker has its task."""
    runner = get_manager().get_runner()
    process = runner.instantiate_process(builder)
    if checkpoint:
        runner.persister.save_checkpoint(process)
    else:
        process.node.delete_checkpoint()
    process.close()
    return process.node


def test_submissions_that_were_cut_short_are_neither_lost_nor_doubled(profile, tmp_path, monkeypatch):
    monkeypatch.setattr(controller, "LOST_AFTER", 3.0)
    (tmp_path / "cut.toml").write_text('materials = "wse2"\ntemperatures_k = [1, 2]\nphonons.trajectories = 1' + SMALL)
    submitter = controller.Controller(Sweep(read_campaign_file(tmp_path / "cut.toml")), print)
    whole, partial = (
        half_launched(submitter._builder(task, submitter.ledger()), checkpoint)
        for task, checkpoint in zip(submitter.ledger().ready(), (True, False), strict=True)
    )
    assert len(submitter.run(0.3).tasks("done")) == 2
    assert (whole.is_finished_ok, partial.is_killed) == (True, True)
    assert [len(jobs(node)) for node in processes("cut")] == [1, 0, 1]
    assert open_ledger("cut")[0].states == submitter.ledger().states


@pytest.mark.slow
def test_a_worker_that_has_lost_its_broker_is_replaced(profile):
    broker = get_manager().get_broker()
    wait(lambda: broker.probe_service_status().get("task_subscribers") == 1)
    assert not restart_deaf_workers(after=0)
    psutil.Process(broker.probe_service_status()["pid"]).kill()  # the supervisor starts another, with new sockets
    wait(lambda: restart_deaf_workers(after=0))
    wait(lambda: broker.probe_service_status().get("task_subscribers") == 1)
    reconnect()


def test_a_step_that_is_repeated_launches_no_second_job(profile):
    builder = DynamicsBaseWorkChain.get_builder()
    builder.dynamics.code = local_code()
    builder.dynamics.system = orm.SinglefileData(ANSWERS / "exact" / "weak" / "system.h5")
    builder.dynamics.parameters = orm.Dict({"time": {"stop_fs": 0}, "phonons": {"enabled": False}})
    chain = get_manager().create_runner(broker_submit=True).instantiate_process(builder)
    with chain._process_scope():
        for _ in range(2):
            chain.setup()
            chain.run_process()
            (job,) = chain.node.called
            assert finished(job).is_finished_ok
    chain.close()

    folder = job.outputs.remote_folder.get_remote_path()
    stamp = (Path(folder) / "result.h5").stat().st_mtime_ns
    subprocess.run(["bash", "_aiidasubmit.sh"], cwd=folder, check=True)
    assert (Path(folder) / "result.h5").stat().st_mtime_ns == stamp


@pytest.mark.slow
def test_no_run_is_lost_or_run_twice_when_the_daemon_is_killed(tmp_path):
    outcome = run_with_kills(tmp_path, runs=6, kills=1)
    assert outcome.table["state"].tolist() == ["done"] * 6
    assert outcome.starts == Counter(range(1, 7))


def test_a_users_restart_of_a_finished_task_is_not_taken_for_the_campaigns(submit):
    """Its builder has the description by which a campaign finds a process that it has lost."""
    text = f'materials = ["wse2"]\nphonons.enabled = false\n{SMALL}'
    assert submit("restarted", text).exit_code == 0
    (ours,) = processes("restarted")
    theirs = finished(engine.submit(ours.get_builder_restart()))
    assert theirs.description == ours.description
    assert submit("restarted", text).exit_code == 0
    assert [node.pk for node in processes("restarted")] == [ours.pk]
