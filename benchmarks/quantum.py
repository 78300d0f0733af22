"""The Kadanoff-Baym solver's speed against its targets, side by side in one run. Start it on an idle machine.

All runs are WSe2 at 100 K with the default probe, for 1 ps unless a row says otherwise, set-up included. The baseline
is `weak-pump` as it was released, taken from the repository's history. It fails if a target is missed.
"""

import argparse
import json
import math
import tempfile
from pathlib import Path
from typing import Any

from measure import ONE_THREAD, Measurement, conclude, measure, verdict
from release import RELEASE, ROOT, SECOND_RELEASE, against, printed_by, released_package

# Runs in the released package. It stops after a stretch, and scales the steps so far to all the trajectories.
_BASELINE = """
import json, pathlib, sys, time
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.formats.run_file import parse_settings
from aiida_tdagwph.simulation import Job, run_settings

tables, stretch, begun, first = json.loads(sys.argv[1]), float(sys.argv[2]), time.perf_counter(), []

def progress(stage, done, total):
    now = time.perf_counter()
    if stage == "dynamics" and done > 0:
        first[:] = first or (now, done)
        if now - first[0] > stretch and done > first[1] or done == total:
            print(first[0] - begun + (now - first[0]) * (total - first[1]) / (done - first[1]), done / total)
            sys.exit()

run_settings(parse_settings(tables), pathlib.Path(), Job(Supervision(progress)))
"""


def tables(grid: int, stop: float = 1000) -> dict[str, Any]:
    return {"material": "wse2", "grid": {"size": [grid, grid]}, "time": {"stop_fs": stop}, "probe": {}}


def quantum(grid: int, stop: float = 1000) -> dict[str, Any]:
    return tables(grid, stop) | {"solver": {"method": "kadanoff-baym"}}


def ours(folder: Path, grid: int, stop: float = 1000) -> Measurement:
    run = measure(quantum(grid, stop), folder / f"quantum-{grid}-{stop:g}")
    print(f"kadanoff-baym, {grid}×{grid}, {stop:g} fs: {run.seconds:.0f} s, {run.gigabytes:.1f} GB", flush=True)
    return run


def released(folder: Path, grid: int, trajectories: int, stretch: float) -> float:
    """Seconds, without the run for clamped nuclei and the result file."""
    run = json.dumps(tables(grid) | {"phonons": {"trajectories": trajectories}})
    seconds, share = printed_by(released_package(folder), "-c", _BASELINE, run, str(stretch))
    print(
        f"weak-pump of {RELEASE}, {grid}×{grid}, {trajectories}×: {seconds:.0f} s, from {share:.1%} of it", flush=True
    )
    return seconds


def command(folder: Path) -> None:
    """The whole command against the solver's own release."""
    before, now = against(folder, SECOND_RELEASE, quantum(48), 2)
    verdict(
        f"48×48, against {SECOND_RELEASE}", f"{now:.0f}/{before:.0f} s, {now / before:.2f}", "1/3", now <= before / 3
    )


def host() -> None:
    """What a GPU would leave to the host. NumPy stands in for it, on one thread and without the compiled loops."""
    script = str(Path(__file__).absolute().with_name("host_time.py"))
    left, whole, calls, each = printed_by(ROOT, script, json.dumps(quantum(48)), **ONE_THREAD)
    verdict("48×48, on the host", f"{left:.0f}/{whole:.0f} s, {left / whole:.0%}", "10%", left / whole <= 0.1)
    verdict(f"calls of a step, of {calls:,.0f} in all", f"{each:.0f}", "150", each <= 150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["24", "48", "72", "long", "command", "host"]
    parser.add_argument("parts", nargs="*", default=parts, help=f"Of {', '.join(parts)}.")
    parser.add_argument("--stretch", type=float, default=120, help="Seconds of the baseline's steps that are timed.")
    parser.add_argument("--keep", type=Path, help="A folder for the results.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = (arguments.keep or Path(name)).absolute()
        folder.mkdir(exist_ok=True)
        runs = {grid: ours(folder, grid) for grid in (24, 48, 72) if grid == 24 or str(grid) in arguments.parts}
        for grid, trajectories, target in ((24, 16, 20), (48, 1, 10)):
            if str(grid) in arguments.parts:
                ratio = released(folder, grid, trajectories, arguments.stretch) / runs[grid].seconds
                verdict(f"{grid}×{grid}, against {trajectories}×", f"{ratio:.1f}×", f"{target}×", ratio >= target)
        for grid, limit in ((48, 4), (72, 12)):
            if run := runs.get(grid):
                verdict(f"{grid}×{grid}, memory", f"{run.gigabytes:.1f} GB", f"{limit} GB", run.gigabytes <= limit)
                before = max(side for side in runs if side < grid)
                power = math.log(run.seconds / runs[before].seconds) / math.log((grid / before) ** 2)
                verdict(f"from {before}×{before} to {grid}×{grid}", f"Nk^{power:.2f}", "Nk^2", power <= 2)
        if "long" in arguments.parts:
            ratio = ours(folder, 24, 10_000).seconds / runs[24].seconds
            verdict("10 ps against 1 ps", f"{ratio:.1f}×", "10×", ratio <= 10)
        if "command" in arguments.parts:
            command(folder)
        if "host" in arguments.parts:
            host()
    conclude()


if __name__ == "__main__":
    main()
