"""`tdagwph estimate` beside real runs that it was not built on. Start it on an idle machine.

It takes about ten minutes on two cores, and fails if an estimate is off by over 30% in time or 15% in memory.
"""

import argparse
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import tomli_w
from measure import COMMAND, conclude, measure, verdict

from aiida_tdagwph.selftest.checks import ANSWERS

SECONDS = {"s": 1, "min": 60, "h": 3600}
CLAMPED = {"enabled": False}
SYSTEMS = ANSWERS / "quantum"


def tables(method: str, material: str, side: int, stop: float, **others: Any) -> dict[str, Any]:
    solver = {"method": method, "device": "cpu"} | others.pop("solver", {})
    return {"material": material, "grid": {"size": [side, side]}, "time": {"stop_fs": stop}, "solver": solver} | others


RUNS = {
    "weak-pump, 36×36": tables("weak-pump", "mos2", 36, 400),
    "weak-pump, probe": tables("weak-pump", "ws2", 24, 250, probe={"fwhm_fs": 30}, pump={"polarization": "y"}),
    "weak-pump, 5 trajectories": tables(
        "weak-pump", "mose2", 15, 500, phonons={"trajectories": 5, "temperature_k": 50}, absorption={}
    ),
    "weak-pump, tight": tables("weak-pump", "ws2", 12, 120, solver={"accuracy": "tight"}),
    "weak-pump, clamped": tables("weak-pump", "wse2-gw", 36, 800, phonons=CLAMPED, probe={}),
    "full, strong": tables("full", "mos2", 9, 300, pump={"field_v_per_angstrom": 0.006}, damping={"lifetime_fs": 800}),
    "full, probe": tables("full", "ws2", 15, 80, probe={"fwhm_fs": 25}),
    "full, clamped": tables(
        "full", "mose2", 18, 700, phonons=CLAMPED, pump={"field_v_per_angstrom": 0.008, "duration_fs": 80}
    ),
    "kadanoff-baym, 30×30": tables("kadanoff-baym", "mos2", 30, 600),
    "kadanoff-baym, converged": {"material": "ws2", "solver": {"method": "kadanoff-baym"}, "time": {"stop_fs": 500}},
    "kadanoff-baym, narrow line": tables("kadanoff-baym", "ws2", 6, 60, absorption={"fwhm_ev": 1e-4}),
    "kadanoff-baym, probe, light": tables(
        "kadanoff-baym", "wse2-ab-initio", 15, 700, phonons={"temperature_k": 200}, probe={}, luminescence={}
    ),
    "reference, probe": tables("reference", "mos2", 6, 20, probe={"fwhm_fs": 15}),
    "reference, System file": {
        "system": str(SYSTEMS / "cold" / "system.h5"),
        "time": {"stop_fs": 900},
        "probe": {"fwhm_fs": 20},
        "solver": {"method": "reference", "device": "cpu"},
    },
}


def compare(name: str, stem: Path) -> None:
    (run_file := stem.with_suffix(".toml")).write_text(tomli_w.dumps(RUNS[name]))
    begun = time.perf_counter()
    rows = subprocess.run([COMMAND, "estimate", run_file], stdout=subprocess.PIPE, text=True, check=True).stdout
    print(f"{name}: estimated in {time.perf_counter() - begun:.0f} s")
    ((number, unit),), (gigabytes,) = re.findall(r"Time +([\d.]+) (\w+)", rows), re.findall(r"Memory +([\d.]+)", rows)
    run = measure(RUNS[name], stem, warnings_allowed=True)
    for kind, said, found, tolerance in (
        ("time in s", float(number) * SECONDS[unit], run.seconds, 0.3),
        ("memory in GB", float(gigabytes), run.gigabytes, 0.15),
    ):
        figure = f"{said:.3g}/{found:.3g} = {said / found:.2f}"
        verdict(f"  {name}, {kind}", figure, f"within {tolerance:.0%}", abs(said / found - 1) <= tolerance)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS), metavar="NAME")
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().runs:
            compare(name, Path(folder) / "run")
    conclude()
