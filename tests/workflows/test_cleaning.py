"""`clean_workdir` never costs a run its results."""

from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.transports.plugins.local import LocalTransport

from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.workflows.base import DynamicsBaseWorkChain, load_result
from aiida_tdagwph.workflows.local import local_code
from aiida_tdagwph.workflows.main import TdagwphWorkChain
from tests.models import DATA
from tests.workflows.crystals import brief_dynamics, jobs


def main_chain():
    tables = {"grid": {"size": [3, 3]}, "bands": {"conduction": 1, "valence": 2}, "time": {"stop_fs": 0}}
    material = MaterialData.get_or_create(DATA / "released" / "material-1.h5")
    dynamics = {"code": local_code(), "parameters": orm.Dict(tables | {"phonons": {"enabled": False}})}
    return run_get_node(TdagwphWorkChain, material=material, dynamics=dynamics, clean_workdir=orm.Bool(True)).node


def base_chain():
    return run_get_node(DynamicsBaseWorkChain, dynamics=brief_dynamics(), clean_workdir=orm.Bool(True)).node


def warnings_of(node):
    return " ".join(log.message for log in orm.Log.collection.get_logs_for(node) if log.levelname == "WARNING")


@pytest.mark.parametrize(
    ("chain", "error"), [(main_chain, EOFError("the connection is lost")), (base_chain, PermissionError("not yours"))]
)
def test_a_failed_cleaning_leaves_the_results_and_says_what_to_do(monkeypatch, chain, error):
    def refuse(self, path):
        raise error

    monkeypatch.setattr(LocalTransport, "rmtree", refuse)
    (job,) = jobs(node := chain())
    assert node.is_finished_ok
    assert load_result(node)["populations/total"].max() > 0
    assert Path(job.get_remote_workdir()).is_dir()
    assert not job.outputs.remote_folder.is_cleaned
    assert str(error) in warnings_of(node)
    assert f"verdi calcjob cleanworkdir {job.pk}" in warnings_of(node)


def test_a_cleaned_job_leaves_the_cache():
    (job,) = jobs(node := base_chain())
    assert (node.is_finished_ok, warnings_of(node)) == (True, "")
    assert not Path(job.get_remote_workdir()).exists()
    assert job.outputs.remote_folder.is_cleaned
    assert not job.base.caching.is_valid_cache
