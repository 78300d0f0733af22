"""What a release left in a profile still opens, and goes on."""

import json
import os
import pkgutil
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
from aiida import orm, plugins
from aiida.engine import run_get_node
from aiida.tools.archive import import_archive

from aiida_tdagwph.api import format_summary
from aiida_tdagwph.crystal.electrons.bands import dipoles
from aiida_tdagwph.formats.stored.material_file import write_material
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.workflows.base import load_result
from aiida_tdagwph.workflows.local import local_code
from aiida_tdagwph.workflows.main import TdagwphWorkChain
from aiida_tdagwph.workflows.provenance.lineage import load_material
from tests.models import COMMAND, DATA, relative_error, run

RELEASED = DATA / "released"
NAMES = json.loads((RELEASED / "processes-1.json").read_text())


def steps(instruction):
    """An outline of plumpy's, as lists of names."""
    if hasattr(instruction, "_fn"):
        return instruction._fn.__name__
    if hasattr(instruction, "_ifs"):
        return {"if": [steps(branch) for branch in instruction]}
    if hasattr(instruction, "predicate"):
        return {instruction.predicate.__name__: steps(instruction.body)}
    return [steps(step) for step in instruction]


def test_every_class_is_where_its_entry_point_and_its_checkpoints_name_it():
    """A checkpoint names the module that defined the class, and an installed entry point is not updated by git."""
    today = tomllib.loads((DATA.parents[1] / "pyproject.toml").read_text())["project"]["entry-points"]
    for group, points in NAMES["entry_points"].items():
        assert points.items() <= today[group].items()
        for target in points.values():
            found = pkgutil.resolve_name(target)
            assert f"{found.__module__}:{found.__name__}" == target


@pytest.mark.parametrize("name", NAMES["calcfunctions"])
def test_a_stored_calcfunction_still_finds_its_function(name):
    assert orm.CalcFunctionNode(process_type=name).process_class.__name__ == name.rpartition(".")[2]


def test_every_step_keeps_its_place_in_its_outline():
    """A checkpoint holds the number of its step, so after an insertion it would go on at the wrong one.

    Steps may be added at the end.
    """
    today = {name: steps(plugins.WorkflowFactory(name).spec().get_outline()) for name in NAMES["outlines"]}
    assert {name: today[name][: len(released)] for name, released in NAMES["outlines"].items()} == NAMES["outlines"]


@pytest.fixture
def archived(aiida_profile_clean):
    import_archive(RELEASED / "run-1.aiida")
    return orm.QueryBuilder().append(orm.WorkChainNode, filters={"label": "finished"}).one()[0]


@pytest.fixture
def corrected(archived, tmp_path, monkeypatch):
    """The archived run's electrons as they are today. The averaging of its dipoles is all that moves them."""
    stored = load_result(archived)
    write_material(load_material(archived.outputs.material), tmp_path / "archived.h5")
    tables = stored.settings | {"material": str(tmp_path / "archived.h5")}
    with monkeypatch.context() as patched:
        patched.setattr("aiida_tdagwph.crystal.sampling.symmetric_dipoles", dipoles)
        assert relative_error(run(**tables)["populations/total"], stored["populations/total"]) < 1e-4
    return run(**tables)["populations/total"]


def test_an_archive_opens_and_its_run_can_be_repeated(archived, corrected):
    classes = {node.process_class.__name__ for node in archived.called_descendants}
    assert classes == {"choose_model_kernel", "DynamicsBaseWorkChain", "DynamicsCalculation"}
    assert "G0W0" in load_material(archived.outputs.material).origin["gap"]
    stored = load_result(archived)
    assert "6×6 grid" in format_summary(stored)
    assert np.array_equal(stored["populations/total"], archived.outputs.populations.get_array("total"))
    builder = TdagwphWorkChain.get_builder_from_run(archived)
    builder.dynamics.code = local_code()
    again = load_result(run_get_node(builder).node)
    assert relative_error(again["populations/total"], corrected) < 1e-4


def test_an_archive_of_quantum_phonons_opens_whole(aiida_profile_clean):
    import_archive(RELEASED / "run-1-quantum.aiida")
    node = orm.QueryBuilder().append(orm.WorkChainNode, filters={"label": "quantum"}).one()[0]
    stored = load_result(node)
    assert len(stored.to_xarray().drop_vars(["trajectory", "xyz"]).variables) == len(stored.quantities) == 36
    assert "Luminescence" in format_summary(stored)
    assert np.array_equal(stored["populations/total"], node.outputs.populations.get_array("total"))
    assert relative_error(run(ANSWERS / "quantum" / "warm", **stored.settings)["electrons"], stored["electrons"]) < 1e-4


GO_ON = """
import sys, time
from aiida import orm
from aiida.engine.processes.control import play_processes
from aiida.manage import get_manager
from aiida_tdagwph.profile.daemon import start_daemon

orm.load_computer("here").set_workdir(sys.argv[1])
run = orm.QueryBuilder().append(orm.WorkChainNode, filters={"label": "paused"}).one()[0]
paused = [node for node in (run, *run.called_descendants) if node.paused]
assert len(paused) == 3
start_daemon()
try:
    for node in paused:  # the broker's queue is not part of the storage
        get_manager().get_process_controller().continue_process(node.pk, nowait=True, no_reply=True)
    deadline = time.monotonic() + 300
    while not run.is_terminated and time.monotonic() < deadline:
        time.sleep(2)
        if waiting := [node for node in paused if node.paused]:
            play_processes(waiting, timeout=30)
finally:
    get_manager().get_daemon_client().stop_daemon(timeout=60)
assert run.is_finished_ok, (run.process_state, run.exit_message, run.exception)
assert len(run.called_descendants) == 3
print(run.outputs.populations.get_array("total").tolist())
"""


@pytest.mark.slow
def test_work_chains_and_a_job_that_were_paused_in_the_daemon_go_on(corrected, tmp_path):
    path = f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"

    def verdi(*words):
        command = [Path(sys.executable).with_name("verdi"), *words]
        environment = os.environ | {"AIIDA_PATH": str(tmp_path), "PATH": path}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    verdi("presto", "--profile-name", "old", "--use-zeromq")
    storage = json.loads((tmp_path / ".aiida" / "config.json").read_text())["profiles"]["old"]["storage"]
    with tarfile.open(RELEASED / "paused-1.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(storage["config"]["filepath"])
    verdi("storage", "migrate", "--force")
    (tmp_path / "go_on.py").write_text(GO_ON)
    totals = json.loads(verdi("run", "go_on.py", tmp_path / "work").splitlines()[-1])
    assert relative_error(np.array(totals), corrected) < 1e-4
