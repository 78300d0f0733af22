"""Time, memory and accuracy of the paper's WSe2 set-up at default accuracy.

Runs `tdagwph run` twice, each in a process of its own: with the defaults, and converged, which is with
a much wider energy window, or none, and a fraction of the time step. Start it on an idle machine.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from measure import TOLERANCE, measure, print_row, share_error

from aiida_tdagwph.api import Result


def compare(default: Result, converged: Result) -> float:
    """Print the errors, and return the largest in a valley's share."""
    error = share_error(default, converged)
    print(f"largest error in a valley's share after the pulse: {error:.4f} (limit {TOLERANCE})")
    absolute = max(np.abs(default[f"populations/{name}"] - converged[f"populations/{name}"]).max() for name in "KQ")
    print(
        f"largest error in a population at any time: {absolute / converged['populations/total'].max():.4f} of the peak"
    )
    return error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--material", default="wse2", help="another crystal in its place")
    parser.add_argument("--grid", type=int, default=24)
    parser.add_argument("--temperature", type=float, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--refine", type=int, default=2, help="divides the step of the converged run")
    parser.add_argument("--window", type=float, default=1.1, help="of the converged run, in eV; 100 keeps all states")
    parser.add_argument("--speed-only", action="store_true", help="skip the converged run")
    parser.add_argument("--keep", type=Path, help="a folder for the run files and results")
    arguments = parser.parse_args()
    tables: dict[str, Any] = {
        "material": arguments.material,
        "grid": {"size": [arguments.grid, arguments.grid, 1]},
        "phonons": {"temperature_k": arguments.temperature, "seed": arguments.seed},
        "damping": {},
        "valleys": {},
    }
    sampling = f"{arguments.grid}×{arguments.grid}, {arguments.temperature:g} K"
    print(f"{arguments.material}, {sampling}, 1 ps, on {os.cpu_count()} cores")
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
