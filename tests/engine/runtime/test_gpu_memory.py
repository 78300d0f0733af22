"""The plan for a GPU's memory. A few objects stand in for CuPy's; `test_devices.py` checks that CuPy has their like."""

import re
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock, patch

import numpy as np
import pytest

from aiida_tdagwph import simulation
from aiida_tdagwph.analysis.report import format_summary
from aiida_tdagwph.engine.runtime import devices
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.devices import CudaBackend, find_backend, ranks_per_card, share_cards
from aiida_tdagwph.engine.runtime.pace import Pace
from aiida_tdagwph.engine.runtime.ranks import World
from aiida_tdagwph.errors import NumericalError, TdagwphWarning, TooLargeError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation import choice
from aiida_tdagwph.preparation.inputs import read_inputs
from aiida_tdagwph.preparation.plan import Allocation, Forecast
from aiida_tdagwph.preparation.posed import pose, pose_run, stand_in_grid
from tests.models import run


@pytest.fixture
def card(monkeypatch):
    """One of two cards of 80 GB. Another program holds 40, and this one's pool has 2 that it does not use."""
    device = nullcontext()
    vars(device).update(id=0, mem_info=(38e9, 80e9), pci_bus_id="0000:3B:00.0", limit=0, linalg="ignore")
    pool = SimpleNamespace(get_limit=lambda: device.limit, set_limit=lambda size: setattr(device, "limit", size))
    monkeypatch.setitem(sys.modules, "cupyx", SimpleNamespace(errstate=lambda **state: patch.multiple(device, **state)))
    pool.free_all_blocks = lambda: setattr(device, "mem_info", (40e9, 80e9))
    cuda = SimpleNamespace(
        runtime=SimpleNamespace(getDeviceCount=lambda: 2, getDeviceProperties=lambda _: {"name": b"card"})
    )
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(get_default_memory_pool=lambda: pool, cuda=cuda))
    return CudaBackend(np, device)


def test_the_ranks_of_a_card_share_what_is_free_and_leave_headroom(card):
    others = [card.card, card.card.replace("3B", "5E"), "elsewhere 0000:3B:00.0", None]
    shared = share_cards(card, SimpleNamespace(collect=lambda value: [value, *others]))
    assert shared.device_memory == pytest.approx(0.9 * 20e9 - 0.3e9)
    card.device.mem_info = 1e9, 80e9  # as the run fills it
    assert shared.device_memory == pytest.approx(17.7e9)
    assert [ranks_per_card(backend, 5) for backend in (card, Backend())] == [3, 1]


def test_a_limit_on_the_pool_counts(card):
    card.device.limit = 10e9
    assert card.shared_by(1).device_memory == pytest.approx(8.7e9)


def test_a_share_that_was_capped_does_not_grow_when_another_rank_is_between_two_runs(card):
    assert card.shared_by(4).capped().shared_by(1).device_memory == pytest.approx(8.7e9)


@pytest.mark.parametrize(("asked", "held"), [(0, 20e9 - 0.3e9 / 0.9), (10e9, 10e9 - 0.3e9 / 0.9)])
def test_a_run_holds_the_pool_to_its_share_and_gives_it_back(card, asked, held):
    card.device.limit = asked
    with card.shared_by(2).guarded():
        assert (card.device.limit, card.device.linalg) == (pytest.approx(held), "raise")
    assert (card.device.limit, card.device.linalg) == (asked, "ignore")


@pytest.mark.parametrize(
    ("failure", "kind", "status"),
    [
        (MemoryError("Out of memory allocating 512 bytes"), TooLargeError, 3),
        (RuntimeError("CUSOLVER_STATUS_ALLOC_FAILED"), TooLargeError, 3),
        (np.linalg.LinAlgError("Error reported by heevd in cuSOLVER. devInfo = 3"), NumericalError, 4),
    ],
)
def test_a_failure_on_the_gpu_while_a_run_is_posed_has_its_exit_status(card, monkeypatch, failure, kind, status):
    monkeypatch.setattr(simulation, "pose", Mock(side_effect=failure))
    with pytest.raises(kind, match=str(failure)) as caught:
        run(job=simulation.Execution(backend=card), material="wse2", grid={"size": [3, 3]})
    assert (caught.value.exit_status, card.device.limit) == (status, 0)


@pytest.fixture
def auto(card, monkeypatch):
    """A run with device = "auto", where the GPU's calls take so many µs. It is a hundred times as fast at products."""
    gpu = replace(card, xp=None)  # on which nothing can run
    monkeypatch.setattr(simulation, "find_backend", lambda *_: gpu)

    def choose(side, call=8.0, gigabytes=40.0, **tables):
        paces = {True: Pace(1e-6, 4e11), False: Pace(call * 1e-6, 4e13)}
        monkeypatch.setattr(choice, "measure_pace", lambda backend: paces[backend.on_host])
        inputs = read_inputs(parse_settings({"material": "wse2", "grid": {"size": [side, side]}} | tables), Path())
        forecast = Forecast(pose(inputs, stand_in_grid(inputs, 12), exact_excitons=False))
        return choice.faster_device(forecast, gpu, Allocation(1, 1e11, gigabytes * 1e9), World())

    return choose


@pytest.mark.parametrize("method", ["weak-pump", "kadanoff-baym", "full"])
def test_auto_takes_the_cpu_for_a_small_run_and_the_gpu_for_a_large_one(auto, method):
    small, large = (auto(side, solver={"method": method}) for side in (6, 30))
    assert (small.backend.card, small.allocation.device) == (None, None)
    assert re.fullmatch(r"auto took the CPU: .* about [\d.]+ s there, and [\d.]+ s on cuda:0 \(card\)", small.reason)
    assert (bool(large.backend.card), large.allocation.device) == (True, 40e9)
    assert large.reason.startswith("auto took the GPU")


def test_auto_weighs_the_calls_the_batch_and_the_memory(auto):
    assert not auto(12).backend.card
    assert auto(12, phonons={"trajectories": 32}).backend.card
    assert not auto(30, call=200).backend.card
    assert (
        auto(30, gigabytes=0.1).reason == "auto took the CPU, since the run does not fit in the memory of cuda:0 (card)"
    )


def test_a_run_is_on_the_device_that_auto_took_and_says_why(auto):
    auto(6)
    result = run(job=simulation.Execution(), material="wse2", grid={"size": [6, 6]}, time={"stop_fs": 0})
    assert result.summary["device"] == "cpu"
    assert re.search(r"Device +auto took the CPU", format_summary(result))
    assert "device_choice" not in run(material="wse2", grid={"size": [6, 6]}, time={"stop_fs": 0}).summary


def test_running_out_is_known_by_the_words_of_each_library(card):
    errors = MemoryError(), RuntimeError("CUBLAS_STATUS_ALLOC_FAILED"), RuntimeError("cudaErrorIllegalAddress")
    assert [card.ran_out(error) for error in errors] == [True, True, False]


def test_auto_says_why_it_takes_the_cpu_only_where_cupy_is_installed(card, monkeypatch, tmp_path):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    sys.modules["cupy"].cuda.runtime.getDeviceCount = lambda: 0
    monkeypatch.setattr(devices, "find_spec", lambda name: None)
    assert find_backend("auto", tmp_path).name == "cpu"
    monkeypatch.setattr(devices, "find_spec", lambda name: object())
    with pytest.warns(TdagwphWarning, match=r"uses the CPU, because CuPy finds no usable GPU \(the driver lists none"):
        assert find_backend("auto", tmp_path).name == "cpu"


@pytest.fixture(scope="module")
def forecast():
    tables = {"material": "wse2", "grid": {"size": [12, 12]}, "phonons": {"trajectories": 6}}
    return Forecast(pose_run(parse_settings(tables), Path()))


def test_the_kernels_factors_are_charged_to_the_gpu_that_holds_them(monkeypatch):
    """With one trajectory, since the host's peak would otherwise come in the analysis. Compiled loops need none."""
    monkeypatch.setenv("TDAGWPH_COMPILED", "0")
    forecast = Forecast(pose_run(parse_settings({"material": "wse2", "grid": {"size": [12, 12]}}), Path()))
    alone, beside = forecast.needs(1), forecast.needs(1, gpu=True)
    factors = forecast.problem.system.kernel.factors().hole_potential.nbytes
    assert beside.device - alone.device == pytest.approx(factors, rel=0.01)
    assert alone.host - beside.host >= factors
    assert not forecast.fits(1, Allocation(1, host=1e12, device=(alone.device + beside.device) / 2))
    assert forecast.fits(1, Allocation(1, host=beside.host, device=beside.device))


def test_each_frugal_step_doubles_the_teams_until_there_is_one(forecast):
    allocations = [Allocation(6, 1e12, frugal=frugal) for frugal in range(4)]
    assert [forecast.teams(allocation) for allocation in allocations] == [[1] * 6, [2] * 3, [6], [6]]
    assert [forecast.can_spare(allocation) for allocation in allocations] == [True, True, False, False]
