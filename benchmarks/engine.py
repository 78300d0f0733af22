"""The engine's speed against its targets, side by side in one run. Start it on an idle machine.

All runs are WSe2 with 2+2 bands at 100 K, for 1 ps unless a row says otherwise. It fails if a target is missed.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import baseline
from measure import ONE_THREAD, TOLERANCE, conclude, measure, share_error, verdict, wse2
from release import RELEASE, ROOT, against, printed_by, released_package

_SECONDS = """
import json, sys, warnings
from aiida_tdagwph.api import simulate
warnings.simplefilter("ignore")
print(simulate(json.loads(sys.argv[1])).summary["seconds"])
"""


def gains(folder: Path, arguments: argparse.Namespace) -> None:
    """The weak pump against the released one. Times hold the set-up, but not Python's start."""
    for grid, temperature, target in ((24, 100, 2), (18, 300, 3), (36, 100, 2)):
        if grid in arguments.grids:
            tables = json.dumps(wse2(grid) | {"phonons": {"temperature_k": temperature}})
            (before,), (now,) = (printed_by(root, "-c", _SECONDS, tables) for root in (released_package(folder), ROOT))
            figure = f"{before:.0f}/{now:.0f} s, {before / now:.2f}×"
            verdict(f"against {RELEASE}, {grid}×{grid}, {temperature} K", figure, f"{target}×", before / now >= target)


def command(folder: Path, arguments: argparse.Namespace) -> None:
    """The whole command against the released one."""
    before, now = against(folder, RELEASE, wse2(30), arguments.rounds)
    figure = f"{before:.1f}/{now:.1f} s, {before / now:.2f}×"
    verdict(f"the command against {RELEASE}, 30×30", figure, "2.5×", before / now >= 2.5)


def host(folder: Path, arguments: argparse.Namespace) -> None:
    """What a GPU would leave to the host, in a run with the default probe."""
    grid, script = arguments.host_grid, str(Path(__file__).absolute().with_name("host_time.py"))
    tables = json.dumps(wse2(grid, arguments.stop_48) | {"probe": {}})
    (before, *_), (now, whole, *_) = (
        printed_by(root, script, tables, **ONE_THREAD) for root in (released_package(folder), ROOT)
    )
    figure = f"{before:.1f}/{now:.1f} s, {before / now:.1f}×"
    verdict(f"on the host, {grid}×{grid}, of {whole:.0f} s in all", figure, "5×", before / now >= 5)


def ratios(folder: Path, arguments: argparse.Namespace) -> None:
    """Against the reference solver on 12×12, at equal accuracy. Times hold the set-up, but not Python's start."""
    converged = {
        grid: measure(wse2(grid, window_ev=100, time_step_fs=1 / 3), folder / f"converged{grid}").result
        for grid in {12, 12 if arguments.baseline_step else arguments.step_grid}
    }
    if (step := arguments.baseline_step) is None:
        print(f"The baseline's longest step, on {arguments.step_grid}×{arguments.step_grid}:")
        step = baseline.longest_step(converged[arguments.step_grid])
    seconds, each = baseline.seconds_for_a_picosecond(12, step)
    single, _ = baseline.seconds_for_a_picosecond(12, step, double=False)
    print(f"reference, 12×12, step {step:.3f} fs: {seconds:.0f} s, scaled from 9 fs at {each / 4e-3:.0f} ms per rate")
    print(f"  in single precision, which the solver does not offer: {single:.0f} s")
    for method, target in (("weak-pump", 500), ("full", 100)):
        result = measure(wse2(12, method=method), folder / method).result
        taken, error = result.summary["seconds"], share_error(result, converged[12])
        figure = f"{taken:.1f} s, {seconds / taken:.0f}×"
        verdict(
            f"{method}, 12×12, shares within {error:.3f}",
            figure,
            f"{target}×",
            seconds / taken >= target and error <= TOLERANCE,
        )


def growth(folder: Path, arguments: argparse.Namespace) -> None:
    """The weak pump from 12×12 to 48×48. The finest has the default probe. At 300 K the pump misses the line."""
    for grid in arguments.grids:
        stop, temperature = arguments.stop_48 if grid >= 48 else 1000, 300 if grid == 18 else 100
        tables: dict[str, Any] = (
            wse2(grid, stop) | {"phonons": {"temperature_k": temperature}} | ({"probe": {}} if grid >= 48 else {})
        )
        run, name = (
            measure(tables, folder / f"grid{grid}", warnings_allowed=temperature > 100),
            f"{grid}×{grid}, {temperature} K, to {stop:g} fs",
        )
        print(f"{name:<44}{run.seconds:.1f} s, {run.gigabytes:.2f} GB")
        if grid == 36:
            verdict(
                "weak-pump, 36×36",
                f"{run.seconds:.0f} s, {run.gigabytes:.1f} GB",
                "600 s, 8 GB",
                run.seconds < 600 and run.gigabytes < 8,
            )
        if grid == 48:
            verdict(f"weak-pump, {name}", f"{run.gigabytes:.1f} GB", "20 GB", run.gigabytes < 20)


def products(folder: Path, arguments: argparse.Namespace) -> None:
    """Every product of the steps, thin ones too, against large square ones just before and after, on one core."""
    script = str(Path(__file__).absolute().with_name("products.py"))
    for grid, stop, method, target in ((24, 300, "weak-pump", 0.65), (12, 100, "full", 0.6)):
        peak, within, overall = printed_by(ROOT, script, str(grid), str(stop), method, **ONE_THREAD)
        figure = f"{within / peak:.0%} of {peak / 1e9:.0f} Gflop/s"
        verdict(f"products of {method}, {grid}×{grid}", figure, f"{target:.0%}", within / peak >= target)
        print(f"  over the whole loop of steps: {overall / peak:.0%}")


def _product_rates(processes: int) -> float:
    """The summed rate of independent processes with one thread each, which shows how far the cores are independent."""
    code = "from aiida_tdagwph.engine.runtime.pace import *; print(product_rate(Backend(double=False), 1000, 8.0))"
    started = [
        subprocess.Popen([sys.executable, "-c", code], env=os.environ | ONE_THREAD, stdout=subprocess.PIPE)
        for _ in range(processes)
    ]
    return sum(float(process.communicate()[0]) for process in started)


def ranks(folder: Path, arguments: argparse.Namespace) -> None:
    """Two ranks of one thread against one, from the launcher's start to its end."""
    if shutil.which("mpirun") is None:
        sys.exit("the part `ranks` needs mpirun on PATH")
    count, grid = arguments.shared_trajectories, arguments.split_grid
    print(f"two processes that only multiply matrices, against one: {_product_rates(2) / _product_rates(1):.2f}×")
    for name, tables in (
        (f"{count} trajectories of 18×18, shared out", wse2(18) | {"phonons": {"trajectories": count}}),
        (f"1 trajectory of {grid}×{grid}, split", wse2(grid)),
    ):
        one, two = (measure(tables, folder / f"ranks{count}", count) for count in (1, 2))
        gain, error = one.seconds / two.seconds, share_error(two.result, one.result)
        verdict(name, f"{one.seconds:.0f}/{two.seconds:.0f} s, {gain:.2f}×", "1.7×", gain >= 1.7 and error < 1e-3)
        print(
            f"  shares agree within {error:.0e}; the larger rank has {two.gigabytes:.2f} GB against {one.gigabytes:.2f}"
        )


PARTS: dict[str, Callable[[Path, argparse.Namespace], None]] = {
    f.__name__: f for f in (gains, command, host, ratios, products, ranks, growth)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--step-grid", type=int, default=6, help="where the baseline's step is found; 12 takes hours")
    parser.add_argument("--baseline-step", type=float, help="fs, in place of that search")
    parser.add_argument("--grids", nargs="+", type=int, default=[12, 18, 24, 36, 48])
    parser.add_argument("--stop-48", type=float, default=100, help="fs; the end of runs on 48×48 and finer grids")
    parser.add_argument("--host-grid", type=int, default=48, help="where the host's time is measured, to --stop-48")
    parser.add_argument("--shared-trajectories", type=int, default=8, help="that two ranks share out")
    parser.add_argument("--split-grid", type=int, default=30, help="of the trajectory that two ranks split")
    parser.add_argument("--rounds", type=int, default=2, help="of the whole command, of which the best counts")
    parser.add_argument("--keep", type=Path, help="a folder for the run files and results")
    arguments = parser.parse_args()
    print(f"On {os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for part in arguments.parts:
            PARTS[part](folder, arguments)
    conclude()


if __name__ == "__main__":
    main()
