"""Time and memory of `tdagwph run`, in a process of its own."""

import os
import subprocess
import sys
import sysconfig
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from aiida_tdagwph.analysis.convergence.spacing import TOO_COARSE
from aiida_tdagwph.analysis.excitons.temperature import OVERHEATED
from aiida_tdagwph.api import Result, read_result
from aiida_tdagwph.crystal.arrays import Floats

COMMAND = Path(sysconfig.get_path("scripts")) / "tdagwph"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# A process inherits the peak memory of its parent, so a small one stands between.
_PARENT = (
    "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:]); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)"
)
TOLERANCE = 0.02  # of each valley's share of the electrons
_missed: list[str] = []


@dataclass(frozen=True)
class Measurement:
    result: Result
    seconds: float  # from the start of the process to its end
    gigabytes: float  # peak resident memory
    core_seconds: float = 0.0  # of all its threads


def measure(
    tables: dict[str, Any], stem: Path, ranks: int | None = None, warnings_allowed: bool = False
) -> Measurement:
    """On all cores, or on so many MPI `ranks` of one thread each."""
    run_file, output = stem.with_suffix(".toml"), stem.with_suffix(".h5")
    run_file.write_text(tomli_w.dumps(tables))
    launcher = ["mpirun", "-np", str(ranks)] if ranks else []
    environment = os.environ | (ONE_THREAD if ranks else {})
    begun, used = time.perf_counter(), _children_seconds()
    command = [sys.executable, "-c", _PARENT, *launcher, str(COMMAND), "run", "-q", "--fresh", str(run_file)]
    done = subprocess.run(
        [*command, "-o", str(output)], env=environment, stdout=subprocess.PIPE, text=True, check=False
    )
    seconds = time.perf_counter() - begun
    if done.returncode != 0:
        sys.exit(f"the {stem.name} run failed")
    result = read_result(output)
    if not warnings_allowed and any(not warning.startswith((OVERHEATED, TOO_COARSE)) for warning in result.warnings):
        sys.exit(f"the {stem.name} run gave a warning, so it cannot serve")
    gigabytes = int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Measurement(result, seconds, gigabytes, _children_seconds() - used)


def _children_seconds() -> float:
    return os.times().children_user + os.times().children_system


def wse2(grid: int, stop: float = 1000, **solver: Any) -> dict[str, Any]:
    """The paper's set-up, without a probe."""
    tables = {"material": "wse2", "grid": {"size": [grid, grid, 1]}, "time": {"stop_fs": stop}, "solver": solver}
    return tables | {"damping": {}, "valleys": {}}


def shares(result: Result) -> Floats:
    """(valley, trajectory, time), from the end of the pump on."""
    after = result["time"] >= result.pump_span[1]
    return np.array([result[f"populations/{name}"][:, after] / result["populations/total"][:, after] for name in "KQ"])


def share_error(result: Result, converged: Result) -> float:
    """The largest in a valley's share."""
    return float(np.abs(shares(result) - shares(converged)).max())


def print_row(name: str, run: Measurement) -> None:
    summary = run.result.summary
    window = summary.get("window_ev", np.inf)
    print(
        f"{name:<10}{run.seconds:7.0f} s{run.gigabytes:6.1f} GB   step {summary['time_step_fs']:.2f} fs, "
        f"window {f'{window:.2f} eV' if window < 50 else 'none'}, number drift {summary['number_drift']:.0e}",
        flush=True,
    )


def verdict(name: str, figure: str, target: str, met: bool) -> None:
    print(f"{name:<44}{figure:>22}   target {target}: {'met' if met else 'MISSED'}", flush=True)
    if not met:
        _missed.append(name)


def conclude() -> None:
    """Fail if a `verdict` was a miss."""
    if _missed:
        sys.exit(f"missed: {'; '.join(_missed)}")
