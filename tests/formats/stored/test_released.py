"""Files that a release wrote still open whole."""

import json
import shutil
from dataclasses import replace
from functools import partial

import h5py
import numpy as np
import pytest

from aiida_tdagwph import __version__
from aiida_tdagwph.api import export_csv, format_summary, read_result, save_overview
from aiida_tdagwph.campaign.plan import Plan
from aiida_tdagwph.campaign.sweep import Sweep
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.formats.epw.folder import find_epw_files, read_epw
from aiida_tdagwph.formats.inputs.campaign_file import read_campaign_file
from aiida_tdagwph.formats.stored.material_file import read_material, write_material
from aiida_tdagwph.formats.stored.system_file import read_system, write_system
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.simulation import Execution
from tests.models import DATA, assert_same, run

RELEASED = DATA / "released"


def test_material_version_1():
    stored, fresh = read_material(RELEASED / "material-1.h5"), read_epw(find_epw_files(DATA / "hbn_epw"))
    assert (stored.name, stored.quasiparticle_gap, stored.filled_bands, stored.spinors) == ("hbn", 7.1, 3, False)
    for name in ("lattice", "masses", "hamiltonian", "position", "force_constants", "vertex", "dielectric_tensor"):
        assert np.allclose(getattr(stored, name), getattr(fresh, name), rtol=0, atol=1e-4), name


@pytest.mark.parametrize(
    ("name", "read", "write", "count"),
    [
        ("material-1-gw.h5", read_material, partial(write_material, vertex_step=1e-3), 23),
        ("system-1.h5", read_system, write_system, 11),
    ],
)
def test_nothing_is_lost_of_what_gw_added_to_version_1(tmp_path, name, read, write, count):
    stored = read(RELEASED / name)
    write(stored, tmp_path / name)
    assert "G0W0 by BerkeleyGW" in stored.origin["gap"]
    with h5py.File(RELEASED / name) as old, h5py.File(tmp_path / name) as new:
        keys = []
        old.visititems(lambda key, node: keys.append(key) if isinstance(node, h5py.Dataset) else None)
        assert len(keys) == count
        assert [key for key in keys if not np.allclose(old[key], new[key], rtol=1e-12, atol=1e-12)] == []
        assert [key for key in old.attrs if key != "origin" and old.attrs[key] != new.attrs[key]] == ["written_by"]
        assert new.attrs["written_by"] == old.attrs["written_by"].replace("0.1.0", __version__)


def test_result_version_1(tmp_path):
    result = read_result(RELEASED / "result-1.h5")
    with h5py.File(RELEASED / "result-1.h5") as file:
        assert len(result.quantities) == 18
        assert all(np.array_equal(file[name], result[name]) for name in result.quantities)
    assert result["populations/total"] == pytest.approx(result["electrons"].sum(axis=(2, 3)) / 36)
    assert "6×6 grid" in format_summary(result)
    save_overview(result, tmp_path / "figure.pdf")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


def test_result_version_1_with_every_observable(tmp_path):
    result = read_result(RELEASED / "result-1-probe.h5")
    with h5py.File(RELEASED / "result-1-probe.h5") as file:
        assert all(np.array_equal(file[name], result[name], equal_nan=True) for name in result.quantities)
    assert np.array_equal(result.error("arpes/conduction"), result["error/arpes/conduction"])
    assert "I_K at" in format_summary(result)
    assert len(export_csv(result, tmp_path)) == 8


@pytest.mark.parametrize("method", ["weak-pump", "full", "reference"])
def test_checkpoint_version_1(tmp_path, method):
    """One trajectory is finished, and the other stopped in the middle of a probe."""
    folder = shutil.copytree(RELEASED / f"checkpoint-1-{method}", tmp_path / "saved")
    with h5py.File(folder / "main-0.done.h5") as file:
        tables = json.loads(file.attrs["settings"])
    resumed = run(ANSWERS / "exact" / "weak_damped", Execution(checkpoint=folder, backend=Backend()), **tables)
    assert not any("began anew" in warning for warning in resumed.warnings)
    assert_same(resumed, run(ANSWERS / "exact" / "weak_damped", **tables), 1e-4)


def test_campaign_version_1():
    """Its file still gives the same keys, or a later release would run everything again."""
    stored = Plan.from_json(json.loads((RELEASED / "campaign-1.json").read_text()))
    assert (len(stored.rows), len(stored.tasks)) == (2, 6)
    plan = Sweep(read_campaign_file(RELEASED / "campaign-1.toml")).plan
    # Its runs ask for more bands than the Material has, which the plan foresees.
    assert {task.refusal for task in plan.tasks.values() if task.kind == "dynamics"} == {
        "[bands] conduction = 2, but hbn has only 1 such bands"
    }
    assert replace(plan, tasks={key: replace(task, refusal=None) for key, task in plan.tasks.items()}) == stored


def test_checkpoint_version_1_of_quantum_phonons(tmp_path):
    folder = shutil.copytree(RELEASED / "checkpoint-1-kadanoff-baym", tmp_path / "saved")
    with h5py.File(next(folder.iterdir())) as file:
        tables = json.loads(file.attrs["settings"])
    resumed = run(ANSWERS / "quantum" / "warm", Execution(checkpoint=folder, backend=Backend()), **tables)
    assert resumed.summary["resumed"]
    assert not any("began anew" in warning or "taken again" in warning for warning in resumed.warnings)
    assert_same(resumed, run(ANSWERS / "quantum" / "warm", **tables), 1e-4)
