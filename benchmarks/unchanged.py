"""Whether a change of the code moves a result, or slows a run: the working tree against a commit.

    python benchmarks/unchanged.py COMMIT [--only TEXT] [--folder FOLDER] [--speed]

Every solver runs on three Materials with their kernel in the Wannier basis, and on their System files, which store
it in full. Every dataset must agree to the rounding of the run's precision. `--speed` times larger runs in turns.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from release import ROOT, printed_by, released_package

from aiida_tdagwph.api import Result, read_result
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.formats.stored.system_file import write_system
from aiida_tdagwph.preparation.posed import pose_run

Tables = dict[str, Any]

MATERIALS = "wse2-ab-initio", "wse2-gw", "mos2"  # the first two have GW's kernel, and the last has Keldysh's
SOLVERS = "weak-pump", "full", "kadanoff-baym", "reference"
ROUNDING = {"single": 1e-4, "double": 1e-9}  # of a dataset's peak
SLOWER = 1.05  # the largest ratio of times that is put down to noise
RUN = """
import json, sys, time, warnings
from aiida_tdagwph.api import simulate, write_result
warnings.simplefilter("ignore")
begun = time.perf_counter()
result = simulate(json.loads(sys.argv[1]))
print(time.perf_counter() - begun)
write_result(result, sys.argv[2])
"""


def run_file(method: str, crystal: Tables, stop: float, accuracy: str = "default", **tables: Any) -> Tables:
    pump = {"duration_fs": 20, "field_v_per_angstrom": 0.01 if method in ("full", "reference") else 1e-4}
    solver = {"method": method, "accuracy": accuracy, "device": "cpu"}
    return crystal | {"solver": solver, "pump": pump, "time": {"stop_fs": stop}, "damping": {}} | tables


def on_grid(material: str, side: int) -> Tables:
    return {"material": material, "grid": {"size": [side, side]}}


def cases(folder: Path) -> dict[str, Tables]:
    """The windows need 12×12, and an inner grid 42×42."""
    found, probe, clamped = {}, {"fwhm_fs": 12, "times_fs": [10]}, {"enabled": False}
    for material in MATERIALS:
        if not (file := folder / f"{material}-system.h5").exists():
            write_system(pose_run(parse_settings(on_grid(material, 6)), folder).problem.system, file)
        for method in SOLVERS:
            side, stop = (6, 12) if method == "reference" else (12, 40)
            found[f"{method} {material}"] = run_file(method, on_grid(material, side), stop)
            found[f"{method} {material} stored"] = run_file(method, {"system": str(file)}, stop)
    for method in SOLVERS:
        linear = method in ("weak-pump", "kadanoff-baym")
        small, spectra = on_grid(MATERIALS[0], 6 if linear else 3), {"probe": probe}
        spectra |= {"absorption": {"fwhm_ev": 0.05}} if linear else {}
        for accuracy in ("default", "tight"):
            found[f"{method} {accuracy} spectra"] = run_file(method, small, 12, accuracy, **spectra)
            found[f"{method} {accuracy} clamped"] = run_file(method, small, 12, accuracy, phonons=clamped)
    found["weak-pump corner"] = run_file("weak-pump", on_grid(MATERIALS[0], 18), 40, probe=probe)
    circular: Tables = {"pump": {"polarization": "sigma+"}, "luminescence": {"fwhm_fs": 15}}
    found["kadanoff-baym circular"] = run_file("kadanoff-baym", on_grid(MATERIALS[0], 12), 40, **circular)
    found["kadanoff-baym inner grid"] = run_file("kadanoff-baym", on_grid(MATERIALS[0], 42), 28, pump={}, excitons={})
    return found


def timed_cases() -> dict[str, Tables]:
    """With the default pump."""
    sizes = [("weak-pump", 24, 1000), ("full", 12, 200), ("reference", 6, 100)]
    sizes += [("kadanoff-baym", 24, 1000), ("kadanoff-baym", 42, 28)]
    return {
        f"{method} {side}×{side}": run_file(method, on_grid(MATERIALS[0], side), stop, pump={})
        for method, side, stop in sizes
    }


def seconds(root: Path, tables: Tables, file: Path) -> float:
    return printed_by(root, "-c", RUN, json.dumps(tables), str(file))[0]


def largest_change(old: Result, new: Result) -> tuple[float, str]:
    """Over its peak, and in which dataset. The solvers' measures of their own errors are compared as they are."""
    if old.quantities.keys() != new.quantities.keys():
        return np.inf, ", ".join(old.quantities.keys() ^ new.quantities.keys())
    changes = {}
    for name in old.quantities:
        ours, theirs = np.nan_to_num(new[name]), np.nan_to_num(old[name])
        peak = max(np.abs(theirs).max(initial=0), 1.0 if name.startswith("numerics/") else 1e-300)
        changes[name] = np.abs(ours - theirs).max(initial=0) / peak if ours.shape == theirs.shape else np.inf
    name = max(changes, key=changes.__getitem__)
    return changes[name], name if changes[name] else ""


def compare_results(before: Path, folder: Path, only: str) -> bool:
    """The commit's results are kept in the folder."""
    unchanged = True
    for name, tables in cases(folder).items():
        if only in name:
            if not (old := before / f"{name}.h5").exists():
                seconds(before, tables, old)
            seconds(ROOT, tables, new := folder / "new.h5")
            change, dataset = largest_change(read_result(old), read_result(new))
            # The excitons of kadanoff-baym are found in single precision at any accuracy.
            single = not parse_settings(tables).double or tables["solver"]["method"] == "kadanoff-baym"
            holds = change <= ROUNDING["single" if single else "double"]
            print(f"{name:40} {change:8.1e} {'' if holds else 'CHANGED'} {dataset}", flush=True)
            unchanged &= holds
    return unchanged


def compare_speed(before: Path, folder: Path, only: str) -> bool:
    """The faster of two turns each."""
    ratios = []
    for name, tables in timed_cases().items():
        if only in name:
            turns = [[seconds(root, tables, folder / "new.h5") for root in (before, ROOT)] for _ in range(2)]
            old, new = np.min(turns, axis=0)
            print(f"{name:40} {old:6.1f} s before, {new:6.1f} s now: {new / old:.2f}", flush=True)
            ratios.append(new / old)
    return max(ratios) <= SLOWER


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    parser.add_argument("--folder", type=Path, help="an existing one, to keep the commit's results in")
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, compare = arguments.folder or Path(scratch), compare_speed if arguments.speed else compare_results
        sys.exit(not compare(released_package(folder, arguments.commit), folder.resolve(), arguments.only))


if __name__ == "__main__":
    main()
