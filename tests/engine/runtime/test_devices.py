"""One source for every device. Without a GPU, array-api-strict stands in, and CuPy only lends its signatures."""

import ast
import contextlib
import inspect
import os
import subprocess
import sys
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import array_api_strict
import h5py
import numpy as np
import pytest

from aiida_tdagwph import simulation
from aiida_tdagwph.crystal.excitons import eigenstates
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.devices import CudaBackend, find_backend
from aiida_tdagwph.engine.solvers.kadanoff_baym import convergence, resolution
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.history import BLOCK
from aiida_tdagwph.errors import DeviceError
from aiida_tdagwph.methods.solvers import SOLVERS
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.simulation import Execution
from tests.models import assert_same, exact_probe, exact_tables, relative_error, run

CASES = [(method, moving) for method in ("weak-pump", "full", "reference") for moving in (True, False)]
CASES += [("kadanoff-baym", True), ("kadanoff-baym", False)]
QUANTUM = {"solver": {"method": "kadanoff-baym", "memory_fs": 60}, "time": {"stop_fs": 30}}
SET_UPS = {
    "window": {"material": "mose2-ab-initio", "grid": {"size": [12, 12]}, "time": {"stop_fs": 0}},
    "stored": QUANTUM | {"system": "system.h5", "probe": {"fwhm_fs": 15}, "luminescence": {"fwhm_fs": 15}},
    "coarser scattering": QUANTUM
    | {"material": "wse2", "grid": {"size": [12, 12]}, "pump": {"polarization": "sigma+"}, "probe": {"times_fs": [20]}},
    "shells": QUANTUM
    | {
        "material": "wse2",
        "grid": {"size": [18, 18], "shells": True},
        "probe": {"kpoints": "valleys", "times_fs": [20]},
    },
}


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


@pytest.mark.slow
@pytest.mark.parametrize("case", SET_UPS)
def test_the_whole_set_up_on_another_device_gives_the_hosts_run(case, monkeypatch):
    """Its excitons agree only to rounding, and the samples that are drawn from them must not depend on that."""
    tables = SET_UPS[case]
    monkeypatch.setattr(eigenstates, "FEWEST_UNFOLDED", 40)  # so that so coarse a grid has its start folded too
    monkeypatch.setattr(simulation, "companion_names", lambda _: [])
    if case == "coarser scattering":
        monkeypatch.setattr(resolution, "_scattering_side", lambda *_: 6)
    backend, folder = strict_backend(), ANSWERS / "quantum" / "warm"
    assert_same(run(folder, Execution(backend=backend), **tables), run(folder, **tables), 2e-4)


@contextlib.contextmanager
def counted_calls(monkeypatch):
    """A strict backend, and a list that gains an entry with each function, operator and index, views included."""
    calls, depth = [], [0]

    def counting(function):
        def call(*arguments, **keywords):
            calls.extend([function.__name__] * (depth[0] == 0))
            depth[0] += 1
            try:
                return function(*arguments, **keywords)
            finally:
                depth[0] -= 1

        return call

    array = type(array_api_strict.zeros(1))
    operators = [
        f"{form}{name}" for form in ("", "r", "i") for name in ("add", "sub", "mul", "truediv", "pow", "matmul")
    ]
    for name in (*operators, "neg", "getitem", "setitem", "float", "dlpack"):
        monkeypatch.setattr(array, f"__{name}__", counting(getattr(array, f"__{name}__")))
    for name, function in inspect.getmembers(array_api_strict, inspect.isfunction):
        monkeypatch.setattr(array_api_strict, name, counting(function))
    yield strict_backend(), calls


def calls_of_each_step(monkeypatch, side=6, **tables):
    """With the copies between host and device in each."""
    with counted_calls(monkeypatch) as (backend, calls):
        marks = []

        def progress(stage, *_):
            marks.extend([(len(calls), len(backend.events))] * (stage == "dynamics"))

        run(job=Execution(Supervision(progress), backend=backend), material="wse2", grid={"size": [side] * 2}, **tables)
    return np.diff(marks, axis=0).T


@pytest.mark.parametrize("memory", [150, 600])
def test_a_step_of_kadanoff_baym_takes_all_its_lags_in_150_calls(monkeypatch, memory):
    monkeypatch.setattr(convergence, "repeats", lambda *_: [])
    tables = {"solver": {"method": "kadanoff-baym", "memory_fs": memory}, "time": {"stop_fs": 500}}
    calls, copies = calls_of_each_step(monkeypatch, **tables, probe={"kpoints": "valleys", "clamped_reference": False})
    whole_blocks = slice(8 * BLOCK)  # with the reading out after each
    assert 100 < calls[whole_blocks].mean() <= SOLVERS["kadanoff-baym"].effort.step_calls <= 150
    assert np.count_nonzero(copies[whole_blocks]) == 2 * 8


@pytest.mark.parametrize("method", ["weak-pump", "full", "reference"])
def test_auto_reckons_with_about_the_calls_that_a_step_makes(monkeypatch, method):
    side, stop = {"weak-pump": (18, -8), "full": (6, 40), "reference": (6, -22)}[method]  # 18×18 has a corner
    calls = calls_of_each_step(monkeypatch, side, solver={"method": method}, time={"stop_fs": stop})[0]
    assert 0.3 < calls.mean() / SOLVERS[method].effort.step_calls < 1.5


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
    assert {"mem_info", "pci_bus_id", "use", "__enter__"} <= set(dir(cupy.cuda.Device))
    assert {"free_all_blocks", "get_limit", "set_limit"} <= set(dir(cupy.get_default_memory_pool()))
    assert hasattr(cupy.get_default_pinned_memory_pool(), "free_all_blocks")
    errors = cupy.cuda.memory.OutOfMemoryError(2, 1), *map(cupy.cuda.runtime.CUDARuntimeError, (2, 700))
    assert [CudaBackend().ran_out(error) for error in errors] == [True, True, False]


def test_nothing_imports_cupy_or_mpi_until_a_run_asks():
    modules = "cli", "simulation", *(("api", "workflows.base", "parsers.dynamics") if find_spec("aiida") else ())
    code = f"import sys, {', '.join(f'aiida_tdagwph.{module}' for module in modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "aiida_tdagwph.engine.runtime.devices" in loaded
    assert not {"cupy", "mpi4py"} & set(loaded)


def test_cuda_without_a_gpu_is_an_error_and_auto_uses_the_cpu(small_run):
    text, environment = (small_run / "run.toml").read_text(), os.environ | {"CUDA_VISIBLE_DEVICES": "-1"}
    for device, status in (("cuda", 6), ("auto", 0)):
        (small_run / "run.toml").write_text(text.replace("[solver]", f'[solver]\ndevice = "{device}"'))
        done = subprocess.run(
            [sys.executable, "-m", "aiida_tdagwph", "run", "run.toml"],
            cwd=small_run,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert (done.returncode, (small_run / "result.h5").exists()) == (status, status == 0)
        assert done.stderr.startswith("No GPU: ") == (device == "cuda")
    assert ("uses the CPU, because CuPy" in done.stdout + done.stderr) == bool(find_spec("cupy"))


@pytest.mark.parametrize("lasting", [True, False])
def test_cupys_kernel_cache_outlives_the_job_if_it_can(tmp_path, lasting):
    pytest.importorskip("cupy", reason="CuPy is not installed")
    code = (
        "import pathlib\n"
        "from aiida_tdagwph.engine.runtime import devices\n"
        f"devices.cache_folder = {'devices.cache_folder' if lasting else 'lambda: None'}\n"
        "devices.find_backend('auto', pathlib.Path('job'))\n"
        "from cupy.cuda import compiler; print(vars(compiler._kernel_cache_backend))"
    )
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_CACHE_DIR")}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "home")
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert str(tmp_path / ("home/aiida-tdagwph/cupy" if lasting else "job/.cupy_cache")) in done.stdout, done.stderr


def test_within_the_guard_cupy_raises_what_cusolver_reports(monkeypatch):
    cupy, cupyx = (pytest.importorskip(name, reason="CuPy is not installed") for name in ("cupy", "cupyx"))
    pool = SimpleNamespace(get_limit=lambda: 0, set_limit=lambda size: None)  # the real one needs a GPU
    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    with CudaBackend(cupy, contextlib.nullcontext(), budget=1e9).guarded():
        assert cupyx.geterr()["linalg"] == "raise"
    assert cupyx.geterr()["linalg"] == "ignore"
    # Importing its triangular solver needs cuBLAS, so the arguments are read from the source.
    sources = Path(cupyx.__file__).parent.glob("scipy/linalg/*.py")
    nodes = (node for source in sources for node in ast.parse(source.read_text()).body)
    solver = next(node for node in nodes if getattr(node, "name", None) == "solve_triangular")
    assert {"trans", "lower"} <= {argument.arg for argument in solver.args.args[2:]}


@pytest.fixture(scope="module")
def gpu(tmp_path_factory):
    try:
        return Execution(backend=find_backend("cuda", Path(tmp_path_factory.mktemp("kernels"))))
    except DeviceError as error:
        pytest.skip(f"no GPU: {error}")


@pytest.mark.parametrize("case", CASES)
def test_a_gpu_agrees_with_the_cpu(gpu, case):
    assert_same(run(job=gpu, **small(*case)), run(**small(*case)), 1e-4)


@pytest.mark.parametrize("case", ["weak", "strong"])
def test_a_gpu_gives_the_exact_answer(gpu, case):
    result = run(ANSWERS / "exact" / case, gpu, **exact_tables(case, probe=exact_probe(case)))
    with h5py.File(ANSWERS / "exact" / case / "expected.h5") as file:
        assert relative_error(result["electrons"], file["electrons"][()]) < 1e-4
        assert relative_error(result["arpes/conduction"], file["arpes/conduction"][()]) < 1e-3
