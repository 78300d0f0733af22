"""The runs behind `docs/wse2.md`. Each leaves its run file and its result in a folder, and is not run twice.

Several copies of this script can share the folder if they are given different names to run.
"""

import argparse
from pathlib import Path
from typing import Any

import tomli_w

from aiida_tdagwph.api import simulate, write_result

SHORT = 600  # fs; the end of the runs that only show convergence
SHIFTS = -30, 30  # meV, added to E(Q) − E(K)
QUANTUM: dict[str, Any] = {"solver": {"method": "kadanoff-baym"}, "phonons": {}}


def _wse2(grid: int | None, trajectories: int = 1, **tables: Any) -> dict[str, Any]:
    return {
        "material": "wse2-ab-initio",
        "grid": {"size": [grid, grid, 1]} if grid else {},
        "phonons": {"trajectories": trajectories},
        "damping": {},
        "valleys": {},
        "time": {"stop_fs": SHORT},
        "probe": {"kpoints": "none", "clamped_reference": False},
    } | tables


RUNS = {
    "classical": _wse2(24, 8, time={}, probe={}),
    "quantum": _wse2(None, time={}, probe={"frames": 40}, **QUANTUM),
    "classical18": _wse2(18, 4),
    "quantum24": _wse2(24, **QUANTUM),
}
for _mev in SHIFTS:
    _bands = {"q_minus_k_correction_ev": _mev / 1000}
    RUNS |= {f"classical{_mev:+d}": _wse2(18, 4, bands=_bands), f"quantum{_mev:+d}": _wse2(24, bands=_bands, **QUANTUM)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(RUNS)} (all)")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(RUNS):
        parser.error(f"there is no run {unknown.pop()}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or RUNS:
        run_file, output = (arguments.folder / f"{name}.{suffix}" for suffix in ("toml", "h5"))
        if not output.exists():
            run_file.write_text(tomli_w.dumps(RUNS[name]))
            result = simulate(run_file)
            write_result(result, output)
            print(f"{name}: {result.summary['seconds']:.0f} s", flush=True)


if __name__ == "__main__":
    main()
