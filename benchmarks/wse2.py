"""Time, memory and accuracy of the paper's WSe2 set-up at default accuracy.

Runs `tdagwph run` twice, each in a process of its own: with the defaults, and converged, which is with
a much wider energy window, or none, and a fraction of the time step. Start it on an idle machine.
"""

import argparse
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from aiida_tdagwph.api import Result, read_result
from aiida_tdagwph.crystal.arrays import Floats

TOLERANCE = 0.02  # of each valley's share of the electrons


@dataclass(frozen=True)
class Measurement:
    result: Result
    seconds: float  # from the start of the process to its end
    gigabytes: float  # peak resident memory


def measure(tables: dict[str, Any], stem: Path) -> Measurement:
    run_file, output = stem.with_suffix(".toml"), stem.with_suffix(".h5")
    run_file.write_text(tomli_w.dumps(tables))
    begun = time.perf_counter()
    process = subprocess.Popen([Path(sysconfig.get_path("scripts")) / "tdagwph", "run", "-q", run_file, "-o", output])
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - begun
    if status != 0:
        sys.exit(f"the {stem.name} run failed")
    result = read_result(output)
    if result.warnings:
        sys.exit(f"the {stem.name} run gave a warning, so it cannot serve")
    return Measurement(result, seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)


def print_row(name: str, run: Measurement) -> None:
    summary = run.result.summary
    window = summary.get("window_ev", np.inf)
    print(
        f"{name:<10}{run.seconds:7.0f} s{run.gigabytes:6.1f} GB   step {summary['time_step_fs']:.2f} fs, "
        f"window {f'{window:.2f} eV' if window < 50 else 'none'}, number drift {summary['number_drift']:.0e}",
        flush=True,
    )


def valley_populations(result: Result) -> Floats:
    """(valley, trajectory, time)."""
    return np.array([result["populations/K"], result["populations/Q"]])


def compare(default: Result, converged: Result) -> float:
    """Print the errors, and return the largest in a valley's share."""
    after = default["time"] >= default.settings["pump"]["duration_fs"] / 2
    ours, theirs = (
        valley_populations(result)[..., after] / result["populations/total"][:, after]
        for result in (default, converged)
    )
    errors = np.abs(ours - theirs).max(axis=(1, 2))
    absolute = np.abs(valley_populations(default) - valley_populations(converged)).max()
    print(f"largest error in a share after the pulse: K {errors[0]:.4f}, Q {errors[1]:.4f} (limit {TOLERANCE})")
    print(
        f"largest error in a population at any time: {absolute / converged['populations/total'].max():.4f} of the peak"
    )
    return float(errors.max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, default=24)
    parser.add_argument("--temperature", type=float, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--refine", type=int, default=2, help="divides the step of the converged run")
    parser.add_argument("--window", type=float, default=1.1, help="of the converged run, in eV; 100 keeps all states")
    parser.add_argument("--speed-only", action="store_true", help="skip the converged run")
    parser.add_argument("--keep", type=Path, help="a folder for the run files and results")
    arguments = parser.parse_args()
    tables: dict[str, Any] = {
        "material": "wse2",
        "grid": {"size": [arguments.grid, arguments.grid, 1]},
        "phonons": {"temperature_k": arguments.temperature, "seed": arguments.seed},
        "damping": {},
        "valleys": {},
    }
    print(f"WSe2, {arguments.grid}×{arguments.grid}, {arguments.temperature:g} K, 1 ps, on {os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        default = measure(tables, folder / "default")
        print_row("default", default)
        if arguments.speed_only:
            return
        solver = {
            "window_ev": arguments.window,
            "time_step_fs": default.result.summary["time_step_fs"] / arguments.refine,
        }
        converged = measure(tables | {"solver": solver}, folder / "converged")
    print_row("converged", converged)
    print(f"{'ratio':<10}{converged.seconds / default.seconds:7.1f}  {converged.gigabytes / default.gigabytes:6.1f}")
    if compare(default.result, converged.result) > TOLERANCE:
        sys.exit("the default accuracy is missed")


if __name__ == "__main__":
    main()
