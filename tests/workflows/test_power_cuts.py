"""Wherever the daemon is killed, a run ends as it would have, and no job runs twice."""

import re
import shutil
from pathlib import Path

import pytest
from aiida import orm
from aiida.manage.caching import enable_caching
from aiida.plugins import PluginVersionProvider
from aiida_quantumespresso.calculations.pw import PwCalculation
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_tdagwph.calculations.conversions import ImportEpwCalculation
from aiida_tdagwph.workflows.base import DynamicsBaseWorkChain
from aiida_tdagwph.workflows.local import local_code
from tests.workflows.crystals import brief_dynamics, jobs, material_builder, needs_espresso
from tests.workflows.power_cuts import Recording

WINDOWS = {
    "job stored, without a checkpoint": lambda moment, chain, job: job["process_label"],
    "job launched, and not in the chain's checkpoint": lambda moment, chain, job: job["checkpoints"],
    "upload noted, folder not linked": lambda moment, chain, job: job["state"] == "unstashing",
    "folder linked": lambda moment, chain, job: job["outputs"],
    "submitted, number not noted": lambda moment, chain, job: moment.submitted,
    "retrieval noted, files not linked": lambda moment, chain, job: job["state"] == "parsing",
    "one result linked": lambda moment, chain, job: len(job["outputs"] or ()) > 2,
    "job ended, not sealed": lambda moment, chain, job: job["process_state"] == "finished",
    "one output returned": lambda moment, chain, job: chain["outputs"],
    "all outputs returned": lambda moment, chain, job: chain["outputs"] and {*chain["outputs"]} == {*job["outputs"]},
}


@pytest.fixture(scope="module")
def record(aiida_config, aiida_profile_factory, tmp_path_factory):
    with aiida_profile_factory(aiida_config):
        yield lambda builder: Recording(builder, tmp_path_factory.mktemp("jobs"))


def dynamics_builder():
    builder = DynamicsBaseWorkChain.get_builder()
    builder.dynamics._update(brief_dynamics())
    return builder


@pytest.fixture(scope="module")
def dynamics(record):
    return record(dynamics_builder())


@pytest.fixture(scope="module")
def ground_state(record, pseudos):
    return record(material_builder(pseudos, stop_after="ground_state", ground_state={"check_magnetism": False}))


def in_window(recording, window, chain, job):
    return recording.first(lambda moment: WINDOWS[window](moment, moment[chain], moment[job]))


@pytest.mark.parametrize("window", WINDOWS)
def test_the_dynamics_go_on(dynamics, window):
    moment = in_window(dynamics, window, "DynamicsBaseWorkChain", "DynamicsCalculation")
    assert dynamics.outcome_after(moment) == dynamics.undisturbed
    assert dynamics.undisturbed[1] == 1


def test_half_a_copy_from_the_cache_is_not_taken_for_the_job(record, dynamics):
    dynamics.outcome_after(dynamics.moments[-1])
    with enable_caching(identifier="aiida.calculations:tdagwph.dynamics"):
        cached = record(dynamics_builder())
        assert cached.undisturbed[1] == 0
        moment = cached.first(lambda moment: moment["DynamicsCalculation"]["outputs"])
        assert cached.outcome_after(moment) == cached.undisturbed


def test_temporary_files_that_were_being_removed_are_fetched_again(record, epw_folder):
    builder = ImportEpwCalculation.get_builder()
    builder.code = local_code()
    builder.parent_folder = orm.RemoteData(computer=builder.code.computer, remote_path=str(epw_folder))
    builder.parameters = orm.Dict({"gap_ev": 7.1})
    conversion = record(builder)
    moment = conversion.first(lambda moment: "run_fn: parse" in moment["ImportEpwCalculation"]["checkpoints"])
    emptied = Path(re.search(r"args: !!python/tuple\s+- (\S+)", moment["ImportEpwCalculation"]["checkpoints"])[1])
    emptied.mkdir()
    try:
        assert conversion.outcome_after(moment) == conversion.undisturbed
    finally:
        shutil.rmtree(emptied, ignore_errors=True)


@needs_espresso
@pytest.mark.slow
@pytest.mark.parametrize(
    "window", [name for name in WINDOWS if re.search("launched|upload|submitted|all outputs", name)]
)
def test_the_jobs_of_pw_go_on(ground_state, window):
    moment = in_window(ground_state, window, "PwBaseWorkChain", "PwCalculation")
    assert ground_state.outcome_after(moment) == ground_state.undisturbed


@needs_espresso
@pytest.mark.slow
def test_the_nodes_of_pw_name_the_plugin_that_made_them(ground_state):
    ground_state.outcome_after(ground_state.moments[-1])
    (job,) = jobs(orm.load_node(ground_state.pk))
    for node, original in (job, PwCalculation), (job.caller, PwBaseWorkChain):
        assert node.process_class is original
        assert node.base.attributes.get("version") == PluginVersionProvider().get_version_info(original)["version"]
