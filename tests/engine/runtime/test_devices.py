"""One source for every device. Without a GPU, array-api-strict stands in, and CuPy only lends its signatures."""

import contextlib
import inspect
import os
import subprocess
import sys
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

import array_api_strict
import h5py
import pytest

from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.devices import CudaBackend, choose_backend
from aiida_tdagwph.errors import DeviceError
from aiida_tdagwph.simulation import Execution
from tests.models import COMMAND, DATA, assert_same, exact_probe, exact_tables, relative_error, run

CASES = [(method, moving) for method in ("weak-pump", "full", "reference") for moving in (True, False)]
CASES += [("kadanoff-baym", True), ("kadanoff-baym", False)]


class Calls:
    """An array library that notes how its functions are called."""

    def __init__(self, library, seen, prefix=""):
        self._library, self._seen, self._prefix = library, seen, prefix

    def __getattr__(self, name):
        found = getattr(self._library, name)
        if name == "linalg":
            return Calls(found, self._seen, "linalg.")
        if not inspect.isfunction(found):
            self._seen.add((self._prefix + name, None, ()))
            return found

        def call(*arguments, **keywords):
            self._seen.add((self._prefix + name, len(arguments), tuple(keywords)))
            return found(*arguments, **keywords)

        return call


@dataclass(frozen=True)
class Counting(Backend):
    """Notes every copy between host and device."""

    events: list = field(default_factory=list)

    def put_as_is(self, host):
        self.events.append("put")
        return super().put_as_is(host)

    def get(self, array):
        self.events.append("get")
        return super().get(array)


def strict_backend(library=array_api_strict):
    return Counting(library, array_api_strict.Device("device1"))


def small(method, moving, **changes):
    tables = {
        "pump": {"duration_fs": 6.0, "field_v_per_angstrom": 0.01},
        "time": {"stop_fs": 6.0, "output_every_fs": 3.0},
    }
    tables["probe"] = {"fwhm_fs": 2, "times_fs": [3], "energy_step_ev": 0.1, "clamped_reference": False}
    tables["solver"] = {"method": method, "time_step_fs": 0.1}
    tables["absorption"] = {"fwhm_ev": 0.5} if method == "weak-pump" else None
    tables |= {
        "phonons": {"enabled": moving},
        "material": "wse2",
        "grid": {"size": [3, 3]},
        "valleys": {"enabled": False},
    }
    if method == "kadanoff-baym":  # with doorways
        tables["pump"]["field_v_per_angstrom"] = 1e-3
        tables["solver"] |= {"time_step_fs": 0.8, "cutoff_ev": 0.9}
    return tables | changes


@pytest.fixture(scope="module")
def strict_runs():
    """The result of each case on the second device of array-api-strict, and all the calls that they made."""
    seen = set()
    job = Execution(backend=strict_backend(Calls(array_api_strict, seen)))
    return {case: run(job=job, **small(*case, damping={"lifetime_fs": 20})) for case in CASES}, seen


@pytest.mark.parametrize("case", CASES)
def test_solvers_need_only_the_array_api_and_stay_on_their_device(strict_runs, case):
    assert_same(strict_runs[0][case], run(**small(*case, damping={"lifetime_fs": 20})), 1e-4)


@pytest.mark.parametrize("method", ["weak-pump", "full"])
def test_double_precision_stays_double_on_another_device(method):
    tables = small(method, True, solver={"method": method, "accuracy": "tight", "time_step_fs": 0.2})
    assert_same(run(job=Execution(backend=strict_backend()), **tables), run(**tables), 1e-8)


@pytest.mark.parametrize("method", ["weak-pump", "full", "reference"])
def test_between_outputs_nothing_moves_between_host_and_device_and_nothing_waits(method, monkeypatch):
    backend = strict_backend()
    array = type(backend.zeros(1))
    for name in ("__bool__", "__float__", "__int__", "__complex__", "__index__"):  # each makes a GPU wait
        original = getattr(array, name)
        monkeypatch.setattr(
            array, name, lambda self, original=original: (backend.events.append("wait"), original(self))[1]
        )

    def progress(stage, done, total):
        backend.events.append("step" if stage == "dynamics" and done < total else "set-up or end")

    supervision = Supervision(progress)
    tables = small(method, True, absorption=None, time={"start_fs": -3, "stop_fs": 15, "output_every_fs": 9})
    run(job=Execution(supervision, backend=backend), **tables)
    events = backend.events[backend.events.index("step") : len(backend.events) - backend.events[::-1].index("step")]
    assert events.count("step") > 170
    # One copy for each of the two outputs, and one for each of the two detectors at the probe's one delay.
    assert [event for event in events if event != "step"] == ["get"] * 4


def test_cupy_takes_every_call_as_it_is_made(strict_runs):
    pytest.importorskip("cupy", reason="CuPy is not installed")
    from array_api_compat import cupy

    for name, count, keywords in strict_runs[1]:
        found = getattr(cupy.linalg, name[7:]) if name.startswith("linalg.") else getattr(cupy, name)
        if count is not None:
            with contextlib.suppress(ValueError):  # a ufunc has no signature
                inspect.signature(found).bind(*range(count), **dict.fromkeys(keywords))
    assert len(strict_runs[1]) > 20


def test_cupy_has_what_the_plan_for_its_memory_uses():
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
    assert {"mem_info", "pci_bus_id"} <= set(dir(cupy.cuda.Device))
    assert {"free_all_blocks", "get_limit"} <= set(dir(cupy.get_default_memory_pool()))
    errors = cupy.cuda.memory.OutOfMemoryError(2, 1), *map(cupy.cuda.runtime.CUDARuntimeError, (2, 700))
    assert [CudaBackend().ran_out(error) for error in errors] == [True, True, False]


def test_nothing_imports_cupy_or_mpi_until_a_run_asks():
    modules = "cli", "api", "workflows.base", "parsers.dynamics"
    code = f"import sys, {', '.join(f'aiida_tdagwph.{module}' for module in modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "aiida_tdagwph.engine.runtime.devices" in loaded
    assert not {"cupy", "mpi4py"} & set(loaded)


def test_cuda_without_a_gpu_is_an_error_and_auto_uses_the_cpu(small_run):
    text, environment = (small_run / "run.toml").read_text(), os.environ | {"CUDA_VISIBLE_DEVICES": "-1"}
    for device, status in (("cuda", 6), ("auto", 0)):
        (small_run / "run.toml").write_text(text.replace("[solver]", f'[solver]\ndevice = "{device}"'))
        done = subprocess.run(
            [COMMAND, "run", "run.toml"], cwd=small_run, env=environment, capture_output=True, text=True
        )
        assert (done.returncode, (small_run / "result.h5").exists()) == (status, status == 0)
        assert done.stderr.startswith("No GPU: ") == (device == "cuda")
    assert ("uses the CPU, because CuPy" in done.stdout + done.stderr) == bool(find_spec("cupy"))


def test_cupys_kernel_cache_is_in_the_jobs_folder(tmp_path):
    pytest.importorskip("cupy", reason="CuPy is not installed")
    code = (
        "import pathlib\n"
        "from aiida_tdagwph.engine.runtime.devices import choose_backend\n"
        "choose_backend('auto', pathlib.Path('job'))\n"
        "from cupy.cuda import compiler; print(vars(compiler._kernel_cache_backend))"
    )
    environment = {name: value for name, value in os.environ.items() if name != "CUPY_CACHE_DIR"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert str(tmp_path / "job" / ".cupy_cache") in done.stdout, done.stderr


@pytest.mark.slow
def test_the_selftest_passes_and_can_fail(tdagwph, monkeypatch):
    done = tdagwph("selftest", "--device", "cpu")
    assert (done.exit_code, done.stdout.count(" ok\n")) == (0, 8)
    assert "Gflop/s" in done.stdout
    monkeypatch.setattr(
        sys.modules["aiida_tdagwph.cli.selftest"], "_cases", lambda: {(1e-5, True): [("weak-pump", "default")]}
    )
    monkeypatch.setattr("aiida_tdagwph.engine.solvers.splitting.phonons.nodes.HBAR", 0.5)
    done = tdagwph("selftest", "--device", "cpu")
    assert (done.exit_code, done.stdout.count("WRONG")) == (4, 1)


@pytest.fixture(scope="module")
def gpu(tmp_path_factory):
    try:
        return Execution(backend=choose_backend("cuda", Path(tmp_path_factory.mktemp("kernels"))))
    except DeviceError as error:
        pytest.skip(f"no GPU: {error}")


@pytest.mark.parametrize("case", CASES)
def test_a_gpu_agrees_with_the_cpu(gpu, case):
    assert_same(run(job=gpu, **small(*case)), run(**small(*case)), 1e-4)


@pytest.mark.parametrize("case", ["weak", "strong"])
def test_a_gpu_gives_the_exact_answer(gpu, case):
    result = run(DATA / "exact" / case, gpu, **exact_tables(case, probe=exact_probe(case)))
    with h5py.File(DATA / "exact" / case / "expected.h5") as file:
        assert relative_error(result["electrons"], file["electrons"][()]) < 1e-4
        assert relative_error(result["arpes/conduction"], file["arpes/conduction"][()]) < 1e-3
