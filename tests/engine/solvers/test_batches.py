"""Trajectories that a GPU steps together are those that it would step alone."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import array_api_strict
import pytest

from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.weak_pump.integrators import PumpBatch
from aiida_tdagwph.errors import StoppedError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.plan import Allocation, Forecast
from aiida_tdagwph.preparation.posed import pose_run
from aiida_tdagwph.simulation import Execution
from tests.models import assert_same, run

TABLES = {
    "material": "wse2",
    "grid": {"size": [6, 6]},
    "pump": {"duration_fs": 16},
    "time": {"stop_fs": 40},
    "phonons": {"trajectories": 3},
    "probe": {"fwhm_fs": 4, "times_fs": [30], "energy_step_ev": 0.1, "clamped_reference": False},
}


@dataclass(frozen=True)
class Card(Backend):
    device_memory = 1e10


@pytest.fixture
def sizes(monkeypatch):
    """Those of the batches that were made."""
    seen, make = [], PumpBatch.__init__
    monkeypatch.setattr(PumpBatch, "__init__", lambda self, members: seen.append(len(members)) or make(self, members))
    return seen


@pytest.fixture(scope="module")
def alone():
    return run(**TABLES)


def test_a_batch_on_a_device_gives_the_trajectories_of_the_cpu(alone, sizes):
    assert_same(
        run(job=Execution(backend=Card(array_api_strict, array_api_strict.Device("device1"))), **TABLES), alone, 1e-4
    )
    assert sizes == [3]


def test_each_member_goes_on_alone_from_its_checkpoint(alone, sizes, tmp_path):
    count = itertools.count()
    supervision = Supervision(reason_to_stop=lambda pause: "asked" if pause and next(count) >= 30 else None)
    with pytest.raises(StoppedError):
        run(job=Execution(supervision, checkpoint=tmp_path, backend=Card()), **TABLES)
    assert len(list(tmp_path.iterdir())) == 3
    resumed = run(job=Execution(checkpoint=tmp_path, backend=Card()), **TABLES)
    assert resumed.summary["resumed"]
    assert sizes == [3]
    assert_same(resumed, alone, 1e-4)


def test_members_that_reach_the_rim_leave_it(monkeypatch, sizes):
    monkeypatch.setattr(accuracy, "window_width", lambda *_: 0.5)
    together = run(job=Execution(backend=Card()), **TABLES)
    assert len(sizes) > 1
    assert_same(together, run(**TABLES), 1e-4)


def test_its_size_follows_the_memory():
    tables = {"material": "wse2", "grid": {"size": [12, 12]}, "phonons": {"trajectories": 8}}
    forecast = Forecast(pose_run(parse_settings(tables), Path()))
    three = forecast.needs(1, gpu=True).device + 2.5 * forecast.batched
    cases = Allocation(1, 1e12), Allocation(1, 1e12, 1e12), Allocation(2, 1e12, 1e12), Allocation(1, 1e12, three)
    assert [forecast.batch(allocation) for allocation in cases] == [1, 8, 4, 3]
    frugal = [Allocation(1, 1e12, 1e12, steps) for steps in range(4)]
    assert [forecast.batch(allocation) for allocation in frugal] == [8, 4, 2, 1]
    assert [forecast.can_spare(allocation) for allocation in frugal] == [True, True, True, False]
