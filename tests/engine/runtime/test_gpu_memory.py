"""The plan for a GPU's memory. A few objects stand in for CuPy's; `test_devices.py` checks that CuPy has their like."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from aiida_tdagwph.engine.runtime import devices
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.devices import CudaBackend, choose_backend, ranks_per_card, share_cards
from aiida_tdagwph.errors import TdagwphWarning
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.plan import Allocation, Forecast
from aiida_tdagwph.preparation.posed import pose_run


@pytest.fixture
def card(monkeypatch):
    """One of two cards of 80 GB. Another program holds 40, and this one's pool has 2 that it does not use."""
    device = SimpleNamespace(mem_info=(38e9, 80e9), pci_bus_id="0000:3B:00.0", limit=0)
    pool = SimpleNamespace(get_limit=lambda: device.limit)
    pool.free_all_blocks = lambda: setattr(device, "mem_info", (40e9, 80e9))
    cuda = SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=lambda: 2))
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


def test_running_out_is_known_by_the_words_of_each_library(card):
    errors = MemoryError(), RuntimeError("CUBLAS_STATUS_ALLOC_FAILED"), RuntimeError("cudaErrorIllegalAddress")
    assert [card.ran_out(error) for error in errors] == [True, True, False]


def test_auto_says_why_it_takes_the_cpu_only_where_cupy_is_installed(card, monkeypatch, tmp_path):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    sys.modules["cupy"].cuda.runtime.getDeviceCount = lambda: 0
    monkeypatch.setattr(devices, "find_spec", lambda name: None)
    assert choose_backend("auto", tmp_path).name == "cpu"
    monkeypatch.setattr(devices, "find_spec", lambda name: object())
    with pytest.warns(TdagwphWarning, match=r"uses the CPU, because CuPy finds no usable GPU \(the driver lists none"):
        assert choose_backend("auto", tmp_path).name == "cpu"


@pytest.fixture(scope="module")
def forecast():
    tables = {"material": "wse2", "grid": {"size": [12, 12]}, "phonons": {"trajectories": 6}}
    return Forecast(pose_run(parse_settings(tables), Path()))


def test_the_kernels_factors_are_charged_to_the_gpu_that_holds_them():
    """With one trajectory, since the host's peak would otherwise come in the analysis."""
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
